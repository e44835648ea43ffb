package client

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"
)

const (
	// commitWait is how long Commit goes on asking for the outcome.
	commitWait = 30 * time.Second
	// abortWait bounds each step of an abort, which goes on after the caller's context has ended.
	abortWait = 5 * time.Second
)

// Commit prepares the attached branches and commits. If the reply is lost it asks
// again, for 30 seconds or until ctx ends, and then returns [ErrOutcomeUnknown].
// It can be repeated, and then asks anew for an outcome that was unknown.
func (tx *Tx) Commit(ctx context.Context) (Receipt, error) {
	receipt, err := tx.commit(ctx)
	return receipt, err.orNil()
}

func (tx *Tx) commit(ctx context.Context) (Receipt, *Error) {
	if tx.joined {
		return Receipt{}, invalid("only the service that started a transaction commits it")
	}
	tx.ending.Lock()
	defer tx.ending.Unlock()
	if tx.receipt.ID != "" {
		return tx.receipt, nil
	}
	if !tx.sent {
		if err := tx.prepare(ctx, "the transaction is being committed"); err != nil {
			return Receipt{}, err
		}
	} else if _, err := tx.status(); err.Outcome == Aborted {
		return Receipt{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, commitWait)
	defer cancel()
	for n := 1; ; n++ {
		r, err := tx.post(ctx, "commit", nil)
		if err == nil && r.Outcome != Committed {
			err = lost(fmt.Errorf("it has the outcome %.20q and no error", r.Outcome))
		}
		if err != nil && !tx.sent && !err.lost && err.Outcome == "" {
			return Receipt{}, tx.rollBack(err) // it never left
		}
		tx.sent = true
		switch {
		case err == nil:
			tx.receipt = r.receipt()
			_ = tx.end(*failure(codeFinished, "the transaction has committed"), Committed)
			return tx.receipt, nil
		case err.Outcome == Aborted, err.Outcome == Unknown && err.Code != codeLimit: // max_clients passes
			return Receipt{}, tx.end(*err, err.Outcome)
		case !pause(ctx, n):
			err.Code = codeUnknown
			return Receipt{}, tx.end(*err, Unknown)
		}
	}
}

// prepare closes the transaction to calls and prepares its attached branches, or
// else aborts it. The caller holds ending.
func (tx *Tx) prepare(ctx context.Context, refusal string) *Error {
	if err := tx.expired(); err != nil {
		tx.doom(err)
	}
	tx.mu.Lock()
	if tx.state == active && tx.calls > 0 {
		tx.state, tx.err = doomed, invalid("the transaction was to commit while one of its calls was still running")
	}
	current, err, conns := tx.state, tx.err, tx.conns
	if current == active {
		tx.state, tx.err = prepared, failure(codeInProgress, "%s", refusal)
		tx.err.ID = tx.id
		tx.unwatch()
	}
	tx.mu.Unlock()
	if current == doomed {
		return tx.rollBack(err)
	} else if current != active {
		return err
	}
	defer tx.kill()
	if len(conns) == 0 {
		return nil
	}
	ctx, release := tx.bind(ctx)
	defer release()
	failures := make([]*Error, len(conns))
	var others sync.WaitGroup
	for i := 1; i < len(conns); i++ {
		others.Go(func() { failures[i] = conns[i].prepare(ctx) })
	}
	failures[0] = conns[0].prepare(ctx)
	others.Wait()
	for _, err := range failures {
		if err != nil {
			return tx.rollBack(cmp.Or(tx.expired(), err))
		}
	}
	return nil
}

// Abort aborts the transaction, at every service. It returns nil if the
// transaction is aborted, now or before, and is harmless after Commit, so it can
// be deferred. It takes no context, since it must go on when one has ended.
func (tx *Tx) Abort() error {
	if err := tx.abort(failure(codeAborted, "the application called Abort")); err.Outcome != Aborted {
		return err
	}
	return nil
}

// abort ends the transaction unless it is past that, and returns what calls now
// fail with. The cause is nil if the transaction is known to be doomed.
func (tx *Tx) abort(cause *Error) *Error {
	if cause != nil {
		tx.doom(cause)
	}
	tx.ending.Lock()
	defer tx.ending.Unlock()
	current, err := tx.status()
	if current == doomed {
		return tx.rollBack(err)
	}
	return err
}

// rollBack ends a transaction for which no Commit was sent. The caller holds ending.
func (tx *Tx) rollBack(cause *Error) *Error {
	tx.kill()
	for _, c := range tx.attached() {
		c.rollBack()
	}
	e := *cause
	if e.Outcome == Aborted || e.Outcome == Committed {
		return tx.end(e, e.Outcome)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(tx.life), abortWait)
	defer cancel()
	r, err := tx.post(ctx, "abort", nil)
	switch {
	case err == nil:
		e.Heuristic = r.Heuristic
	case err.Outcome == Committed, err.Outcome == Undecided:
		return tx.end(e, err.Outcome) // someone else has sent Commit
	case tx.joined, e.Outcome == Undecided:
		return tx.end(e, Unknown)
	default:
		// Only its starter commits a transaction, so the daemon's timeout will end it.
		if e.Code == codeUnknown {
			e.Code, e.Message, e.Retryable = codeUnavailable, "the daemon has lost the transaction, as it does in a restart", true
		}
		return tx.end(e, Aborted)
	}
	if e.indirect && !e.Retryable {
		// An empty batch is refused with the first cause of the abort.
		if _, first := tx.post(ctx, "ops", &request{Ops: []opBody{}}); first != nil && first.Outcome == Aborted && first.Retryable {
			e.Code, e.Message, e.Retryable = first.Code, first.Message+"; "+e.Message, true
		}
	}
	return tx.end(e, Aborted)
}

// end records the outcome. The caller holds ending.
func (tx *Tx) end(e Error, outcome Outcome) *Error {
	e.ID, e.Outcome = tx.id, outcome
	e.Retryable = e.Retryable && outcome == Aborted && len(e.Heuristic) == 0
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.state, tx.err = ended, &e
	return &e
}

func (tx *Tx) status() (state, *Error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.state, tx.err
}

package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// Receipt describes a transaction that has committed.
type Receipt struct {
	ID string
	// Results has one entry for each operation of Do, unless Replayed.
	Results []Result
	// Pending names the branches that were out of reach. They will commit.
	Pending []string
	// Heuristic names the branches that someone rolled back by hand. Their data needs mending.
	Heuristic []string
	// Replayed says that nothing ran, since transaction ID had committed with the same idempotency key.
	Replayed bool
}

func (r *reply) receipt() Receipt {
	return Receipt{ID: r.ID, Pending: r.Pending, Heuristic: r.Heuristic, Replayed: r.Replayed}
}

// Run calls work in a new transaction. It commits if work returns nil, and aborts
// if it returns an error or panics. After a retryable abort it waits and starts
// anew, so work must have no effect outside the transaction.
//
// The context that work gets carries the transaction, and ends at its timeout.
// The error is an [*Error], and wraps that of work.
func (c *Client) Run(ctx context.Context, work func(ctx context.Context, tx *Tx) error, options ...Option) (Receipt, error) {
	return retry(ctx, options, func(t *terms) (Receipt, *Error) {
		timed, cancel := context.WithTimeoutCause(ctx, t.timeout, errTimeout)
		defer cancel()
		tx, replayed, err := c.start(timed, t)
		if tx == nil {
			return replayed, err
		}
		if err := tx.scope(timed, work); err != nil {
			return Receipt{}, err
		}
		return tx.commit(ctx)
	})
}

// Do runs operations and commits them, in one request, and retries as Run does.
// If the reply is lost, the error is [ErrOutcomeUnknown] and has no ID. With an
// idempotency key it is then safe to call Do again.
func (c *Client) Do(ctx context.Context, ops []Op, options ...Option) (Receipt, error) {
	bodies, err := encodeOps(ops)
	if err != nil {
		return Receipt{}, err
	}
	return retry(ctx, options, func(t *terms) (Receipt, *Error) {
		if err := checkOutside(ctx); err != nil {
			return Receipt{}, err
		}
		t.Ops, t.Commit = bodies, true
		ctx, cancel := context.WithTimeout(ctx, t.timeout+commitWait)
		defer cancel()
		r, err := c.post(ctx, "", &t.request)
		if err == nil && r.Outcome != Committed {
			err = lost(fmt.Errorf("it has the outcome %.20q and no error", r.Outcome))
		}
		if err != nil {
			if err.lost {
				err.Code, err.Outcome, err.Retryable = codeUnknown, Unknown, false
			}
			return Receipt{}, err
		}
		receipt := r.receipt()
		if !r.Replayed {
			if receipt.Results, err = decodeResults(bodies, r.Results); err != nil {
				err.ID, err.Outcome = r.ID, Committed
			}
		}
		return receipt, err
	})
}

// Join calls work in a transaction that another service started, and then prepares
// the branches that it attached. An error or a panic aborts the whole transaction.
// Nil means only that this part is ready: the starter commits.
//
// Tell the starter of any error, and do not answer it before Join has returned.
// Over HTTP, [Client.Middleware] does all that.
func (c *Client) Join(ctx context.Context, id string, work func(ctx context.Context, tx *Tx) error) error {
	return c.join(ctx, id, work).orNil()
}

func (c *Client) join(ctx context.Context, id string, work func(context.Context, *Tx) error) *Error {
	if err := checkID(id); err != nil {
		return err
	}
	tx := c.newTx(ctx, id, maxTimeout)
	tx.joined = true
	tx.watch()
	if err := tx.scope(ctx, work); err != nil {
		return err
	}
	tx.ending.Lock()
	defer tx.ending.Unlock()
	return tx.prepare(ctx, "this service has finished its part in the transaction")
}

// scope calls work, and aborts unless it returns nil.
func (tx *Tx) scope(ctx context.Context, work func(context.Context, *Tx) error) *Error {
	returned := false
	defer func() {
		if !returned {
			_ = tx.abort(errPanicked)
		}
	}()
	err := work(NewContext(ctx, tx), tx)
	if returned = true; err == nil {
		return nil
	}
	first := tx.abort(because(codeAborted, err))
	if errors.Is(first, err) {
		return first
	}
	// The transaction had failed before. Keep that cause, and the application's account of it.
	e := *first
	e.cause = errors.Join(e.cause, err)
	if !errors.Is(err, first) && !errors.Is(err, first.cause) {
		e.Message += "; the application returned: " + err.Error()
	}
	return &e
}

func retry(ctx context.Context, options []Option, attempt func(*terms) (Receipt, *Error)) (Receipt, error) {
	t, err := newTerms(options)
	if err != nil {
		return Receipt{}, err
	}
	for n := 1; ; n++ {
		receipt, err := attempt(t)
		if err == nil || !err.Retryable || n == t.attempts {
			return receipt, err.orNil()
		}
		if !pause(ctx, n) {
			last := *err
			last.cause = errors.Join(err.cause, ctx.Err())
			return Receipt{}, &last
		}
	}
}

// pause waits after the nth failure, from about 4 ms up to a second. It reports whether ctx lives.
func pause(ctx context.Context, n int) bool {
	longest := 2 * time.Millisecond << min(n, 9)
	select {
	case <-time.After(longest/2 + rand.N(longest/2)):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

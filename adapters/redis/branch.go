package redis

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/xa"
)

// Waiting for a lock is wait-die: only a branch that is older than the holder
// waits long, so no cycle of waits lasts.
const (
	olderWait = 10 * time.Second
	// youngerWait is a grace for each holder, since most are about to commit.
	youngerWait = 500 * time.Millisecond
	firstPoll   = 4 * time.Millisecond
	lastPoll    = 64 * time.Millisecond
)

type branch struct {
	plan
	r        *resource
	xid      xa.XID
	started  time.Time
	readOnly bool
	// validates says that reads are checked and locked at the vote.
	validates bool
	// holding is the last request that may have taken locks, or nil.
	holding *call[verdict]
	voted   bool
}

func (r *resource) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	if err := ctx.Err(); err != nil {
		return nil, classify(err)
	}
	b := &branch{
		plan: plan{byKey: map[string]*entry{}}, r: r, xid: xid, started: opts.Started, readOnly: opts.ReadOnly,
		validates: opts.Isolation != xa.ReadCommitted && opts.Isolation != xa.ReadUncommitted,
	}
	if b.started.IsZero() {
		b.started = time.Now()
	}
	return b, nil
}

func (b *branch) Wrote() bool { return b.wrote }

func (b *branch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	op, err := parse(body)
	switch {
	case err != nil:
		return nil, err
	case ctx.Err() != nil:
		return nil, classify(ctx.Err())
	case !op.spec.is(writes):
		return b.read(ctx, op)
	case b.readOnly:
		return nil, xa.Errorf(xa.OpFailed, "%s is a write, and the transaction is read-only", op.name)
	}
	for _, c := range op.commands {
		e, err := b.entry(c)
		if err == nil {
			err = e.write(c)
		}
		if err != nil {
			return nil, err
		}
	}
	b.wrote = true
	return json.RawMessage(`{"queued":true}`), nil
}

func (b *branch) read(ctx context.Context, op *operation) (json.RawMessage, error) {
	asked, sent := make([]*entry, len(op.commands)), 0
	for i, c := range op.commands {
		e, err := b.entry(c)
		if err != nil {
			return nil, err
		}
		r, err := e.read(c)
		if err != nil {
			return nil, err
		}
		if sent += e.written; sent > maxBytes {
			return nil, xa.Errorf(xa.Limit, "%s would repeat over %d MiB of this transaction's writes: name each key once", op.name, maxBytes>>20)
		}
		asked[i] = &entry{key: e.key, writes: e.writes, reads: []read{r}}
	}
	v, err := startScript(ctx, b.r.work, readScript, pack(asked), opjson.MaxResult).wait(ctx)
	switch {
	case err != nil:
		return nil, classify(err)
	case v.word() == "failed":
		return nil, xa.Errorf(xa.OpFailed, "%s", v.fault())
	case v.word() == "large":
		return nil, opjson.TooLarge()
	case len(v) != 2+len(asked):
		return nil, unexpected(v)
	}
	if steps, _ := v[1].(int64); b.validates {
		if b.steps += steps; b.steps > maxSteps {
			return nil, xa.Errorf(xa.Limit, "checking this transaction's reads at its commit would take Redis over %d steps: "+
				"read less, read a key before writing it, or use read_committed", maxSteps)
		}
	}
	replies := make([]any, len(asked))
	for i, one := range asked {
		pair, _ := v[2+i].([]any)
		if len(pair) != 2 {
			return nil, unexpected(v)
		}
		one.reads[0].digest, replies[i] = verdict(pair).word(), pair[1]
		if e := b.byKey[one.key]; b.validates {
			e.reads = append(e.reads, one.reads[0])
		}
	}
	return op.result(replies)
}

func (b *branch) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	v, err := b.vote(ctx, "prepare")
	switch {
	case err != nil:
		return xa.VoteNo, xa.Receipt{}, classify(err)
	case !b.wrote:
		b.voted = true
		return xa.VoteReadOnly, xa.Receipt{}, nil
	}
	return xa.VoteYes, xa.Receipt{Server: v.text(1), Evidence: v.text(2) + "@" + b.r.whereIs(v.text(1))}, nil
}

func (b *branch) Commit(ctx context.Context) error {
	if b.voted {
		return b.Rollback(ctx)
	}
	_, err := b.vote(ctx, "commit")
	if err != nil && b.wrote && !didNotRun(err) {
		return fmt.Errorf("%w: %s", xa.ErrOutcomeUnknown, classify(err).Error())
	}
	return classify(err)
}

// vote runs the prepare script until it gets its locks or has waited enough.
func (b *branch) vote(ctx context.Context, mode string) (v verdict, err error) {
	var entries []*entry
	for _, e := range b.entries {
		if len(e.writes)+len(e.reads) > 0 {
			entries = append(entries, e)
		}
	}
	if len(entries) == 0 || ctx.Err() != nil {
		return nil, classify(ctx.Err())
	}
	script, packed := validateScript, pack(entries)
	if b.wrote {
		script = prepareScript
	}
	w := b.r.waiters.join(b.started, entries)
	defer func() { b.r.waiters.leave(w, err == nil && mode == "prepare") }()

	began, poll := time.Now(), firstPoll
	var holder string
	var heldSince time.Time
	for {
		request := startScript(ctx, b.r.work, script, packed, b.xid.String(), b.started.UnixMicro(), mode, newIdentity(), b.r.longestString.Load())
		v, err = request.wait(ctx)
		if (err != nil && !didNotRun(err)) || v.word() == "ok" {
			b.holding = request
		}
		if word := v.word(); word != "older" && word != "younger" {
			return v, judge(v, err)
		}
		if v.text(2) != holder {
			holder, heldSince = v.text(2), time.Now()
		}
		if time.Since(began) > olderWait || (v.word() == "younger" && time.Since(heldSince) > youngerWait) {
			other, _ := xa.ParseXID(holder)
			return nil, xa.Errorf(xa.Conflict, "key %.200q is locked by transaction %s", v.text(1), other.Transaction)
		}
		select {
		case <-w.turn:
		case <-time.After(poll):
			poll = min(2*poll, lastPoll)
		case <-ctx.Done():
			return nil, classify(ctx.Err())
		}
	}
}

// judge returns the error that the prepare script's last answer stands for.
func judge(v verdict, err error) error {
	switch word := v.word(); {
	case err != nil, word == "ok":
		return err
	case word == "stale":
		return xa.Errorf(xa.Conflict, "key %.200q has changed since the transaction read it", v.text(1))
	case word == "sibling":
		return xa.Errorf(xa.Invalid, "the transaction uses key %.200q through two resources on one database; use one for it", v.text(1))
	case word == "failed":
		return xa.Errorf(xa.OpFailed, "%s", v.fault())
	}
	return errors.New("a write failed after it had passed its check: " + v.fault())
}

func (b *branch) Rollback(ctx context.Context) error {
	if b.holding == nil {
		return nil
	}
	// A prepare that is still on its way would land after the rollback.
	_, _ = b.holding.wait(ctx)
	b.holding = nil
	if err := b.r.finish(ctx, b.xid, xa.Receipt{}, false); !errors.Is(err, xa.ErrNotFound) {
		return err
	}
	return nil
}

package xatest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tmd-project/tmd/xa"
)

type memBranch struct {
	*memResource
	xid   xa.XID
	opts  xa.Options
	begun context.Context

	locks         map[string]bool // true if exclusive
	reads, writes map[string]string
	vote          xa.Vote

	connected, doomed, lost, detaching, committing, committed, byHand bool
}

var errLost = xa.Errorf(xa.Unavailable, "the store crashed")

func (b *memBranch) blocker(key string, exclusive bool) *memBranch {
	for _, other := range b.branches {
		if theirs, held := other.locks[key]; held && other != b && (exclusive || theirs) {
			return other
		}
	}
	return nil
}

func (b *memBranch) lock(ctx context.Context, key string, exclusive bool) error {
	if _, timed := ctx.Deadline(); b.is("a lock wait cannot be cancelled") || !timed && b.is("a lock wait heeds only deadlines") {
		ctx = context.WithoutCancel(ctx)
	}
	for other := b.blocker(key, exclusive); other != nil; other = b.blocker(key, exclusive) {
		older := b.opts.Started.Before(other.opts.Started)
		switch {
		case older && b.is("an older branch wounds a prepared one"):
			other.end(false)
			continue
		case b.is("a conflict is not retryable"):
			return xa.Errorf(xa.OpFailed, "locked")
		case b.deferred && !older:
			return xa.Errorf(xa.Conflict, "an older branch has the lock")
		}
		if err := b.wait(ctx); err != nil {
			b.lost = b.is("a cancelled wait lives on in the store")
			return err
		}
	}
	b.locks[key] = b.locks[key] || exclusive
	return nil
}

func (b *memBranch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	defer b.enter()()
	var op struct {
		Resource, Get, Put, Value string
		Doom                      bool
	}
	err := json.Unmarshal(body, &op)
	valid := err == nil && op.Resource != "" && (op.Get != "" || op.Put != "" || op.Doom)
	switch {
	case b.lost, b.begun.Err() != nil && b.is("the branch keeps Begin's context"):
		return nil, errLost
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case !valid && b.is("a malformed operation is a plain error"):
		return nil, errors.New("malformed")
	case !valid && !b.is("a malformed operation is ignored"):
		return nil, xa.Errorf(xa.Invalid, "malformed")
	case op.Get != "":
		value, err := b.get(ctx, op.Get)
		if b.is("a result is a bare value") {
			return fmt.Appendf(nil, "%q", value), err
		}
		return fmt.Appendf(nil, `{"value":%q}`, value), err
	case op.Put != "":
		return json.RawMessage(`{}`), b.put(ctx, op.Put, op.Value)
	}
	b.doomed = op.Doom
	return json.RawMessage(`{}`), nil
}

func (b *memBranch) get(ctx context.Context, key string) (string, error) {
	if value, ok := b.writes[key]; ok && !b.is("a read misses the branch's own write") {
		if b.deferred {
			return "", xa.Errorf(xa.Invalid, "cannot read a deferred write")
		}
		return value, nil
	}
	if other := b.blocker(key, false); other != nil && b.is("reads are dirty") {
		return other.writes[key], nil
	}
	if !b.deferred && !b.noLocks {
		if err := b.lock(ctx, key, false); err != nil {
			return "", err
		}
	}
	first, seen := b.reads[key]
	if !seen {
		b.reads[key] = b.data[key]
	} else if b.noLocks && !b.is("there is no snapshot") {
		return first, nil
	}
	return b.data[key], nil
}

func (b *memBranch) put(ctx context.Context, key, value string) error {
	if b.opts.ReadOnly && !b.bound && !b.is("read-only mode is ignored") {
		return xa.Errorf(xa.OpFailed, "read-only")
	}
	if !b.deferred {
		if err := b.lock(ctx, key, true); err != nil {
			return err
		}
	}
	if _, again := b.writes[key]; !again || !b.is("the first write wins") {
		b.writes[key] = value
	}
	if b.is("writes show at once") {
		b.data[key] = value
	}
	return nil
}

func (b *memBranch) Wrote() bool {
	return b.is("Wrote is always true") || len(b.writes) > 0 && !b.is("Wrote is never true")
}

// validate takes the locks that are still missing, and checks all that can fail.
func (b *memBranch) validate(ctx context.Context, onePhase bool) error {
	switch {
	case b.lost:
		return errLost
	case ctx.Err() != nil:
		return xa.Errorf(xa.Timeout, "too late")
	case b.opts.ReadOnly && len(b.writes) > 0 && b.bound:
		return xa.Errorf(xa.OpFailed, "read-only")
	case b.doomed && !b.is("Prepare checks nothing"):
		return xa.Errorf(xa.OpFailed, "doomed")
	case onePhase && b.is("a one-phase commit takes no locks"):
		return nil
	}
	if b.deferred {
		keys := slices.AppendSeq(slices.Collect(maps.Keys(b.reads)), maps.Keys(b.writes))
		slices.Sort(keys)
		for _, key := range keys {
			_, exclusive := b.writes[key]
			if err := b.lock(ctx, key, exclusive); err != nil {
				return err
			}
		}
	}
	for key, value := range b.reads {
		_, written := b.writes[key]
		if value != b.data[key] && (written || !b.noLocks) && !b.is("reads are not validated") {
			return xa.Errorf(xa.Conflict, "what was read has changed")
		}
	}
	return nil
}

func (b *memBranch) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	defer b.enter()()
	if err := b.validate(ctx, false); err != nil {
		if b.doomed && b.deferred {
			err = nil // a no needs no reason
		}
		return xa.VoteNo, xa.Receipt{}, err
	}
	if len(b.writes) == 0 && !b.is("a reader votes yes") || b.is("a writer votes read-only") {
		if b.vote = xa.VoteReadOnly; b.is("a read-only vote frees its locks") {
			clear(b.locks)
		}
		return b.vote, xa.Receipt{}, nil
	}
	b.vote, b.unsynced = xa.VoteYes, nil
	if !b.bound {
		b.disconnect()
	}
	switch b.flaw {
	case "Prepare commits":
		maps.Copy(b.data, b.writes)
	case "Prepare frees its locks":
		clear(b.locks)
	case "Prepare frees its read locks":
		maps.DeleteFunc(b.locks, func(_ string, exclusive bool) bool { return !exclusive })
	case "Prepare is not synced":
		b.unsynced = func() { delete(b.branches, b.xid) }
	case "the deadline ends a prepared branch":
		if !b.opts.Deadline.IsZero() {
			time.AfterFunc(time.Until(b.opts.Deadline), func() {
				defer b.enter()()
				b.end(false)
			})
		}
	}
	return b.vote, b.receipt(), nil
}

func (b *memBranch) Commit(ctx context.Context) error {
	defer b.enter()()
	err := b.validate(ctx, true)
	switch {
	case b.doomed && b.is("a refused commit succeeds"):
		b.end(false)
		return nil
	case ctx.Err() != nil && b.is("a cancelled commit leaves the branch open"):
		return err
	case ctx.Err() != nil && b.is("an unknown outcome is called a rollback"):
		b.end(true)
		return err
	case ctx.Err() != nil && b.bound:
		b.end(true)
		return fmt.Errorf("%w: %w", xa.ErrOutcomeUnknown, err)
	}
	b.sync("Branch.Commit is not synced")
	b.end(err == nil)
	return err
}

func (b *memBranch) Rollback(ctx context.Context) error {
	defer b.enter()()
	switch {
	case b.vote == xa.VoteYes:
		panic("the suite used a Branch after VoteYes")
	case ctx.Err() != nil && (b.deferred && b.vote == xa.VoteReadOnly || b.is("a cancelled Rollback keeps its locks")):
		b.disconnect()
		return ctx.Err()
	case b.is("Branch.Rollback keeps its locks"), b.lost && b.is("a cancelled wait lives on in the store"):
		b.disconnect()
		return nil
	case b.vote == xa.VoteReadOnly && b.is("a released reader keeps its locks"):
		b.disconnect()
		return nil
	case b.vote == xa.VoteReadOnly && b.is("a released reader keeps its connection"):
		b.connected = false
	}
	b.end(b.is("Branch.Rollback commits"))
	return nil
}

func (b *memBranch) disconnect() {
	if b.connected {
		b.connected = false
		b.busy--
	}
	b.wake()
}

func (b *memBranch) end(commit bool) {
	if b.committed = commit; commit {
		for key, value := range b.writes {
			b.data[key] = value
			if b.is("a commit applies one write") {
				break
			}
		}
	}
	delete(b.branches, b.nameOf(b.xid))
	if b.vote == xa.VoteYes {
		b.finished[b.nameOf(b.xid)] = b
	}
	b.disconnect()
}

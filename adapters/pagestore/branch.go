package pagestore

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/xa"
)

type branch struct {
	work
	r         *resource
	xid       xa.XID
	isolation xa.Isolation
	readOnly  bool
	// plan has the operations that Begin has parsed and Exec has yet to get.
	plan []*operation
	// wrote mirrors the engine's answer, which a task may be changing.
	wrote bool
	// preparing may still be running after Prepare has given up.
	preparing *task
}

func (r *resource) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	isolation := cmp.Or(opts.Isolation, xa.Serializable)
	switch isolation {
	case xa.Serializable, xa.RepeatableRead, xa.ReadCommitted, xa.ReadUncommitted:
	default:
		return nil, xa.Errorf(xa.Invalid, "%.40q is not an isolation level", isolation)
	}
	if err := r.checkOpen(); err != nil {
		return nil, classify(err)
	}
	b := &branch{
		work: work{r.db.Begin(), r.locks.NewOwner(xid.String(), opts.Started)},
		r:    r, xid: xid, isolation: isolation, readOnly: opts.ReadOnly,
	}
	if err := b.lockAhead(ctx, opts.Ops); err != nil {
		b.owner.Release()
		return nil, classify(err)
	}
	return b, nil
}

// lockAhead takes every lock that the operations will need. It leaves out those
// that Exec will refuse.
func (b *branch) lockAhead(ctx context.Context, bodies []json.RawMessage) error {
	b.plan = make([]*operation, 0, len(bodies))
	requests := make([]lock.Request, 0, len(bodies))
	for _, body := range bodies {
		op, err := b.parse(body)
		if err != nil {
			continue
		}
		b.plan = append(b.plan, op)
		if mode, needed := b.lockMode(op); needed {
			requests = append(requests, lock.Request{Name: op.name, Mode: mode})
		}
	}
	return b.owner.LockAll(ctx, requests)
}

func (b *branch) Wrote() bool { return b.wrote }

func (b *branch) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	if err := cmp.Or(ctx.Err(), b.r.checkOpen()); err != nil {
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	if !b.wrote {
		return xa.VoteReadOnly, xa.Receipt{}, nil
	}
	var err error
	b.preparing, err = b.r.start(func() error { return b.txn.Prepare(b.xid.String(), b.owner.Encode()) })
	if err == nil {
		err = b.preparing.wait(ctx)
	}
	if err != nil {
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	b.r.mu.Lock()
	defer b.r.mu.Unlock()
	b.r.prepared[b.xid] = &prepared{work: b.work}
	return xa.VoteYes, xa.Receipt{Server: b.r.db.Identity(), Evidence: b.r.db.Epoch()}, nil
}

func (b *branch) Commit(ctx context.Context) error {
	if !b.wrote {
		b.owner.Release()
		return nil
	}
	if err := ctx.Err(); err != nil {
		_ = b.Rollback(ctx) // it goes on in the background
		return classify(err)
	}
	committing, err := b.r.start(func() error { return b.r.end(b.work, true) })
	if err != nil {
		return classify(err) // the next Open undoes it
	}
	if err := committing.wait(ctx); err != nil {
		return fmt.Errorf("%w: %w", xa.ErrOutcomeUnknown, err)
	}
	return nil
}

func (b *branch) Rollback(ctx context.Context) error {
	if !b.wrote {
		b.owner.Release()
		return nil
	}
	undoing, err := b.r.start(func() error {
		if b.preparing != nil {
			<-b.preparing.done
		}
		return b.r.end(b.work, false)
	})
	if err != nil {
		return err
	}
	return undoing.wait(ctx)
}

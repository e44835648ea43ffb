package pagestore

import (
	"context"
	"fmt"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/xa"
)

// work is a transaction in the engine, and the locks that protect it.
type work struct {
	txn   *store.Txn
	owner *lock.Owner
}

// end commits or rolls back. A failure has stopped the engine with the outcome
// open, so the locks stay, and nobody is left to wait for them.
func (r *resource) end(w work, commit bool) (err error) {
	if commit {
		err = w.txn.Commit()
	} else {
		err = w.txn.Rollback()
	}
	if err != nil {
		r.locks.Close()
		return err
	}
	w.owner.Release()
	return nil
}

// prepared is a branch that has voted yes.
type prepared struct {
	work
	// The first call of phase two sets these, under the resource's mutex.
	ending *task
	commit bool
}

// restore takes over a transaction that was prepared before the store was opened.
func (r *resource) restore(txn *store.Txn) error {
	xid, err := xa.ParseXID(txn.Name())
	if err != nil {
		return err
	}
	owner, err := r.locks.Restore(txn.Name(), txn.Locks())
	if err != nil {
		return err
	}
	r.prepared[xid] = &prepared{work: work{txn, owner}}
	return nil
}

func (r *resource) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, true)
}

func (r *resource) Rollback(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, false)
}

func (r *resource) finish(ctx context.Context, xid xa.XID, receipt xa.Receipt, commit bool) error {
	if receipt.Server != "" && receipt.Server != r.db.Identity() {
		return fmt.Errorf("the branch was prepared in page store %s, but this one is %s: put the right files back", receipt.Server, r.db.Identity())
	}
	p, err := r.decide(xid, commit)
	if err != nil {
		return err
	}
	if p != nil {
		if err := p.ending.wait(ctx); err != nil || p.commit == commit {
			return err
		}
	}
	if commit && receipt.Evidence != "" && receipt.Evidence != r.db.Epoch() {
		return fmt.Errorf("%w: the page store was restored from a backup after the branch was prepared", xa.ErrHeuristicHazard)
	}
	return xa.ErrNotFound
}

// decide begins to end a prepared branch, unless an earlier call has. It returns
// nil if there is no such branch.
func (r *resource) decide(xid xa.XID, commit bool) (*prepared, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, errClosed
	}
	p := r.prepared[xid]
	if p != nil && p.ending == nil {
		p.commit = commit
		p.ending = r.spawn(func() error {
			if err := r.end(p.work, commit); err != nil {
				return err
			}
			r.mu.Lock()
			defer r.mu.Unlock()
			delete(r.prepared, xid)
			return nil
		})
	}
	return p, nil
}

func (r *resource) Recover(context.Context) ([]xa.Held, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, errClosed
	}
	if err := r.db.Err(); err != nil {
		return nil, err // this is how operators see it
	}
	held := make([]xa.Held, 0, len(r.prepared))
	for xid := range r.prepared {
		held = append(held, xa.Held{XID: xid})
	}
	return held, nil
}

// Forget has nothing to do: only phase two ends a prepared branch here.
func (r *resource) Forget(context.Context, xa.XID) error { return nil }

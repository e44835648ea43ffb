package tm

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// lossyStore loses the reply to each one-phase commit. With listed, a scan sees
// the branch prepared on its way, as in MySQL.
type lossyStore struct {
	*memStore
	listed bool
}

type lossyBranch struct {
	xa.Branch
	xid   xa.XID
	store lossyStore
}

func (s lossyStore) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	b, err := s.memStore.Begin(ctx, xid, opts)
	return lossyBranch{b, xid, s}, err
}

func (s lossyStore) Rollback(ctx context.Context, xid xa.XID, r xa.Receipt) error {
	_ = s.memStore.Rollback(ctx, xid, r)
	return xa.ErrNotFound
}

func (b lossyBranch) Commit(ctx context.Context) error {
	_ = b.Branch.Commit(ctx)
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	if b.store.listed {
		b.store.prepared[b.xid] = nil
	}
	return xa.ErrOutcomeUnknown
}

func TestALostOnePhaseReplyNeverBecomesAnAbort(t *testing.T) {
	for _, listed := range []bool{false, true} {
		t.Run(fmt.Sprint("listed ", listed), func(t *testing.T) {
			inWorld(t, func(w *world) {
				a := w.node("a", func(n *node) { n.wrap = func(s *memStore) xa.Resource { return lossyStore{s, listed} } })
				id := w.fails(OutcomeUnknown, Unknown)(a.Start(w.Context(), Options{}, ops("x", "1"), true)).ID
				w.wait(time.Minute)
				a.holds("x", "1")
				s, err := a.Status(w.Context(), id)
				require.NoError(w, err)
				require.Equal(w, Unknown, s.Outcome)
				w.fails(NotFound, Unknown)(a.resolveAs(id, Committed))
			})
		})
	}
}

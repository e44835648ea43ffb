package tm

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// forestalled is a store where somebody else has committed each branch first.
type forestalled struct {
	*memStore
	meanwhile func()
}

func (s forestalled) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	s.meanwhile()
	if err := s.memStore.Commit(ctx, xid, receipt); err != nil {
		return err
	}
	return xa.ErrNotFound
}

func TestAFencedNodeDoesNotTakeItsSuccessorsCommitForDamage(t *testing.T) {
	for _, fenced := range []bool{false, true} {
		inWorld(t, func(w *world) {
			a := w.node("a", replicated, func(n *node) {
				n.wrap = func(s *memStore) xa.Resource {
					return forestalled{s, func() {
						n.journal.mu.Lock()
						defer n.journal.mu.Unlock()
						n.journal.failNext = fenced
					}}
				}
			})
			result := w.ok(a.Start(w.Context(), Options{}, ops("x", "1"), true))
			named, empty := result.Heuristic, result.Pending
			if fenced {
				named, empty = empty, named
			}
			require.Equal(w, []string{"x"}, named, "fenced: %t", fenced)
			require.Empty(w, empty, "fenced: %t", fenced)
		})
	}
}

package tm

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
)

func TestResolveFreesReadLocksToo(t *testing.T) {
	for _, ending := range []string{"confirmed", "forgotten"} {
		t.Run(ending, func(t *testing.T) {
			inWorld(t, func(w *world) {
				a, b := w.node("a"), w.node("b")
				w.deliver(dropping(protocol.MsgCommit))
				id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "b/x", "2", "b/y", "read"), true)).ID
				a.stop()
				w.deliver(nil)

				w.ok(b.resolveAs(id, Committed))
				b.holds("x", "2")
				b.holds("y")
				require.Equal(w, "done", b.only().Branches[1].State)

				if ending == "confirmed" {
					a.start()
				} else {
					require.NoError(w, b.Forget(w.Context(), id))
				}
				w.wait(time.Minute)
				b.holds("y")
				require.Empty(w, b.listed(Filter{}))
			})
		})
	}
}

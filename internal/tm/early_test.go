package tm

import (
	"crypto/rand"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// plain hides what a store offers beyond xa.Resource.
func plain(n *node) { n.wrap = func(s *memStore) xa.Resource { return struct{ xa.Resource }{s} } }

func TestFewTransactionsPrepareWhileTheyWait(t *testing.T) {
	for name, c := range map[string]struct {
		options []func(*node)
		want    int
	}{"able": {want: maxEarly}, "unable": {options: []func(*node){plain}}} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				a, b := w.node("a", c.options...), w.node("b", c.options...)
				for range 2 { // the first round must give its room back
					for range 3 * maxEarly {
						go func() { _, _ = a.Start(w.Context(), Options{}, ops("b/x", "1", "y", "2", "x", "hang"), true) }()
						go func() {
							_, _ = a.Start(w.Context(), Options{IdempotencyKey: rand.Text()}, ops("z", "2", "x", "hang"), true)
						}()
					}
					w.wait(5 * time.Second)
					require.Len(w, b.stores["x"].prepared, c.want)
					require.Equal(w, c.want, len(a.stores["y"].prepared)+len(a.stores["z"].prepared))
					w.wait(time.Minute)
					b.holds("x")
					a.holds("z")
				}
				began := time.Now()
				w.ok(a.Start(w.Context(), Options{}, ops("b/x", "1", "y", "2"), true))
				require.Less(w, time.Since(began), 100*time.Millisecond, "the vote waited for a timer")
			})
		})
	}
}

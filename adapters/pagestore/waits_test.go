package pagestore

import (
	"encoding/json"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

func TestWaitsNameBothTransactions(t *testing.T) {
	inBubble(t, func(g *rig) {
		const put = `{"op": "put", "table": "t", "key": "k", "value": "v"}`
		waits := func() []xa.Wait {
			synctest.Wait()
			waits, err := g.r.Waits(g.Context())
			g.must(err)
			return waits
		}
		holder, waiter := g.begin(xa.Options{}, put), g.begin(xa.Options{})
		go func() { _, _ = waiter.Exec(g.Context(), json.RawMessage(put)) }()
		got := waits()
		require.Len(g, got, 1)
		require.Equal(g, waiter.xid.Transaction, got[0].Waiter)
		require.Equal(g, holder.xid.Transaction, got[0].Holder)

		g.must(holder.Rollback(g.Context()))
		require.Empty(g, waits())
		g.must(waiter.Rollback(g.Context()))
	})
}

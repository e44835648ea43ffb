package pagestore

import (
	"bytes"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/xa"
)

// A refusal has its class, and what is taken fits the engine and stays in its own table.
func FuzzOperation(f *testing.F) {
	for _, seed := range []string{
		`{"op": "add", "table": "t", "key": "k", "delta": "5", "min": -1}`, `{"op": "PUT", "table": "t", "key": "/w==", "value": "", "encoding": "base64"}`,
		`{"op": "scan", "table": "t", "prefix": "//8=", "encoding": "base64"}`, `{"op": "scan", "table": "t", "from": "a", "to": "b", "limit": 1}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		op, err := parse(body)
		if err != nil {
			refusal, ok := errors.AsType[*xa.Error](err)
			require.True(t, ok, err)
			require.Contains(t, []xa.Code{xa.Invalid, xa.Limit}, refusal.Code)
			return
		}
		require.LessOrEqual(t, len(engineKey(op.name)), store.MaxKey)
		if table := engineKey(lock.Name{Table: op.name.Table}); op.verb == verbScan {
			require.True(t, bytes.HasPrefix(op.from, table))
			require.LessOrEqual(t, bytes.Compare(op.to, pastPrefix(table)), 0)
		}
	})
}

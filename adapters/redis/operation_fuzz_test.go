package redis

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// A refusal has its class, and no command that is taken reaches tmd's own keys.
func FuzzOperation(f *testing.F) {
	for name := range commands {
		f.Add(name + " k 1 2")
	}
	f.Add("XADD k MAXLEN ~ 5 * f v")
	f.Add("MSET k v " + keyPrefix + "k v")
	f.Fuzz(func(t *testing.T, line string) {
		body, err := json.Marshal(map[string][]string{"command": strings.Split(line, " ")})
		require.NoError(t, err)
		op, err := parse(body)
		if err != nil {
			refusal, ok := errors.AsType[*xa.Error](err)
			require.True(t, ok, err)
			require.Contains(t, []xa.Code{xa.Invalid, xa.Limit}, refusal.Code)
			return
		}
		require.NotEmpty(t, op.commands)
		for _, c := range op.commands {
			require.False(t, strings.HasPrefix(c.key, keyPrefix), c.key)
		}
	})
}

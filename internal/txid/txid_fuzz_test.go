package txid

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// An ID has one spelling, and whatever is taken is safe in SQL and in a subject.
func FuzzParse(f *testing.F) {
	const origin = "hr9vdbb8be-0123456789ab-mnopqrstuv"
	for _, seed := range []string{"t1-" + origin + "-1j52t15kg00", "r1-" + origin + "-vvvvvvvvvvv", origin + "-fvvvvvvvvvvvv", "tmd1:a-b:c"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		safe := func(part string) { require.Empty(t, strings.Trim(part, "-0123456789abcdefghijklmnopqrstuvwxyz")) }
		if id, err := Parse(s); err == nil {
			require.Equal(t, s, id.String())
			safe(s)
		}
		if owner, ok := Owner(s); ok {
			require.True(t, strings.HasPrefix(s, owner.String()+"-"))
			safe(s)
		}
		if xid, err := xa.ParseXID(s); err == nil {
			require.Equal(t, s, xid.String())
			safe(xid.Transaction + xid.Branch)
		}
	})
}

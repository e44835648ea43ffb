package xa_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// This string names a prepared transaction in a database, and must never change.
func TestXIDFormat1(t *testing.T) {
	const text = "tmd1:t1-hr9vdbb8be-0123456789ab-mnopqrstuv-1j52t15kg00:hr9vdbb8be-0123456789ab-mnopqrstuv-1"
	xid := xa.XID{Transaction: "t1-hr9vdbb8be-0123456789ab-mnopqrstuv-1j52t15kg00", Branch: "hr9vdbb8be-0123456789ab-mnopqrstuv-1"}
	require.Equal(t, text, xid.String())
	got, err := xa.ParseXID(text)
	require.NoError(t, err)
	require.Equal(t, xid, got)
}

func TestParseXIDRefusesOtherNames(t *testing.T) {
	longest := strings.Repeat("a", 64)
	_, err := xa.ParseXID("tmd1:" + longest + ":" + longest)
	require.NoError(t, err)
	for _, s := range []string{"", "a:b", "tmd2:a:b", "tmd1:a", "tmd1::b", "tmd1:a:", "tmd1:a:b:c", "tmd1:A:b", "tmd1:a:b'", "tmd1:a:a" + longest} {
		_, err := xa.ParseXID(s)
		require.ErrorContains(t, err, "is not a tmd XID", s)
	}
}

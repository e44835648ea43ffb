package txid

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// These strings are stored in journals and databases, and must never change.
func TestFormat1(t *testing.T) {
	origin := Origin{Address("alpha"), "0123456789ab", "mnopqrstuv"}
	for text, id := range map[string]ID{
		"t1-hr9vdbb8be-0123456789ab-mnopqrstuv-1j52t15kg00": {origin, 1800000432128000, false},
		"r1-hr9vdbb8be-0123456789ab-mnopqrstuv-00000000011": {origin, 33, true},
	} {
		require.Equal(t, text, id.String())
		got, err := Parse(text)
		require.NoError(t, err)
		require.Equal(t, id, got)
	}
	const qualifier = "hr9vdbb8be-0123456789ab-mnopqrstuv-fvvvvvvvvvvvv"
	require.Equal(t, qualifier, origin.Qualifier(math.MaxUint64))
	owner, ok := Owner(qualifier)
	require.True(t, ok)
	require.Equal(t, origin, owner)
}

func TestOtherStringsAreRefused(t *testing.T) {
	origin := Origin{Address(strings.Repeat("é.*'", 80)), NewJournal(), NewIncarnation()}
	good := ID{Issuer: origin, Stamp: 1}.String()
	_, err := Parse(good)
	require.NoError(t, err)
	bad := []string{"", good + "0", good[:len(good)-1], "t2" + good[2:], strings.ToUpper(good)}
	for i := range good {
		bad = append(bad, good[:i]+"w"+good[i+1:])
	}
	for _, s := range bad {
		_, err := Parse(s)
		require.ErrorContains(t, err, "is not a transaction ID", s)
	}
	for _, s := range []string{"", origin.String(), origin.String() + "-", origin.String() + "-+1", origin.String() + "-vvvvvvvvvvvvv"} {
		_, ok := Owner(s)
		require.False(t, ok, s)
	}
	require.NotEqual(t, NewJournal(), NewJournal())
}

package redis_test

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

var update = flag.Bool("update", false, "write the fixture, which is only for a new format")

// The fixture has a line for each of tmd's strings, and for each field of its hashes.
const fixture = "testdata/keys-v1.txt"

func fixedXID(name string) xa.XID { return xa.XID{Transaction: name, Branch: "b"} }

func TestFormatIsWrittenAsBefore(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.do("SET tmd1:id fixture", "SET lapses 1 EXAT 4000000000", "SET pinned 1 EXAT 4000000000")
	prepare := func(name string, commands ...string) *branch {
		return d.beginAs(fixedXID(name), xa.Options{Started: time.UnixMicro(1700000000000001)}, commands...).prepare()
	}
	prepare("committed", "SET done 1").commit()
	prepare("prepared", "GET seen", "HINCRBY hash f 2", "APPEND text abc", "INCR lapses", "GET pinned", "EXPIREAT pinned 4100000000 GT", "DEL done")
	prepare("reading", "GET seen")
	damaged := prepare("damaged", "INCR spoiled", "INCR n")
	d.do("SET spoiled x")
	require.ErrorIs(t, damaged.tell(), xa.ErrHeuristicMixed)

	var dump strings.Builder
	for _, key := range slices.Sorted(slices.Values(d.outside.Keys(t.Context(), "tmd1:*").Val())) {
		fields := d.outside.HGetAll(t.Context(), key).Val()
		if len(fields) == 0 {
			fields = map[string]string{"": d.outside.Get(t.Context(), key).Val()}
		}
		for _, field := range slices.Sorted(maps.Keys(fields)) {
			fmt.Fprintf(&dump, "%q %q %+q\n", key, field, fields[field])
		}
	}
	if *update {
		require.NoError(t, os.WriteFile(fixture, []byte(dump.String()), 0o600))
	}
	want, err := os.ReadFile(fixture)
	require.NoError(t, err)
	require.Equal(t, string(want), dump.String())
}

func TestFormatIsStillRead(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.do("SET lapses 1 EXAT 4000000000", "SET pinned 1 PXAT 253402300799000", "SET done 1")
	text, err := os.ReadFile(fixture)
	require.NoError(t, err)
	for line := range strings.Lines(string(text)) {
		var key, field, value string
		_, err := fmt.Sscanf(line, "%q %q %q", &key, &field, &value)
		require.NoError(t, err)
		if field == "" {
			require.NoError(t, d.outside.Set(t.Context(), key, value, 0).Err())
		} else {
			require.NoError(t, d.outside.HSet(t.Context(), key, field, value).Err())
		}
	}
	held, err := d.resource.Recover(t.Context())
	require.NoError(t, err)
	require.ElementsMatch(t, []xa.Held{{XID: fixedXID("prepared")}, {XID: fixedXID("reading"), ReadOnly: true}, {XID: fixedXID("damaged")}}, held)
	wantError(t, d.begin("SET seen 1").vote(), xa.Conflict, "locked")

	stored := func(name, number string) *branch {
		return &branch{d: d, xid: fixedXID(name), receipt: xa.Receipt{Server: "fixture", Evidence: number + "@0123456789ab"}}
	}
	stored("committed", "1").commit()
	stored("prepared", "2").commit()
	stored("reading", "").rollback()
	require.ErrorIs(t, stored("damaged", "3").tell(), xa.ErrHeuristicMixed)
	require.NoError(t, d.resource.Forget(t.Context(), fixedXID("damaged")))
	require.Equal(t, []any{"abc", "2", "1", nil}, d.do("MGET text lapses pinned done"))
	require.Equal(t, "2", d.do("HGET hash f"))
	require.EqualValues(t, 4100000000, d.do("EXPIRETIME pinned"))
	d.wantClean()
}

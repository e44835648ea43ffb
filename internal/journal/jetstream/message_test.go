package jetstream

import (
	"encoding/hex"
	"os"
	"strings"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/codec"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

// fixture returns the messages of a stream in format 1: a snapshot with a record
// between its parts, half an entry and half a snapshot before a stand-in's fence,
// and the stand-in's records.
func fixture(t testing.TB) (messages [][]byte) {
	text, err := os.ReadFile("testdata/format1/stream.hex")
	require.NoError(t, err)
	for line := range strings.FieldsSeq(string(text)) {
		data, err := hex.DecodeString(line)
		require.NoError(t, err)
		messages = append(messages, data)
	}
	return messages
}

func TestFormat1(t *testing.T) {
	t.Parallel()
	opts := Options{Dir: t.TempDir(), URL: newBroker(t).url}
	require.NoError(t, os.CopyFS(opts.Dir, os.DirFS("testdata/format1/dir")))
	js, subject := admin(t, opts.URL), "tmd.v1.journal."+txid.Address("alpha")+".0123456789ab."
	_, err := js.CreateStream(t.Context(), natsjs.StreamConfig{Name: "TMD_JOURNAL_" + txid.Address("alpha"), Subjects: []string{subject + "*"}})
	require.NoError(t, err)
	var m message
	for i, data := range fixture(t) {
		m, err = decode(uint64(i+1), data)
		require.NoError(t, err)
		require.Equal(t, data, m.encode())
		_, err = js.Publish(t.Context(), subject+m.holder, data)
		require.NoError(t, err)
	}
	window := record.Window{Duration: time.Hour, Outcomes: 5, Keys: 7}
	require.Equal(t, header{standIn: true, holder: "bbbbbbbbbb", journal: "0ca2smvqok48", lease: 8 * time.Second, window: window, base: 2}, m.header)

	j, err := Open(t.Context(), opts)
	require.NoError(t, err)
	require.NoError(t, j.Close())
	s, origin := j.State(), txid.Origin{Node: txid.Address("alpha"), Journal: "0ca2smvqok48", Incarnation: "aaaaaaaaaa"}
	require.True(t, s.Knows(origin))
	require.True(t, s.Committed(decision(origin, 1).Txn))
	want := decision(origin, 2)
	want.Time = time.UnixMicro(1_700_000_000_000_000)
	require.Equal(t, []record.Record{want}, s.Unfinished())

	newer := m.encode()
	newer[0]++
	_, err = js.Publish(t.Context(), subject+m.holder, newer)
	require.NoError(t, err)
	_, err = Open(t.Context(), opts)
	require.ErrorContains(t, err, "a newer one may have written it")
}

// FuzzReplay takes messages, each with its length. Whatever they are, recovery
// ends in an error or in a state that can be stored again.
func FuzzReplay(f *testing.F) {
	f.Add(codec.AppendStrings(nil, fixture(f)[1:]...))
	f.Fuzz(func(t *testing.T, data []byte) {
		var r replay
		for in, seq := codec.NewDecoder(data), uint64(2); in.More(); seq++ {
			m, err := decode(seq, in.Bytes())
			if err != nil {
				require.True(t, refused(err))
				return
			}
			again, err := decode(seq, m.encode())
			require.NoError(t, err)
			require.Equal(t, m, again)
			if r.add(m) != nil {
				return
			}
		}
		if r.whole {
			_, err := clone(r.state)
			require.NoError(t, err)
		}
	})
}

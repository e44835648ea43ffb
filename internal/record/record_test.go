package record

import (
	"encoding/hex"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/txid"
)

var epoch = time.UnixMicro(1_800_000_000_000_000)

func newState(w Window) *State {
	s := NewState("n", "000000000001", w)
	s.Incarnate("0000000001")
	return s
}

func idAt(s *State, stamp int64) txid.ID { return txid.ID{Issuer: s.Origin(), Stamp: stamp} }

func commit(s *State, id txid.ID, key byte, now time.Time) {
	s.Apply(Record{Kind: Commit, Txn: id.String(), Time: now, Key: Digest{key}, Request: Digest{1, key}})
	s.Apply(Record{Kind: End, Txn: id.String(), Time: now, Committed: true})
}

func entries(s *State) (list [][]byte) {
	for entry := range s.Snapshot() {
		list = append(list, slices.Clone(entry))
	}
	return list
}

func restore(t *testing.T, list [][]byte, w Window) *State {
	s, err := Restore(list[0], w)
	require.NoError(t, err)
	for _, entry := range list[1:] {
		require.NoError(t, s.Load(entry))
	}
	return s
}

var full = Record{
	Kind: Commit, Txn: "txn", Time: epoch, Label: "é", Enlistment: "e", Key: Digest{1}, Request: Digest{2}, Committed: true,
	Branches:     []Branch{{"r", "q", "s", "ev"}, {}},
	Subordinates: []Subordinate{{"b", "en", []string{"x", "y"}}},
	Damage:       []Damage{{"r", "q", "mixed", "d"}},
}

func TestCodec(t *testing.T) {
	entry := Encode(nil, full)
	got, err := Decode(entry)
	require.NoError(t, err)
	require.Equal(t, full, got)
	for n := range entry {
		_, err := Decode(entry[:n])
		require.Error(t, err, "cut at %d", n)
	}
	_, err = Decode(append(entry, 0))
	require.Error(t, err)
	_, err = Decode([]byte{9})
	require.ErrorContains(t, err, "newer tmd")
	_, err = Restore([]byte{entryIdentity, version + 1}, Window{})
	require.ErrorContains(t, err, "newer tmd")
}

func TestEvictionRaisesTheHorizon(t *testing.T) {
	s := newState(Window{Outcomes: 2})
	foreign := txid.ID{Issuer: NewState("m", "000000000002", Window{}).Origin(), Stamp: 99}
	foreign.Issuer.Incarnation = "0000000001"
	commit(s, foreign, 0, epoch)
	commit(s, idAt(s, 1), 1, epoch)
	for _, stamp := range []int64{20, 10, 30, 30, 40} {
		commit(s, idAt(s, stamp), 0, epoch)
	}
	for _, s := range []*State{s, restore(t, entries(s), Window{})} {
		for stamp, want := range map[int64]bool{1: true, 10: false, 20: false, 30: true, 40: true} {
			require.Equal(t, want, s.Committed(idAt(s, stamp).String()), stamp)
		}
		require.False(t, s.Covers(idAt(s, 20)))
		require.True(t, s.Covers(idAt(s, 21)))
		require.False(t, s.Covers(foreign))
	}
	narrower := restore(t, entries(s), Window{Outcomes: 1})
	require.False(t, narrower.Covers(idAt(s, 30)))
}

func TestKeysStayTheirWholeWindow(t *testing.T) {
	s := newState(Window{Duration: time.Minute, Keys: 2})
	commit(s, idAt(s, 1), 1, epoch)
	require.False(t, s.KeysFull(epoch))
	commit(s, idAt(s, 2), 2, epoch.Add(time.Second))
	last := epoch.Add(time.Minute)
	s.Apply(Record{Kind: Forget, Time: last})
	require.True(t, s.KeysFull(last))
	txn, request, ok := s.Key(Digest{1}, last)
	require.Equal(t, []any{idAt(s, 1).String(), Digest{1, 1}, true}, []any{txn, request, ok})

	past := last.Add(time.Microsecond)
	require.False(t, s.KeysFull(past))
	_, _, ok = s.Key(Digest{1}, past)
	require.False(t, ok)

	// The key is used again by the very record that evicts its first use.
	s.Apply(Record{Kind: Commit, Txn: "again", Time: last, Key: Digest{1}})
	s.Apply(Record{Kind: End, Txn: "again", Time: past, Committed: true})
	txn, _, _ = s.Key(Digest{1}, past)
	require.Equal(t, "again", txn)
	require.False(t, s.Committed(idAt(s, 1).String()))
	require.False(t, s.Covers(idAt(s, 1)))
}

func TestReportsAreApartFromDecisions(t *testing.T) {
	s := newState(Window{})
	s.Apply(Record{Kind: Prepare, Txn: "b"})
	s.Apply(Record{Kind: Prepare, Txn: "a"})
	s.Apply(Record{Kind: Commit, Txn: "b"})
	s.Apply(Record{Kind: Heuristic, Txn: "b", Damage: []Damage{{Qualifier: "1", Ended: "unknown"}}})
	before, _ := s.Report("b")
	merged := []Damage{{Qualifier: "1", Ended: "mixed"}, {Qualifier: "2"}}
	s.Apply(Record{Kind: Heuristic, Txn: "b", Damage: merged})
	require.Equal(t, "unknown", before.Damage[0].Ended)
	require.Equal(t, []Record{{Kind: Heuristic, Txn: "b", Damage: merged}}, s.Reports())
	s.Apply(Record{Kind: Forget, Txn: "b"})
	require.Zero(t, s.ReportCount())
	require.Equal(t, []Record{{Kind: Prepare, Txn: "a"}, {Kind: Commit, Txn: "b"}}, s.Unfinished())
	s.Apply(Record{Kind: End, Txn: "a"})
	require.False(t, s.Committed("a"))
	require.Len(t, s.Unfinished(), 1)
}

func TestOldIncarnationsStayWhileNamed(t *testing.T) {
	s := newState(Window{})
	named := s.Origin()
	s.Apply(Record{Kind: Prepare, Txn: "t", Enlistment: named.Qualifier(1)})
	s.Incarnate("0000000002")
	unnamed := s.Origin()
	for i := range keptIncarnations {
		require.True(t, s.Knows(unnamed))
		s.Incarnate(fmt.Sprintf("a%09d", i))
	}
	s = restore(t, entries(s), Window{})
	require.True(t, s.Knows(named))
	require.True(t, s.Knows(s.Origin()))
	require.False(t, s.Knows(unnamed))
	named.Journal = "000000000002"
	require.False(t, s.Knows(named))
}

func TestSnapshotIsOfItsMoment(t *testing.T) {
	s := newState(Window{Outcomes: 5000})
	fill := func(from int64) {
		for i := from; i < from+6000; i++ {
			commit(s, idAt(s, i<<30), byte(i%2*i), epoch)
		}
	}
	fill(0)
	want, snapshot := entries(s), s.Snapshot()
	require.Greater(t, len(want), 3)
	done := make(chan struct{})
	go func() { fill(6000); close(done) }()
	var got [][]byte
	for entry := range snapshot {
		got = append(got, slices.Clone(entry))
	}
	<-done
	require.Equal(t, want, got)
	require.Equal(t, want, entries(restore(t, got, s.Window())))
}

func FuzzEntry(f *testing.F) {
	s := newState(Window{})
	s.Apply(full)
	commit(s, idAt(s, 1), 0, epoch)
	commit(s, idAt(s, 2), 1, epoch)
	for _, entry := range append(entries(s), EncodeIncarnation(nil, "x")) {
		f.Add(entry)
	}
	f.Fuzz(func(t *testing.T, entry []byte) {
		if r, err := Decode(entry); err == nil {
			again, err := Decode(Encode(nil, r))
			require.NoError(t, err)
			require.Equal(t, r, again)
		}
		s, err := Restore(entry, Window{})
		if err != nil {
			s = newState(Window{})
			err = s.Load(entry)
		}
		if err == nil {
			require.Equal(t, entries(s), entries(restore(t, entries(s), Window{})))
		}
	})
}

// The journal's fixture has the other kinds.
func TestStoredResolution(t *testing.T) {
	load := func(s *State, stored string) {
		entry, err := hex.DecodeString(stored)
		require.NoError(t, err)
		require.NoError(t, s.Load(entry))
	}
	s := newState(Window{})
	load(s, "06018080c489e5c5b2060374786e0377687900010172017101730265760000")
	want := []Record{{Kind: Resolve, Txn: "txn", Time: epoch, Label: "why", Committed: true, Branches: []Branch{{"r", "q", "s", "ev"}}}}
	require.Equal(t, want, s.Resolutions())
	s = restore(t, entries(s), Window{})
	require.Equal(t, want, s.Resolutions())
	load(s, "07008080c489e5c5b2060374786e0000000000")
	require.True(t, s.Idle())
}

func TestForgottenReportsKeepTheirGistWithinABound(t *testing.T) {
	s := newState(Window{})
	for i := range keptForgotten + 1 {
		txn, now := fmt.Sprint(i), epoch.Add(time.Duration(i)*time.Second)
		s.Apply(Record{Kind: Heuristic, Txn: txn, Time: now, Committed: true, Damage: full.Damage})
		s.Apply(Record{Kind: Forget, Txn: txn, Time: now})
	}
	s.Apply(Record{Kind: Heuristic, Txn: "1", Time: epoch, Damage: []Damage{{Qualifier: "other"}, {Qualifier: "q", Ended: "rolled_back"}}})
	for _, s := range []*State{s, restore(t, entries(s), Window{})} {
		require.Equal(t, 1, s.ReportCount())
		require.False(t, s.EverReported("0").Committed)
		require.True(t, s.EverReported("1").Committed)
		require.Len(t, s.EverReported("1").Damage, 2)
		require.Equal(t, "mixed", s.EverReported("1").Damage[0].Ended)
	}
}

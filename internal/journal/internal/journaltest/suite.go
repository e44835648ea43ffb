package journaltest

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

// Terms are the options that all journals have.
type Terms struct {
	Node, DefaultNode string
	Window            record.Window
}

// Place is where one journal is kept.
type Place struct {
	Open func(Terms) (Journal, error)
	// Size returns the bytes kept there.
	Size func() int64
}

// Run runs the suite. Each test gets an empty place from newPlace.
func Run(t *testing.T, newPlace func(*testing.T) Place) {
	for name, test := range map[string]func(*testing.T, Place){
		"KeepsItsName":                 keepsItsName,
		"SecondOpenIsRefused":          secondOpenIsRefused,
		"StateOutlivesClose":           stateOutlivesClose,
		"ConcurrentForces":             concurrentForces,
		"CallbacksNeverRunOnTheCaller": callbacksNeverRunOnTheCaller,
		"UnreadableRecordFailsIt":      unreadableRecordFailsIt,
		"OneInDoubtWhileManyFinish":    oneInDoubtWhileManyFinish,
	} {
		t.Run(name, func(t *testing.T) { test(t, newPlace(t)) })
	}
}

func (p Place) mustOpen(t *testing.T, terms Terms) Journal {
	j, err := p.Open(terms)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, j.Close()) })
	return j
}

func keepsItsName(t *testing.T, p Place) {
	_, err := p.Open(Terms{})
	require.ErrorContains(t, err, "needs the node's name")
	_, err = p.Open(Terms{Node: "n", Window: record.Window{Keys: -1}})
	require.ErrorContains(t, err, "negative")
	j := p.mustOpen(t, Terms{DefaultNode: "first"})
	first := j.State().Origin()
	require.NoError(t, j.Close())

	_, err = p.Open(Terms{Node: "second"})
	require.ErrorContains(t, err, `name this node "first" again`)
	s := p.mustOpen(t, Terms{DefaultNode: "second"}).State()
	require.Equal(t, "first", s.Node())
	require.True(t, s.Knows(first))
	require.NotEqual(t, first, s.Origin())
}

func secondOpenIsRefused(t *testing.T, p Place) {
	j := p.mustOpen(t, Terms{Node: "n"})
	_, err := p.Open(Terms{Node: "n"})
	require.ErrorContains(t, err, "in use by another process")
	require.NoError(t, Force(j, Decision(j.State().Origin(), 1)))
}

func stateOutlivesClose(t *testing.T, p Place) {
	terms := Terms{Node: "n", Window: record.Window{Outcomes: 2}}
	j := p.mustOpen(t, terms)
	origin := j.State().Origin()
	large := Decision(origin, 99)
	large.Label = strings.Repeat("more than a NATS message holds ", 50_000)
	for _, r := range append(Script(origin), large) {
		j.Append(r)
	}
	want := Content(j.State(), origin)
	require.NoError(t, j.Close())
	require.ErrorContains(t, j.Err(), "closed")
	require.True(t, want == Content(p.mustOpen(t, terms).State(), origin))
}

func concurrentForces(t *testing.T, p Place) {
	j := p.mustOpen(t, Terms{Node: "n"})
	before := j.Stats()
	committed, err := Commits(j, 50, 500)
	require.NoError(t, err)
	require.NoError(t, j.Close())
	require.EqualValues(t, 1000, j.Stats().Records-before.Records)
	require.Greater(t, j.Stats().Syncs, before.Syncs)
	s := p.mustOpen(t, Terms{}).State()
	require.Len(t, committed, 500)
	for _, txn := range committed {
		require.True(t, s.Committed(txn), txn)
	}
}

// The manager holds its mutex around Force, and takes it in the callback.
func callbacksNeverRunOnTheCaller(t *testing.T, p Place) {
	j := p.mustOpen(t, Terms{Node: "n"})
	r := Decision(j.State().Origin(), 1)
	require.NoError(t, ForceLocked(j, r))
	require.NoError(t, j.Close())
	require.ErrorContains(t, ForceLocked(j, r), "closed")
}

// ForceLocked forces a decision under a mutex that its callback takes to end it.
func ForceLocked(j Journal, r record.Record) error {
	var mu sync.Mutex
	done := make(chan error)
	mu.Lock()
	j.Force(r, func(err error) {
		mu.Lock()
		defer mu.Unlock()
		j.Append(End(r))
		done <- err
	})
	mu.Unlock()
	return <-done
}

func unreadableRecordFailsIt(t *testing.T, p Place) {
	j, err := p.Open(Terms{Node: "n"})
	require.NoError(t, err)
	r := Decision(j.State().Origin(), 1)
	require.NoError(t, Force(j, r))
	require.ErrorContains(t, Force(j, record.Record{Kind: 63}), "bug")
	<-j.Failed()
	require.ErrorContains(t, ForceLocked(j, r), "bug")
	require.True(t, j.State().Committed(r.Txn), "a failed journal keeps count")
	require.ErrorContains(t, j.Close(), "bug")
	require.Len(t, p.mustOpen(t, Terms{}).State().Unfinished(), 1)
}

func oneInDoubtWhileManyFinish(t *testing.T, p Place) {
	j := p.mustOpen(t, Terms{Node: "n"})
	origin := j.State().Origin()
	doubt := Decision(origin, 0)
	doubt.Kind, doubt.Time = record.Prepare, time.UnixMicro(1)
	require.NoError(t, Force(j, doubt))
	const count = 101_000
	r := Decision(origin, 0)
	require.Greater(t, count*len(record.Encode(nil, r)), 20<<20)
	for i := int64(1); i <= count; i++ {
		r.Txn = txid.ID{Issuer: origin, Stamp: i}.String()
		if i%1000 == 0 {
			require.NoError(t, Force(j, r))
		} else {
			j.Append(r)
		}
		j.Append(End(r))
	}
	require.Eventually(t, func() bool { return p.Size() < 8<<20 }, time.Minute, 10*time.Millisecond)
	require.NoError(t, j.Close())

	s := p.mustOpen(t, Terms{}).State()
	require.Equal(t, []record.Record{doubt}, s.Unfinished())
	lastEvicted, oldestKept := txid.ID{Issuer: origin, Stamp: 1000}, txid.ID{Issuer: origin, Stamp: 1001}
	require.False(t, s.Committed(lastEvicted.String()) || s.Covers(lastEvicted))
	require.True(t, s.Committed(oldestKept.String()) && s.Covers(oldestKept))
}

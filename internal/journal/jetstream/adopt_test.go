package jetstream

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/internal/txid"
)

// adoptions runs Adopt on each journal for the rest of the test.
func adoptions(t *testing.T, survivors ...*Journal) <-chan *Journal {
	all := make(chan *Journal, 100)
	var wg sync.WaitGroup
	for _, j := range survivors {
		wg.Go(func() {
			for adopted, err := j.Adopt(t.Context()); err == nil; adopted, err = j.Adopt(t.Context()) {
				t.Cleanup(func() { kill(adopted) })
				all <- adopted
			}
		})
	}
	t.Cleanup(wg.Wait)
	return all
}

func next(t *testing.T, adopted <-chan *Journal) *Journal {
	t.Helper()
	select {
	case j := <-adopted:
		return j
	case <-time.After(patience):
		t.Fatal("no journal was adopted")
		return nil
	}
}

func none(t *testing.T, adopted <-chan *Journal) {
	t.Helper()
	select {
	case j := <-adopted:
		t.Fatalf("the journal of %q was adopted", j.State().Node())
	case <-time.After(4 * minLease):
	}
}

// inDoubt opens a node's journal and leaves a decision in it.
func inDoubt(n *node) (*Journal, record.Record) {
	j := n.open()
	r := decision(j.State().Origin(), 1)
	require.NoError(n.t, force(j, r))
	return j, r
}

func TestOneSurvivorStandsInUntilTheOwnerReturns(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	n := newNode(t, url, "lost").brief()
	n.opts.Window = 48 * time.Hour
	lost, r := inDoubt(n)
	kill(lost)
	var survivors []*Journal
	for i := range 4 {
		survivors = append(survivors, newNode(t, url, fmt.Sprint("survivor", i)).open())
	}
	adopted := adoptions(t, survivors...)
	standIn := next(t, adopted)
	none(t, adopted)
	s := standIn.State()
	require.Equal(t, "lost", s.Node())
	require.True(t, s.Knows(lost.State().Origin()))
	require.NotEqual(t, lost.State().Origin(), s.Origin())
	require.Equal(t, lost.State().Unfinished(), s.Unfinished())
	require.Equal(t, 48*time.Hour, s.Window().Duration, "the owner's window holds")
	require.NoError(t, force(standIn, end(r)))
	_, err := standIn.Adopt(t.Context())
	require.ErrorContains(t, err, "cannot adopt")

	back := newNode(t, url, "lost").open().State()
	require.True(t, back.Committed(r.Txn) && back.Knows(s.Origin()))
	require.ErrorIs(t, force(standIn, r), errFenced)
}

func TestIdleOwnerFindsThatItWasFenced(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	link := testenv.Proxy(t, url)
	old := newNode(t, link.URL, "n").brief().open()
	link.Freeze()
	next(t, adoptions(t, newNode(t, url, "survivor").open()))
	link.Restore()
	require.ErrorIs(t, awaitFailure(t, old), errFenced)
	_, err := old.Adopt(t.Context())
	require.ErrorIs(t, err, errFenced)
}

func TestStandInIsReplaced(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	j, r := inDoubt(newNode(t, url, "n").brief())
	require.NoError(t, j.Close()) // clean, but not finished
	first := newNode(t, url, "first").brief().open()
	standIn, err := first.Adopt(t.Context())
	require.NoError(t, err)
	require.NoError(t, first.Close())
	require.NoError(t, force(standIn, end(r)))
	require.NoError(t, force(standIn, record.Record{Kind: record.Heuristic, Txn: r.Txn}))
	require.NoError(t, standIn.Close()) // a report must stay in someone's sight

	s := next(t, adoptions(t, newNode(t, url, "second").open())).State()
	require.Equal(t, "n", s.Node())
	require.True(t, s.Committed(r.Txn))
	require.Len(t, s.Reports(), 1)
}

func TestStandInLeavesAResolutionInSight(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	j, r := inDoubt(newNode(t, url, "n").brief())
	kill(j)
	adopted := adoptions(t, newNode(t, url, "survivor").brief().open())
	standIn := next(t, adopted)
	require.NoError(t, force(standIn, record.Record{Kind: record.Resolve, Txn: r.Txn}))
	require.NoError(t, force(standIn, end(r)))
	require.NoError(t, standIn.Close())
	require.Len(t, next(t, adopted).State().Resolutions(), 1)
}

// The stand-in's next heartbeat is a quarter of an hour away.
func TestStandInHearsAtOnceThatTheOwnerIsBack(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	j, _ := inDoubt(newNode(t, url, "n").brief())
	kill(j)
	standIn := next(t, adoptions(t, newNode(t, url, "survivor").open()))
	newNode(t, url, "n").open()
	require.ErrorIs(t, awaitFailure(t, standIn), errFenced)
}

func TestRestedJournalIsAdoptedOnlyWhenWoken(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	j, r := inDoubt(newNode(t, url, "rested").brief())
	j.Append(end(r))
	require.NoError(t, j.Close())
	moved := newNode(t, url, "moved").brief()
	j, _ = inDoubt(moved)
	kill(j)
	require.NoError(t, moveToFiles(t.Context(), moved.disk, moved.opts, moved.limits))
	newNode(t, url, "live").open()
	survivor := newNode(t, url, "survivor").open()
	adopted := adoptions(t, survivor)
	for _, name := range []string{"moved", "live", "survivor", "unheard of"} {
		survivor.Wake(txid.Address(name))
	}
	survivor.Wake("*.> ")
	none(t, adopted)

	for range 2 {
		survivor.Wake(txid.Address("rested"))
		standIn := next(t, adopted)
		require.True(t, standIn.State().Committed(r.Txn))
		require.NoError(t, standIn.Close())
	}
	none(t, adopted)
}

func TestLongRunOfRestedJournalsHidesNone(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	for i := range 3 * minSpan {
		require.NoError(t, newNode(t, url, fmt.Sprint("n", i)).open().Close())
	}
	survivor := newNode(t, url, "survivor").open()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for len(survivor.watch.ring) == 0 && ctx.Err() == nil {
		survivor.list(ctx)
	}
	farthest := survivor.watch.ring[3*minSpan-1]
	for i := range 3 * minSpan {
		if name := fmt.Sprint("n", i); txid.Address(name) == farthest {
			kill(newNode(t, url, name).brief().open())
		}
	}
	require.Equal(t, farthest, next(t, adoptions(t, survivor)).State().Origin().Node)
}

func TestSilenceCountsOnlyWhileWatched(t *testing.T) {
	held := message{header: header{base: 2, lease: 8 * time.Second}, kind: kindEntries, seq: 5}
	p, now := &peer{}, time.Now()
	watch := func(looks int, gap time.Duration) {
		for range looks {
			now = now.Add(gap)
			p.observe(held, now, 2*time.Second)
		}
	}
	watch(2, time.Hour) // the watcher was paused
	require.False(t, p.lost())
	watch(5, time.Second)
	require.False(t, p.lost())
	new(Journal).lose(p, errNoJetStream)
	watch(8, time.Second)
	require.False(t, p.lost())
	held.seq++
	watch(8, time.Second)
	require.False(t, p.lost())
	watch(1, time.Second)
	require.True(t, p.lost())
}

func TestWatchStopsAtLiveOwners(t *testing.T) {
	peers := make([]*peer, 1000)
	for i := range peers {
		peers[i] = &peer{last: message{header: header{base: 2, lease: time.Second}, seq: 5}, seen: time.Now(), moving: true}
	}
	require.Equal(t, minSpan, nextSpan(peers))
	for _, p := range peers[:20] {
		p.last.standIn = true
	}
	require.Equal(t, 20+watchers, nextSpan(peers))
	require.Equal(t, 2*minSpan, nextSpan(peers[:minSpan]))
}

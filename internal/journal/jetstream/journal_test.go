package jetstream

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	natsserver "github.com/nats-io/nats-server/v2/server"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/journal/internal/journaltest"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

func TestSuite(t *testing.T) {
	t.Parallel()
	journaltest.Run(t, func(t *testing.T) journaltest.Place {
		url, dir := newBroker(t).url, t.TempDir()
		js := admin(t, url)
		return journaltest.Place{
			Open: func(c journaltest.Terms) (journaltest.Journal, error) {
				opts := Options{Dir: dir, URL: url}
				opts.Node, opts.DefaultNode, opts.MaxOutcomes, opts.MaxKeys = c.Node, c.DefaultNode, c.Window.Outcomes, c.Window.Keys
				return Open(t.Context(), opts)
			},
			Size: func() int64 { return int64(streamOf(t, js, "n").CachedInfo().State.Bytes) },
		}
	})
}

func smallMessages(o *natsserver.Options) { o.MaxPayload = 1024 }

// Records and snapshots span messages here, so some crashes leave half of one.
func TestCrashAtEveryAppend(t *testing.T) {
	t.Parallel()
	url := newBroker(t, smallMessages).url
	js := admin(t, url)
	for step := 2; ; step++ {
		n := newNode(t, url, fmt.Sprint("n", step))
		n.limits.compact, n.opts.MaxOutcomes = 12_000, 2
		ctx, cancel := context.WithCancel(t.Context())
		f := n.fuseAt(step/2, step%2 == 1, cancel)
		var states []string
		var acknowledged int
		j, err := open(ctx, n.disk, n.opts, n.limits)
		if err == nil {
			context.AfterFunc(ctx, func() { kill(j) })
			origin := j.State().Origin()
			states = append(states, content(j.State(), origin))
			for _, r := range journaltest.Script(origin) {
				if r.Kind == record.End {
					j.Append(r)
				} else if force(j, r) == nil {
					acknowledged = len(states)
				}
				states = append(states, content(j.State(), origin))
			}
			if j.Close() == nil {
				acknowledged = len(states) - 1
			}
		}
		cancel()

		n.opts.NATS, n.disk = nil, crashfs.New()
		next := n.open()
		if err == nil {
			origin := j.State().Origin()
			got := content(next.State(), origin)
			require.True(t, next.State().Knows(origin), step)
			require.True(t, slices.Contains(states[acknowledged:], got), "step %d: recovered state %d, acknowledged %d", step, slices.Index(states, got), acknowledged)
			kill(next)
			next = n.open()
			require.True(t, got == content(next.State(), origin), "step %d: the state changed after recovery", step)
		}
		kill(next)
		if !f.blown() {
			require.Greater(t, next.header.base, uint64(20), "the script no longer reaches compaction")
			t.Logf("%d appends", step/2-1)
			return
		}
		require.NoError(t, js.DeleteStream(t.Context(), streamName(n.opts.Node)))
	}
}

func TestAmbiguousAppendIsStoredOnce(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	js := admin(t, url)
	for name, action := range map[string]testenv.Action{"lost reply": testenv.SwallowReply, "lost request": testenv.CutConnection, "late request": testenv.Hold} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link := testenv.Proxy(t, url)
			j := newNode(t, link.URL, name).open()
			r := decision(j.State().Origin(), 1)
			r.Label = "ambiguous"
			before := streamOf(t, js, name).CachedInfo().State.LastSeq
			trap := link.On(r.Label, action)
			require.NoError(t, force(j, r))
			trap.Wait(t)
			trap.Release()
			require.NoError(t, force(j, end(r)))
			kill(j)
			require.Equal(t, before+2, streamOf(t, js, name).CachedInfo().State.LastSeq)
			s := newNode(t, url, name).open().State()
			require.True(t, s.Committed(r.Txn))
			require.Empty(t, s.Unfinished())
		})
	}
}

func TestPausedOwnerCannotDecide(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	link := testenv.Proxy(t, url)
	old := newNode(t, link.URL, "n").open()
	origin := old.State().Origin()
	require.NoError(t, force(old, decision(origin, 1)))
	link.Freeze()
	late := make(chan error, 1)
	old.Force(decision(origin, 2), func(err error) { late <- err })

	j := newNode(t, url, "n").open()
	require.True(t, j.State().Knows(origin))
	link.Restore()
	require.ErrorIs(t, <-late, errFenced)
	require.ErrorIs(t, awaitFailure(t, old), errFenced)
	require.ErrorIs(t, force(old, decision(origin, 3)), errFenced)
	require.ErrorIs(t, old.Close(), errFenced)

	require.NoError(t, j.Close())
	unfinished := newNode(t, url, "n").open().State().Unfinished()
	require.Len(t, unfinished, 1)
	require.Equal(t, decision(origin, 1).Txn, unfinished[0].Txn)
}

func TestTwinIsRefused(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	j := newNode(t, url, "n").open()
	twin := newNode(t, url, "n")
	twin.limits.request = patience
	twin.refuses(`another live node is named "n"`)
	require.NoError(t, force(j, decision(j.State().Origin(), 1)))
}

func TestOutageFailsAForceButNotAnIdleHolder(t *testing.T) {
	t.Parallel()
	link := testenv.Proxy(t, newBroker(t).url)
	n := newNode(t, link.URL, "n").brief()
	n.limits.stall = 200 * time.Millisecond
	j := n.open()
	r := decision(j.State().Origin(), 1)
	link.Cut()
	j.Append(r)
	time.Sleep(2 * n.limits.stall)
	require.NoError(t, j.Err())
	require.ErrorContains(t, force(j, r), "has not stored a record in 200ms")
	require.Error(t, awaitFailure(t, j))
}

func TestCloseAndBacklogAreBounded(t *testing.T) {
	t.Parallel()
	link := testenv.Proxy(t, newBroker(t).url)
	var journals []*Journal
	for _, name := range []string{"idle", "unwritten", "flooded"} {
		n := newNode(t, link.URL, name)
		n.limits.closing, n.limits.backlog = 50*time.Millisecond, 5000
		journals = append(journals, n.open())
	}
	link.Cut()
	r := decision(journals[0].State().Origin(), 1)
	require.NoError(t, journals[0].Close())
	journals[1].Append(r)
	require.ErrorContains(t, journals[1].Close(), "closed with records unwritten")
	for range 100 {
		journals[2].Append(r)
	}
	require.ErrorContains(t, journals[2].Err(), "stalled")
}

func TestOpenWaitsForNATS(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	b.stop()
	n := newNode(t, b.url, "n")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := open(ctx, n.disk, n.opts, n.limits)
	require.ErrorIs(t, err, context.DeadlineExceeded)

	opened := make(chan error, 1)
	go func() {
		_, err := n.try()
		opened <- err
	}()
	time.Sleep(100 * time.Millisecond)
	b.start()
	require.NoError(t, <-opened)
}

func TestBadOptions(t *testing.T) {
	t.Parallel()
	newNode(t, "", "n").refuses("needs nats.url")
	_, err := newNode(t, "nats://user:se/cret@127.0.0.1:1", "n").try()
	require.ErrorContains(t, err, "percent-encode")
	require.NotContains(t, err.Error(), "cret")
	n := newNode(t, newBroker(t, func(o *natsserver.Options) { o.JetStream = false }).url, "n")
	n.limits.doubt = 0
	n.refuses("JetStream is not enabled")
	n.opts.Lease = time.Millisecond
	n.refuses("lease must be at least")
}

func TestHeartbeatsDoNotPileUp(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	js, n := admin(t, url), newNode(t, url, "n").brief()
	n.limits.compact = 4 * cost(nil)
	n.open()
	require.Eventually(t, func() bool {
		state := streamOf(t, js, "n").CachedInfo().State
		return state.LastSeq > 30 && state.Msgs < 10
	}, patience, poll)
}

func TestLostStream(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	js := admin(t, url)
	start := func(name string) (*node, *Journal) {
		n := newNode(t, url, name)
		n.limits.doubt = 20 * time.Millisecond
		return n, n.open()
	}
	fails := func(j *Journal, why string) {
		t.Helper()
		require.ErrorContains(t, force(j, decision(j.State().Origin(), 1)), why)
		require.Error(t, j.Close())
	}

	n, j := start("deleted")
	require.NoError(t, js.DeleteStream(t.Context(), streamName("deleted")))
	fails(j, "was deleted")
	n.refuses("had this stream, and it is missing")

	// The new stream ends at the very position that the old holder expects.
	n, j = start("replaced")
	require.NoError(t, js.DeleteStream(t.Context(), streamName("replaced")))
	_, other := start("replaced")
	require.NoError(t, j.stream.purge(t.Context(), 100))
	require.EqualValues(t, 4, streamOf(t, js, "replaced").CachedInfo().State.LastSeq)
	fails(j, "another was made in its place")
	n.refuses("another of the same name")
	kill(other)
	newNode(t, url, "replaced").open() // the stray purge took nothing

	// So does this one, which has even kept its subjects.
	n, j = start("set back")
	config := streamOf(t, js, "set back").CachedInfo().Config
	require.NoError(t, js.DeleteStream(t.Context(), config.Name))
	_, err := js.CreateStream(t.Context(), config)
	require.NoError(t, err)
	start("set back")
	fails(j, errFenced.Error())
	n.limits.request = patience
	n.refuses("another live node")

	n, j = start("emptied")
	require.NoError(t, streamOf(t, js, "emptied").Purge(t.Context()))
	kill(j)
	n.refuses("was emptied")

	n, j = start("beheaded")
	require.NoError(t, streamOf(t, js, "beheaded").Purge(t.Context(), natsjs.WithPurgeKeep(1)))
	kill(j)
	n.refuses("it is missing; keep the stream as it is")

	n, j = start("expiring")
	kill(j)
	config = streamOf(t, js, "expiring").CachedInfo().Config
	config.MaxAge = 24 * time.Hour
	_, err = js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
	n.refuses("lose records")
}

func TestClusterLosesItsLeaders(t *testing.T) {
	t.Parallel()
	brokers, url := newCluster(t)
	n := newNode(t, url, "n")
	n.limits.compact, n.limits.stall = 64<<10, patience
	j := n.open()
	require.Equal(t, 3, j.stream.handle.CachedInfo().Config.Replicas)
	require.Equal(t, []Finding{unknownSync}, Check(t.Context(), Options{Options: n.opts.Options, URL: url, Dir: t.TempDir()}))

	var acknowledged []string
	var finished atomic.Bool
	go func() {
		acknowledged, _ = journaltest.Commits(slowed{j}, 4, 1<<30)
		finished.Store(true)
	}()
	progress := func() {
		from := j.Stats().Syncs
		require.Eventually(t, func() bool { return j.Stats().Syncs > from+20 || j.Err() != nil }, patience, poll)
		require.NoError(t, j.Err())
	}
	for range 2 {
		progress()
		var leader int
		require.Eventually(t, func() bool {
			leader = slices.IndexFunc(brokers, func(b *broker) bool { return b.JetStreamIsStreamLeader("$G", streamName("n")) })
			return leader >= 0
		}, patience, poll)
		brokers[leader].stop()
		progress()
		brokers[leader].start()
	}
	kill(j)
	require.Eventually(t, finished.Load, patience, poll)

	s := newNode(t, url, "n").open().State()
	require.NotEmpty(t, acknowledged)
	for _, txn := range acknowledged {
		require.True(t, s.Committed(txn) || slices.ContainsFunc(s.Unfinished(), func(r record.Record) bool { return r.Txn == txn }), txn)
	}
}

// slowed keeps a load from using up the processor, or the window.
type slowed struct{ *Journal }

func (j slowed) Append(r record.Record) {
	j.Journal.Append(r)
	time.Sleep(poll)
}

func TestCheck(t *testing.T) {
	t.Parallel()
	check := func(opts Options, problem string, fatal bool) {
		t.Helper()
		findings := Check(t.Context(), opts)
		require.Contains(t, findings[0].Problem, problem)
		require.Equal(t, fatal, findings[0].Fatal)
		require.Equal(t, !fatal, slices.Contains(findings, unknownSync))
	}
	opts := Options{Dir: t.TempDir()}
	opts.Node = "n"
	check(opts, "needs nats.url", true)
	plain := newBroker(t, func(o *natsserver.Options) { o.JetStream = false })
	opts.URL = plain.url
	check(opts, "JetStream is not enabled", true)
	plain.stop()
	check(opts, "not connected", true)
	opts.URL = newBroker(t).url
	check(opts, "single server", false)
	j, err := Open(t.Context(), opts)
	require.NoError(t, err)
	check(opts, "has 1 of the 3 replicas", false)
	require.NoError(t, j.Close())
	require.NoError(t, admin(t, opts.URL).DeleteStream(t.Context(), streamName("n")))
	check(opts, "is missing", true)
}

// BenchmarkCommit forces a decision and appends its end, with every write synced.
func BenchmarkCommit(b *testing.B) {
	_, cluster := newCluster(b)
	for name, url := range map[string]string{"servers=1": newBroker(b, syncAlways).url, "servers=3": cluster} {
		b.Run(name, func(b *testing.B) {
			runs := 0
			journaltest.Benchmark(b, func(b *testing.B) journaltest.Journal {
				runs++
				return newNode(b, url, fmt.Sprint("n", runs)).open()
			})
		})
	}
}

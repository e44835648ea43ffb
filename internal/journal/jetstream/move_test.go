package jetstream

import (
	"context"
	"fmt"
	"os"
	"testing"

	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/journal/internal/journaltest"
	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

func (n *node) dir() local.Dir { return local.Dir{FS: n.disk, Path: dataDir} }

// withFiles gives the node a file journal that has all kinds of record.
func (n *node) withFiles() *record.State {
	s := record.NewState(n.opts.Node, txid.NewJournal(), record.Window{})
	s.Incarnate(txid.NewIncarnation())
	for _, r := range journaltest.Script(s.Origin()) {
		s.Apply(r)
	}
	lock, err := n.dir().Lock()
	require.NoError(n.t, err)
	require.NoError(n.t, n.dir().Replace(s))
	require.NoError(n.t, lock.Close())
	return s
}

// start opens the node's journal as one kind or the other, and returns its state.
func (n *node) start(ctx context.Context, replicated bool) (*record.State, error) {
	if replicated {
		j, err := open(ctx, n.disk, n.opts, n.limits)
		if err != nil {
			return nil, err
		}
		kill(j)
		return j.State(), nil
	}
	if err := moveToFiles(ctx, n.disk, n.opts, n.limits); err != nil {
		return nil, err
	}
	return n.dir().Load(record.Window{})
}

// A move in either direction is cut short at each I/O and around each append,
// and the node then starts with either kind of journal.
func TestCrashAtEveryStepOfAMove(t *testing.T) {
	t.Parallel()
	url := newBroker(t, smallMessages).url
	js := admin(t, url)
	// Each case has its own name: NATS can leave a deleted stream's messages to
	// the next of that name, if it is deleted twice in quick succession.
	cases := 0
	faults := map[string]func(n *node, step int, blow func()) (happened func() bool){
		"disk": func(n *node, step int, _ func()) func() bool {
			disk, at := n.disk, n.disk.Ops()+step
			disk.CrashAt(step)
			return func() bool { return disk.Ops() >= at }
		},
		"network": func(n *node, step int, blow func()) func() bool { return n.fuseAt((step+1)/2, step%2 == 0, blow).blown },
	}
	for name, arm := range faults {
		for _, there := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s,toJetStream=%t", name, there), func(t *testing.T) {
				for step, more := 1, true; more; step++ {
					for _, replicated := range []bool{true, false} {
						fate := fmt.Sprintf("step %d, then replicated=%t", step, replicated)
						cases++
						n := newNode(t, url, fmt.Sprint("n", cases))
						want := n.withFiles()
						origin := want.Origin()
						if !there {
							j, _ := inDoubt(n) // the files of before are now stale
							kill(j)
							want = j.State()
						}
						ctx, cancel := context.WithCancel(t.Context())
						happened := arm(n, step, cancel)
						_, err := n.start(ctx, there)
						cancel()
						more = happened()
						// The reply to the last request can outrun the fault, but the first never does.
						require.True(t, (more || err == nil) && (step > 1 || err != nil), "%s: %v", fate, err)

						n.opts.NATS, n.disk = nil, []*crashfs.FS{n.disk.PowerCut(), n.disk.Kill(), n.disk.Tear(uint64(step))}[step%3]
						got, err := n.start(t.Context(), replicated)
						require.NoError(t, err, fate)
						require.True(t, got.Knows(origin) && got.Knows(want.Origin()), fate)
						require.True(t, content(want, origin) == content(got, origin), fate)

						// There is one journal: the stream is not there for adoption beside the files.
						if s, err := (server{js, patience}).find(t.Context(), origin.Node); err == nil {
							last, err := s.last(t.Context())
							require.NoError(t, err)
							require.Equal(t, replicated, last.base > 0 && last.kind != kindMoved, fate)
							require.NoError(t, js.DeleteStream(t.Context(), streamName(n.opts.Node)))
						} else {
							require.False(t, replicated, "%s: %v", fate, err)
						}
					}
				}
			})
		}
	}
}

func TestMoveThereAndBackTwice(t *testing.T) {
	t.Parallel()
	opts := Options{Dir: t.TempDir(), URL: newBroker(t).url}
	opts.DefaultNode = "n"
	var origins []txid.Origin
	use := func(j journaltest.Journal, err error) {
		require.NoError(t, err)
		require.Len(t, j.State().Unfinished(), len(origins))
		for _, origin := range origins {
			require.True(t, j.State().Knows(origin))
		}
		origins = append(origins, j.State().Origin())
		require.NoError(t, force(j, decision(j.State().Origin(), 1)))
		require.NoError(t, j.Close())
		opts.DefaultNode = "another host"
	}
	for range 2 {
		use(journal.Open(opts.Dir, opts.Options))
		use(Open(t.Context(), opts))
		files, err := os.ReadDir(opts.Dir)
		require.NoError(t, err)
		require.Len(t, files, 2, "the lock and the marker")
		_, err = journal.Open(opts.Dir, opts.Options)
		require.ErrorContains(t, err, "on JetStream")
		require.ErrorContains(t, MoveToFiles(t.Context(), Options{Dir: opts.Dir}), "set nats.url")
		require.NoError(t, MoveToFiles(t.Context(), opts))
	}
	use(journal.Open(opts.Dir, opts.Options))
}

func TestTwoJournalsAreNeverMerged(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	n := newNode(t, url, "n")
	n.withFiles()
	staleCopy := newNode(t, url, "n")
	n.disk, staleCopy.disk = n.disk.Kill(), n.disk.Kill()
	kill(n.open())

	other := newNode(t, url, "n")
	other.withFiles()
	for _, wrong := range []*node{other, staleCopy} {
		wrong.refuses("neither may replace the other")
		marker, err := wrong.dir().Marker()
		require.NoError(t, err)
		require.Nil(t, marker, "the file journal must still run")
	}

	_, err := n.start(t.Context(), false)
	require.NoError(t, err)
	for _, wrong := range []*node{other, staleCopy, newNode(t, url, "n")} {
		wrong.refuses("was moved from this stream to files")
	}
	n.open()
}

func TestEmptyDiskDoesNotReplaceAReplicatedJournal(t *testing.T) {
	t.Parallel()
	url := newBroker(t).url
	startOnFiles := func(url, name string) error {
		n := newNode(t, url, name)
		n.limits.request = patience
		return moveToFiles(t.Context(), n.disk, n.opts, n.limits)
	}
	n := newNode(t, url, "n")
	j, _ := inDoubt(n)
	kill(j)
	require.ErrorContains(t, startOnFiles(url, "n"), `start it once with journal = "nats"`)
	require.NoError(t, startOnFiles(url, "another"))

	_, err := n.start(t.Context(), false)
	require.NoError(t, err)
	require.NoError(t, startOnFiles(url, "n"), "the stream no longer has it")

	plain := newBroker(t, func(o *natsserver.Options) { o.JetStream = false })
	require.NoError(t, startOnFiles(plain.url, "n"))
	plain.stop()
	require.NoError(t, startOnFiles(plain.url, "n"), "a file journal does not wait for NATS")
}

package journal

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/journal/internal/journaltest"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

const crashDir = "/data/journal"

var (
	tiny       = limits{segment: 1500, compact: 2000, backlog: 1 << 20}
	tinyWindow = Options{Node: "n", MaxOutcomes: 2}
)

// history is what a run gave its journal, and what the journal promised.
type history struct {
	origin txid.Origin
	// states has the state after each record. Recovery must give one of them.
	states []string
	// acknowledged is the index in states of the last force that succeeded.
	acknowledged int
	compacted    bool
}

var content, script = journaltest.Content, journaltest.Script

// run plays the script to its end, whatever fails.
func run(t *testing.T, fsys *crashfs.FS) (h history) {
	j, err := open(fsys, crashDir, tinyWindow, tiny)
	if err != nil {
		return h
	}
	h.origin = j.State().Origin()
	h.states = []string{content(j.State(), h.origin)}
	for i, r := range script(h.origin) {
		switch {
		case r.Kind == record.End:
			j.Append(r)
			time.Sleep(time.Duration(i%2) * 5 * time.Millisecond) // some are written alone
		case force(j, r) == nil:
			h.acknowledged = len(h.states)
		default:
			require.Error(t, j.Err())
			<-j.Failed()
		}
		h.states = append(h.states, content(j.State(), h.origin))
		synctest.Wait()
	}
	h.compacted = j.log.First() > 5000
	if j.Close() == nil {
		h.acknowledged = len(h.states) - 1
	}
	return h
}

// check recovers a journal, holds it against the history, and shows that what
// recovery found stays found after a power cut.
func (h history) check(t *testing.T, fsys *crashfs.FS, fate string) {
	j, err := open(fsys, crashDir, tinyWindow, tiny)
	require.NoError(t, err, fate)
	origin, got := j.State().Origin(), content(j.State(), h.origin)
	if h.states != nil {
		require.True(t, j.State().Knows(h.origin), fate)
		require.True(t, slices.Contains(h.states[h.acknowledged:], got),
			"%s: recovered state %d, acknowledged %d", fate, slices.Index(h.states, got), h.acknowledged)
	}
	fsys = fsys.PowerCut()
	require.Error(t, j.Close())

	j, err = open(fsys, crashDir, tinyWindow, tiny)
	require.NoError(t, err, fate)
	require.True(t, j.State().Knows(origin), fate)
	require.True(t, got == content(j.State(), h.origin), "%s: the state changed after recovery", fate)
	require.NoError(t, j.Close())
}

// atEveryIO runs the script once for each of its I/Os, with that one failing.
func atEveryIO(t *testing.T, fault error, after func(h history, fsys *crashfs.FS, n int)) {
	synctest.Test(t, func(t *testing.T) {
		for n := 1; ; n++ {
			fsys := crashfs.New()
			fsys.FailAt(n, fault)
			h := run(t, fsys)
			after(h, fsys, n)
			if fsys.Ops() < n {
				require.True(t, h.compacted, "the script no longer reaches compaction")
				t.Logf("%d I/Os", n-1)
				return
			}
		}
	})
}

func TestCrashAtEveryIO(t *testing.T) {
	atEveryIO(t, crashfs.ErrCrashed, func(h history, fsys *crashfs.FS, n int) {
		fate := fmt.Sprintf("crash at I/O %d", n)
		h.check(t, fsys.PowerCut(), fate+", power cut")
		for seed := uint64(2 * n); seed < uint64(2*n+2); seed++ {
			h.check(t, fsys.Tear(seed), fmt.Sprintf("%s, torn with seed %d", fate, seed))
		}
		h.check(t, fsys.Kill(), fate+", killed")
	})
}

func TestCrashAgainAtEveryIOOfRecovery(t *testing.T) {
	atEveryIO(t, crashfs.ErrCrashed, func(h history, fsys *crashfs.FS, n int) {
		for m := 1; ; m++ {
			seed := uint64(100*n + m)
			next := fsys.Kill()
			if (n+m)%2 == 0 {
				next = fsys.Tear(seed)
			}
			next.CrashAt(m)
			if j, err := open(next, crashDir, tinyWindow, tiny); err == nil {
				_ = j.Close() // the crash may come here
				return
			}
			require.GreaterOrEqual(t, next.Ops(), m, "recovery failed of itself, with seed %d", seed)
			h.check(t, next.Tear(seed), fmt.Sprintf("crash at I/O %d, then at %d, with seed %d", n, m, seed))
		}
	})
}

// A write fails half done, and a sync leaves its data readable but not durable.
func TestFullDiskOrFailedSyncAtEveryIO(t *testing.T) {
	atEveryIO(t, syscall.ENOSPC, func(h history, fsys *crashfs.FS, n int) {
		h.check(t, fsys.Kill(), fmt.Sprintf("I/O %d failed, restart", n))
		h.check(t, fsys.Tear(uint64(n)), fmt.Sprintf("I/O %d failed, torn with that seed", n))
	})
}

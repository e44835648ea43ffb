package journal

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/journal/internal/journaltest"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
	"github.com/tmd-project/tmd/internal/wal"
)

var force, decision, end = journaltest.Force, journaltest.Decision, journaltest.End

func mustOpen(t testing.TB, dir string, opts Options) *Journal {
	j, err := Open(dir, opts)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, j.Close()) })
	return j
}

func TestSuite(t *testing.T) {
	journaltest.Run(t, func(t *testing.T) journaltest.Place {
		dir := t.TempDir()
		return journaltest.Place{
			Open: func(c journaltest.Terms) (journaltest.Journal, error) {
				return Open(dir, Options{Node: c.Node, DefaultNode: c.DefaultNode, MaxOutcomes: c.Window.Outcomes, MaxKeys: c.Window.Keys})
			},
			Size: func() (size int64) {
				files, err := os.ReadDir(dir)
				require.NoError(t, err)
				for _, f := range files {
					if info, err := f.Info(); err == nil { // or else compaction has just removed it
						size += info.Size()
					}
				}
				return size
			},
		}
	})
}

func TestFilesAreTheOwnersAlone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	mustOpen(t, dir, Options{Node: "n"})
	paths, err := filepath.Glob(dir + "/*")
	require.NoError(t, err)
	for _, path := range append(paths, dir, filepath.Dir(dir)) {
		info, err := os.Stat(path)
		require.NoError(t, err)
		require.Zero(t, info.Mode().Perm()&0o077, path)
	}
}

func TestSecondProcessIsRefused(t *testing.T) {
	const variable = "TMD_TEST_LOCKED_JOURNAL"
	dir, child := os.LookupEnv(variable)
	if !child {
		dir = t.TempDir()
		mustOpen(t, dir, Options{Node: "n"})
	}
	_, err := Open(dir, Options{Node: "n"})
	require.ErrorContains(t, err, "in use by another process")
	if !child {
		cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^TestSecondProcessIsRefused$")
		cmd.Env = append(os.Environ(), variable+"="+dir, "GORACE=atexit_sleep_ms=0")
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Contains(t, string(out), "--- PASS")
	}
}

func TestDamageStopsTheStart(t *testing.T) {
	flip := func(path string) error {
		b, err := os.ReadFile(path)
		require.NoError(t, err)
		b[len(b)/2] ^= 1
		return os.WriteFile(path, b, 0o600)
	}
	paths, err := filepath.Glob("testdata/format1/*")
	require.NoError(t, err)
	require.Len(t, paths, 3)
	for _, path := range paths {
		for _, harm := range []func(string) error{os.Remove, flip, func(p string) error { return os.Truncate(p, 0) }} {
			dir := fixture(t)
			victim := filepath.Join(dir, filepath.Base(path))
			require.NoError(t, harm(victim))
			for range 2 {
				_, err := Open(dir, Options{Node: "alpha"})
				require.ErrorAs(t, err, new(*wal.CorruptError))
				require.ErrorContains(t, err, victim+" is damaged at offset")
			}
		}
	}

	other := t.TempDir()
	require.NoError(t, mustOpen(t, other, Options{Node: "alpha"}).Close())
	dir := fixture(t)
	require.NoError(t, os.Rename(filepath.Join(other, snapshotName), filepath.Join(dir, snapshotName)))
	_, err = Open(dir, Options{})
	require.ErrorContains(t, err, "different journals")
}

func fixture(t *testing.T) string {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/format1")))
	return dir
}

func TestFormat1(t *testing.T) {
	s := mustOpen(t, fixture(t), Options{}).State()
	origin := txid.Origin{Node: txid.Address("alpha"), Journal: "0ca2smvqok48", Incarnation: "c1il68ek8s"}
	id := func(stamp int64) txid.ID { return txid.ID{Issuer: origin, Stamp: stamp} }
	then := time.UnixMicro(1_700_000_000_000_000)
	require.Equal(t, "alpha", s.Node())
	require.True(t, s.Knows(origin))
	require.False(t, s.Covers(id(1)))
	require.True(t, s.Covers(id(2)))
	for stamp, want := range map[int64]bool{1: false, 2: true, 3: true, 4: false, 6: true} {
		require.Equal(t, want, s.Committed(id(stamp).String()), stamp)
	}
	txn, request, _ := s.Key(record.Digest{3}, then)
	require.Equal(t, id(3).String(), txn)
	require.Equal(t, record.Digest{4}, request)

	prepared, decided := decision(origin, 4), decision(origin, 5)
	prepared.Kind, prepared.Time, prepared.Label, prepared.Enlistment = record.Prepare, then, "label", origin.Qualifier(9)
	decided.Time, decided.Subordinates = then, []record.Subordinate{{Name: "beta", Enlistment: "e", Resources: []string{"r"}}}
	require.Equal(t, []record.Record{prepared, decided}, s.Unfinished())
	damage := []record.Damage{{Resource: "orders", Qualifier: "q", Ended: "rolled_back", Detail: "by hand"}}
	require.Equal(t, []record.Record{{Kind: record.Heuristic, Txn: id(2).String(), Time: then, Committed: true, Damage: damage}}, s.Reports())
}

func TestFailedSyncIsFinal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		j, err := open(fsys, crashDir, tinyWindow, tiny)
		require.NoError(t, err)
		r := decision(j.State().Origin(), 1)
		locked := func() error { return journaltest.ForceLocked(j, r) }
		require.NoError(t, locked())
		fsys.FailAt(2, syscall.EIO)
		require.ErrorIs(t, locked(), syscall.EIO)
		require.ErrorIs(t, locked(), syscall.EIO)
		require.ErrorIs(t, j.Close(), syscall.EIO)

		j, err = open(fsys, crashDir, tinyWindow, tiny)
		require.NoError(t, err)
		require.NoError(t, j.Close())
		require.ErrorIs(t, locked(), wal.ErrClosed)
	})
}

func TestStalledDiskFailsTheJournal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		j, err := open(fsys, crashDir, tinyWindow, limits{segment: 1 << 20, compact: 1 << 20, backlog: 5000})
		require.NoError(t, err)
		stall := make(chan struct{})
		fsys.Inject(func(crashfs.Op) error { <-stall; return nil })
		r := decision(j.State().Origin(), 1)
		done := make(chan error, 1)
		j.Force(r, func(err error) { done <- err })
		for range 100 {
			j.Append(r)
		}
		require.ErrorContains(t, <-done, "stalled")
		j.Append(end(r))
		require.True(t, j.State().Committed(r.Txn))
		close(stall)
		require.Error(t, j.Close())
	})
}

// BenchmarkCommit forces a decision and appends its end. The baseline is a bare
// append and fsync of as many bytes.
func BenchmarkCommit(b *testing.B) {
	b.Run("baseline", func(b *testing.B) {
		f, err := os.Create(filepath.Join(b.TempDir(), "file"))
		require.NoError(b, err)
		for b.Loop() {
			_, err := f.Write(make([]byte, 320))
			require.NoError(b, err)
			require.NoError(b, f.Sync())
		}
		require.NoError(b, f.Close())
	})
	journaltest.Benchmark(b, func(b *testing.B) journaltest.Journal { return mustOpen(b, b.TempDir(), Options{Node: "n"}) })
}

package wal

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

var small = Options{Kind: "tmd-test", Create: true, SegmentSize: 4096, BufferSize: 4096}

func mustOpen(t testing.TB, fsys vfs.FS, opts Options) *Log {
	l, err := Open(fsys, "/", opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func add(t testing.TB, l *Log, record string) LSN {
	lsn, err := l.Append([]byte(record))
	require.NoError(t, err)
	return lsn
}

func force(t testing.TB, l *Log, record string) LSN {
	lsn := add(t, l, record)
	require.NoError(t, l.Sync(lsn))
	return lsn
}

func all(t testing.TB, l *Log) (records []string) {
	require.NoError(t, l.Scan(l.First(), func(_ LSN, r []byte) error {
		records = append(records, string(r))
		return nil
	}))
	return records
}

func text(letter rune, n int) string { return string(bytes.Repeat([]byte{byte(letter)}, n)) }

// edit durably replaces a file's content, and returns what it was.
func edit(t testing.TB, fsys vfs.FS, path string, change func([]byte) []byte) []byte {
	f, err := fsys.Open(path, vfs.ReadWrite)
	require.NoError(t, err)
	size, err := f.Size()
	require.NoError(t, err)
	old := make([]byte, size)
	_, err = f.ReadAt(old, 0)
	require.NoError(t, err)
	require.NoError(t, f.Truncate(0))
	_, err = f.WriteAt(change(slices.Clone(old)), 0)
	require.NoError(t, err)
	require.NoError(t, f.Sync())
	return old
}

// hold blocks each I/O of one kind until the returned function is called.
func hold(fsys *crashfs.FS, kind string) func() {
	gate := make(chan struct{})
	fsys.Inject(func(op crashfs.Op) error {
		if op.Kind == kind {
			<-gate
		}
		return nil
	})
	return func() { close(gate) }
}

func TestReadScanAndTruncate(t *testing.T) {
	fsys := crashfs.New()
	l := mustOpen(t, fsys, small)
	want := map[LSN]string{}
	for i, size := range []int{0, 1, 5000, 5 << 20, 7, 3000, 3000, 9} {
		want[force(t, l, text('a'+rune(i), size))] = text('a'+rune(i), size)
	}
	lsns := slices.Sorted(maps.Keys(want))
	require.NoError(t, l.Close())
	l = mustOpen(t, fsys, small)
	for lsn, record := range want {
		got, err := l.Read(lsn)
		require.NoError(t, err)
		require.True(t, record == string(got), "record at %d", lsn)
	}
	_, err := l.Read(lsns[2] + 1)
	require.Error(t, err)
	_, err = l.Read(l.End())
	require.ErrorIs(t, err, ErrRange)
	_, err = l.Append(make([]byte, MaxRecord+1))
	require.ErrorContains(t, err, "limit")

	require.NoError(t, l.Truncate(lsns[5]))
	_, err = l.Read(lsns[3])
	require.ErrorIs(t, err, ErrRange)
	var got []LSN
	require.NoError(t, l.Scan(lsns[5], func(lsn LSN, _ []byte) error { got = append(got, lsn); return nil }))
	require.Equal(t, lsns[5:], got)
}

func TestUnwrittenRecordsAreReadableAndBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		l := mustOpen(t, fsys, small)
		force(t, l, "on disk")
		release := hold(fsys, "write")
		add(t, l, "being written")
		time.Sleep(2 * writeDelay)
		lsn := add(t, l, text('b', 5000))
		require.Equal(t, []string{"on disk", "being written", text('b', 5000)}, all(t, l))
		got, err := l.Read(lsn)
		require.NoError(t, err)
		require.Len(t, got, 5000)

		throttled := make(chan error, 1)
		go func() { throttled <- l.Throttle() }()
		synctest.Wait()
		require.Empty(t, throttled)
		release()
		require.NoError(t, <-throttled)
		require.Less(t, l.Durable(), lsn)
		require.EqualValues(t, 1, l.Stats().Syncs)
		require.Len(t, all(t, mustOpen(t, fsys.Kill(), small)), 3)
		require.Len(t, all(t, mustOpen(t, fsys.PowerCut(), small)), 1)
	})
}

func TestConcurrentForcesShareASync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		l := mustOpen(t, fsys, small)
		release := hold(fsys, "sync")
		results := make(chan error, 100)
		for range 100 {
			l.Notify(add(t, l, "r"), func(err error) { results <- err })
			synctest.Wait()
		}
		require.Empty(t, results)
		release()
		for range 100 {
			require.NoError(t, <-results)
		}
		require.EqualValues(t, 2, l.Stats().Syncs)
	})
}

func TestOnlyACrowdWaitsToShareSyncs(t *testing.T) {
	const syncTakes = time.Millisecond
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		l := mustOpen(t, fsys, Options{Kind: small.Kind, Create: true, Gather: true})
		fsys.Inject(func(op crashfs.Op) error {
			if op.Kind == "sync" {
				time.Sleep(syncTakes)
			}
			return nil
		})
		alone := func(forces int) time.Duration {
			began := time.Now()
			for range forces {
				force(t, l, "r")
			}
			return time.Since(began)
		}
		require.Equal(t, 100*syncTakes, alone(100))

		const forces, perSync = 3000, 3
		before := l.Stats().Syncs
		for range forces {
			l.Notify(add(t, l, "r"), func(error) {})
			time.Sleep(syncTakes / perSync)
		}
		require.InEpsilon(t, forces/perSync/3, l.Stats().Syncs-before, 0.1)

		alone(40)
		require.Equal(t, 100*syncTakes, alone(100))
	})
}

func TestWritersReadersAndTruncationTogether(t *testing.T) {
	l := mustOpen(t, crashfs.New(), small)
	var wg sync.WaitGroup
	for g := range 8 {
		wg.Go(func() {
			for i := range 100 {
				want := text('a'+rune(g), i*7)
				lsn, err := l.Append([]byte(want))
				got, readErr := l.Read(lsn)
				if err != nil || lsn >= l.First() && (readErr != nil || string(got) != want) {
					t.Errorf("record at %d: %v, %v, %q", lsn, err, readErr, got)
				}
				next := []func() error{l.Throttle, func() error { return l.Sync(lsn) }, func() error { return l.Truncate(lsn / 2) }}
				if err := next[i%3](); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	require.NoError(t, l.Close())
}

// A later sector outlives an earlier one. Its record must stay dropped, even
// when a new record of the same length brings the log right up to it.
func TestStaleRecordIsNotRevived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		l := mustOpen(t, fsys, small)
		add(t, l, text('a', 600))
		add(t, l, "stale")
		time.Sleep(2 * writeDelay)
		fsys = fsys.Kill()
		edit(t, fsys, "/"+segmentName(Start), func(b []byte) []byte { clear(b[headerSize:512]); return b })

		large := small
		large.SegmentSize = 600 // so that no zeros are written ahead
		l = mustOpen(t, fsys, large)
		require.Empty(t, all(t, l))
		require.EqualValues(t, 2*frameSize+605, l.Stats().Dropped)
		force(t, l, text('b', 600))
		require.Equal(t, []string{text('b', 600)}, all(t, mustOpen(t, fsys.PowerCut(), large)))
	})
}

func TestForceCoversUnforcedRecordsInEarlierSegments(t *testing.T) {
	fsys := crashfs.New()
	l := mustOpen(t, fsys, small)
	add(t, l, text('a', 5000))
	require.NoError(t, l.Throttle())
	force(t, l, "forced")
	require.Equal(t, []string{text('a', 5000), "forced"}, all(t, mustOpen(t, fsys.PowerCut(), small)))
}

func TestTornLastRecordIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		l := mustOpen(t, fsys, small)
		force(t, l, "kept")
		lsn := add(t, l, "torn")
		time.Sleep(2 * writeDelay)
		for cut := range frameSize + len("torn") {
			next := fsys.Kill()
			edit(t, next, "/"+segmentName(Start), func(b []byte) []byte { return b[:headerSize+int(lsn-Start)+cut] })
			require.Equal(t, []string{"kept"}, all(t, mustOpen(t, next, small)))
		}
	})
}

// With no Close, only the markers show that the records were synced.
func TestEveryFlippedByteIsDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		opts := small
		opts.SegmentSize = 150
		l := mustOpen(t, fsys, opts)
		for range 6 {
			force(t, l, "0123456789")
		}
		time.Sleep(2 * writeDelay)
		require.Len(t, l.segments, 2)
		for path, size := range map[string]int64{
			l.segments[0].path: l.segments[0].offset(l.segments[1].base),
			l.segments[1].path: l.segments[1].offset(l.End()),
			"/control":         headerSize + 2*frameSize + 16,
		} {
			for at := range size {
				next := fsys.Kill()
				edit(t, next, path, func(b []byte) []byte { b[at] ^= 0x10; return b })
				before := next.Ops()
				_, err := Open(next, "/", opts)
				var damage *CorruptError
				require.ErrorAs(t, err, &damage, "%s at %d", path, at)
				require.Equal(t, path, damage.Path)
				require.True(t, damage.Offset <= at && at < damage.Offset+headerSize, "%d reported as %v", at, err)
				require.Equal(t, before, next.Ops(), "a damaged log was changed")
			}
		}
	})
}

func TestMissingOrShortFileIsDamage(t *testing.T) {
	fsys := crashfs.New()
	_, err := Open(fsys, "/", Options{Kind: small.Kind})
	require.ErrorIs(t, err, fs.ErrNotExist)
	l := mustOpen(t, fsys, small)
	for range 3 {
		force(t, l, text('a', 5000))
	}
	require.NoError(t, l.Close())
	names, err := fsys.List("/")
	require.NoError(t, err)
	require.Greater(t, len(names), 3)
	for _, name := range names {
		gone, short := fsys.Kill(), fsys.Kill()
		require.NoError(t, gone.Remove("/"+name))
		edit(t, short, "/"+name, func(b []byte) []byte { return b[:headerSize] })
		for _, next := range []vfs.FS{gone, short} {
			_, err := Open(next, "/", small)
			require.ErrorAs(t, err, new(*CorruptError))
			require.ErrorContains(t, err, name)
		}
	}
}

func TestFailedSyncSticksAndRecoveryRewrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := crashfs.New()
		l := mustOpen(t, fsys, small)
		first := force(t, l, "first")
		fsys.FailAt(2, syscall.EIO)
		require.ErrorIs(t, l.Sync(add(t, l, text('a', 2000))), syscall.EIO)
		<-l.Failed()
		ops := fsys.Ops()
		require.NoError(t, l.Sync(first))
		require.ErrorIs(t, l.Sync(l.End()), syscall.EIO)
		_, err := l.Append(nil)
		require.ErrorIs(t, err, syscall.EIO)
		require.ErrorIs(t, l.Close(), syscall.EIO)
		require.Equal(t, ops, fsys.Ops())

		require.Len(t, all(t, mustOpen(t, fsys.PowerCut(), small)), 1)
		next := fsys.Kill()
		require.Len(t, all(t, mustOpen(t, next, small)), 2)
		require.Len(t, all(t, mustOpen(t, next.PowerCut(), small)), 2)
	})
}

func TestOtherFormatsAreRefused(t *testing.T) {
	fsys := crashfs.New()
	require.NoError(t, mustOpen(t, fsys, small).Close())
	_, err := Open(fsys, "/", Options{Kind: "tmd-else"})
	require.ErrorContains(t, err, `of kind "tmd-test"`)
	edit(t, fsys, "/control", func(b []byte) []byte {
		b[kindSize]++
		return append(le.AppendUint32(b[:headerSize-4], crc32.Checksum(b[:headerSize-4], castagnoli)), "anything"...)
	})
	_, err = Open(fsys, "/", small)
	require.ErrorContains(t, err, "has format 2 and this tmd reads format 1: run a newer tmd")
}

func TestFormat1ReadOnly(t *testing.T) {
	const dir = "testdata/format1"
	before, err := os.ReadFile(dir + "/control")
	require.NoError(t, err)
	l, err := Open(vfs.OS{}, dir, Options{Kind: small.Kind, ReadOnly: true})
	require.NoError(t, err)
	require.Equal(t, []string{"one", "", text('x', 100), "four"}, all(t, l))
	_, err = l.Append(nil)
	require.ErrorIs(t, err, ErrClosed)
	require.NoError(t, l.Close())
	after, err := os.ReadFile(dir + "/control")
	require.NoError(t, err)
	require.Equal(t, before, after)
}

// Whatever a segment holds, Open refuses it or gives a log that works.
func FuzzSegment(f *testing.F) {
	const id = 7
	record := appendFrame(nil, id, Start, typeRecord, []byte("one"))
	marked := appendMarker(slices.Clone(record), id, Start+LSN(len(record)), Start+LSN(len(record)))
	f.Add(record)
	f.Add(marked)
	f.Add(append([]byte{0}, marked[1:]...))
	f.Fuzz(func(t *testing.T, frames []byte) {
		fsys := crashfs.New()
		empty := &Log{fs: fsys, dir: "/", opts: small, id: id, durable: Start}
		require.NoError(t, empty.addSegment(Start))
		edit(t, fsys, "/"+segmentName(Start), func(b []byte) []byte { return append(b, frames...) })
		l, err := Open(fsys, "/", small)
		if err != nil {
			require.ErrorAs(t, err, new(*CorruptError))
			return
		}
		want := append(all(t, l), fmt.Sprint(len(frames)))
		force(t, l, want[len(want)-1])
		require.NoError(t, l.Close())
		require.Equal(t, want, all(t, mustOpen(t, fsys.PowerCut(), small)))
	})
}

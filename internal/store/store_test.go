package store

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
	"github.com/tmd-project/tmd/internal/wal"
)

func mustOpen(t testing.TB, fsys vfs.FS, dir string, opts Options) *DB {
	db, err := Open(fsys, dir, opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func key(i int) []byte { return fmt.Appendf(nil, "key-%08d", i) }

func fill(t testing.TB, txn *Txn, from, to, size int) *Txn {
	for i := from; i < to; i++ {
		require.NoError(t, txn.Put(key(i), bytes.Repeat([]byte{'a' + byte(i%26)}, size)))
	}
	return txn
}

func check(t testing.TB, db *DB) Report {
	report, err := db.Check(nil)
	require.NoError(t, err)
	return report
}

func logSize(db *DB) int64 { return int64(db.log.End() - db.log.First()) }

func TestATransactionLargerThanThePool(t *testing.T) {
	disk := crashfs.New()
	db := mustOpen(t, disk, dir, tiny)
	require.NoError(t, fill(t, db.Begin(), 0, 2, MaxValue).Commit())
	fill(t, db.Begin(), 0, 1500, 1000)
	require.NoError(t, db.checkpoint())

	db = mustOpen(t, disk.PowerCut(), dir, tiny)
	require.EqualValues(t, 2, check(t, db).Keys)
	value, _, err := db.Begin().Get(Latest, key(1))
	require.NoError(t, err)
	require.True(t, bytes.Equal(value, bytes.Repeat([]byte("b"), MaxValue)))

	require.ErrorIs(t, db.Begin().Put(key(0), make([]byte, MaxValue+1)), ErrLimit)
	require.ErrorIs(t, db.Begin().Put(make([]byte, MaxKey+1), nil), ErrLimit)
}

func TestUndoFollowsAKeyThatOthersHaveMoved(t *testing.T) {
	db := mustOpen(t, crashfs.New(), dir, tiny)
	loser := fill(t, db.Begin(), 500, 501, 10)
	require.NoError(t, fill(t, fill(t, db.Begin(), 0, 500, 500), 501, 1000, 500).Commit())
	require.NoError(t, loser.Rollback())
	_, found, err := db.Begin().Get(Latest, key(500))
	require.NoError(t, err)
	require.False(t, found)
	require.EqualValues(t, 999, check(t, db).Keys)
}

func TestFreedPagesAreReused(t *testing.T) {
	db := mustOpen(t, crashfs.New(), dir, tiny)
	var pages int64
	for round := range 3 {
		from := round * 10_000
		require.NoError(t, fill(t, fill(t, db.Begin(), from, from+500, 900), from+500, from+510, 50_000).Commit())
		txn := db.Begin()
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(510) {
			require.NoError(t, txn.Delete(key(from+i)))
		}
		require.NoError(t, txn.Commit())
		report := check(t, db)
		if round == 0 {
			pages = report.Pages
		}
		require.Equal(t, Report{Pages: pages, FreePages: pages - 2, Height: 1}, report)
	}
}

func TestATransactionInDoubtDoesNotKeepTheLog(t *testing.T) {
	disk := crashfs.New()
	db := mustOpen(t, disk, dir, tiny)
	require.NoError(t, fill(t, db.Begin(), 0, 1, 3).Commit())
	require.NoError(t, fill(t, db.Begin(), 0, 2, 5).Prepare("in doubt", []byte("locks")))
	for range 40 {
		require.NoError(t, fill(t, db.Begin(), 2, 3, 50_000).Commit())
		require.NoError(t, db.checkpoint())
	}
	require.Greater(t, int64(db.log.End()), 40*tiny.CheckpointSize)
	require.Less(t, logSize(db), 5*tiny.CheckpointSize)

	db = mustOpen(t, disk.PowerCut(), dir, tiny)
	require.Len(t, db.Prepared(), 1)
	value, _, err := db.Begin().Get(Committed, key(0))
	require.NoError(t, err)
	require.Equal(t, "aaa", string(value))
	require.NoError(t, db.Prepared()[0].Rollback())
	require.EqualValues(t, 2, check(t, db).Keys)
}

func TestDamageIsNamed(t *testing.T) {
	rewrite := func(id pageID, resum bool, change func(page)) func(*crashfs.FS, *DB) error {
		return func(disk *crashfs.FS, db *DB) error {
			file, err := disk.Open(dir+"/pages", vfs.ReadWrite)
			require.NoError(t, err)
			p := make(page, pageSize)
			_, err = file.ReadAt(p, int64(id)*pageSize)
			require.NoError(t, err)
			if change(p); resum {
				le.PutUint32(p, p.checksum(db.log.ID(), id))
			}
			_, err = file.WriteAt(p, int64(id)*pageSize)
			return err
		}
	}
	remove := func(name string) func(*crashfs.FS, *DB) error {
		return func(disk *crashfs.FS, _ *DB) error { return disk.Remove(dir + "/" + name) }
	}
	for want, damage := range map[string]func(*crashfs.FS, *DB) error{
		"pages is damaged at offset 8192: the page fails its checksum": rewrite(1, false, func(p page) { p[5000] ^= 1 }),
		"out of order":          rewrite(1, true, func(p page) { p.cell(0).key()[0] = 'z' }),
		"out of bounds":         rewrite(1, true, func(p page) { le.PutUint16(p[headerSize:], 8190) }),
		"two links":             rewrite(0, true, func(p page) { p.setID(atLink, 1) }),
		"nothing leads":         rewrite(0, true, func(p page) { p.setID(atPages, p.id(atPages)+1) }),
		"newer than the log":    rewrite(1, true, func(p page) { p.setLSN(1 << 40) }),
		"checkpoint is damaged": remove(masterName),
		"a file is missing":     remove(dataName),
	} {
		disk := crashfs.New()
		db := mustOpen(t, disk, dir, tiny)
		require.NoError(t, fill(t, db.Begin(), 0, 50, 500).Commit())
		require.NoError(t, db.Close())
		require.NoError(t, damage(disk, db))
		db, err := Open(disk, dir, tiny)
		if err == nil {
			_, err = db.Check(nil)
			require.NoError(t, db.Close())
		}
		var corrupt *wal.CorruptError
		require.ErrorAs(t, err, &corrupt, want)
		require.ErrorContains(t, err, want)
	}
}

func TestOpenRefusals(t *testing.T) {
	disk := crashfs.New()
	_, err := Open(disk, dir, Options{MustExist: true})
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = Open(disk, dir, Options{PoolSize: 1})
	require.ErrorContains(t, err, "256 KiB")
	db := mustOpen(t, disk, dir, tiny)
	_, err = Open(disk, dir, tiny)
	require.ErrorIs(t, err, ErrInUse)
	require.NoError(t, db.Close())
	require.ErrorIs(t, db.Begin().Put(key(0), nil), ErrFailed)
}

func TestASlowBackupDoesNotKeepTheLog(t *testing.T) {
	db := mustOpen(t, crashfs.New(), dir, Options{})
	db.maxBackupLog = 64 << 10
	write := func() {
		txn := db.Begin()
		require.NoError(t, txn.Put(key(0), make([]byte, 100<<10)))
		require.NoError(t, txn.Commit())
	}
	write()
	_, err := db.Backup(t.Context(), writerFunc(func(p []byte) (int, error) {
		write()
		require.NoError(t, db.checkpoint())
		require.Equal(t, db.log.End(), db.oldestNeeded())
		return len(p), nil
	}))
	require.ErrorIs(t, err, ErrLimit)
	require.ErrorContains(t, err, "log were written during the backup")
}

// Transfers, rollbacks, checkpoints and readers run side by side on a tiny pool.
func TestABackupUnderLoadIsOneMoment(t *testing.T) {
	const accounts, workers = 400, 4
	db := mustOpen(t, crashfs.New(), dir, Options{PoolSize: MinPoolSize, CheckpointSize: 256 << 10})
	balance := func(n int) []byte { return fmt.Appendf(nil, "%-1000d", n) }
	amount := func(value []byte) int {
		n, _ := strconv.Atoi(strings.TrimSpace(string(value))) // an account with 0 is deleted
		return n
	}
	txn := db.Begin()
	for i := range accounts {
		require.NoError(t, txn.Put(key(i), balance(1)))
	}
	require.NoError(t, txn.Commit())

	add := func(txn *Txn, account, delta int) error {
		value, _, err := txn.Get(Latest, key(account))
		if n := amount(value) + delta; n != 0 {
			return errors.Join(err, txn.Put(key(account), balance(n)))
		}
		return errors.Join(err, txn.Delete(key(account)))
	}
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	progress := make(chan struct{})
	for w := range workers {
		running.Go(func() {
			// Each worker has accounts of its own, in place of locks.
			for rng := rand.New(rand.NewPCG(uint64(w), 0)); ctx.Err() == nil; {
				txn := db.Begin()
				end := []func() error{txn.Commit, txn.Commit, txn.Rollback}[rng.IntN(3)]
				from, to := rng.IntN(accounts/workers)*workers+w, rng.IntN(accounts/workers)*workers+w
				if err := errors.Join(add(txn, from, -1), add(txn, to, 1), end()); err != nil {
					t.Error(err)
				}
				select {
				case progress <- struct{}{}:
				default:
				}
			}
		})
	}
	for range 3 {
		var backup bytes.Buffer
		_, err := db.Backup(ctx, writerFunc(func(p []byte) (int, error) {
			for range 30 {
				<-progress
			}
			return backup.Write(p)
		}))
		require.NoError(t, err)
		disk := crashfs.New()
		keys, err := Restore(disk, dir, &backup)
		require.NoError(t, err)
		restored := mustOpen(t, disk.PowerCut(), dir, tiny)
		require.Equal(t, keys, check(t, restored).Keys)
		total := 0
		require.NoError(t, restored.Begin().Scan(Latest, nil, nil, func(_, value []byte) bool { total += amount(value); return true }))
		require.Equal(t, accounts, total)
		require.Equal(t, db.Identity(), restored.Identity())
		require.NotEqual(t, db.Epoch(), restored.Epoch())
		check(t, db)
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestRestore(t *testing.T) {
	source := crashfs.New()
	db := mustOpen(t, source, dir, tiny)
	require.NoError(t, fill(t, db.Begin(), 0, 3, 4).Commit())
	var buffer bytes.Buffer
	_, err := db.Backup(t.Context(), &buffer)
	require.NoError(t, errors.Join(err, db.Close()))
	backup := buffer.Bytes()

	_, err = Restore(source, dir, bytes.NewReader(backup))
	require.ErrorIs(t, err, fs.ErrExist)
	for i := range backup {
		flipped := bytes.Clone(backup)
		flipped[i] ^= 4
		for _, bad := range [][]byte{backup[:i], flipped, append(bytes.Clone(backup), backup[i])} {
			_, err := VerifyBackup(bytes.NewReader(bad))
			require.ErrorContains(t, err, "backup", i)
		}
	}

	for at, done := 1, false; !done; at++ {
		disk := crashfs.New()
		disk.CrashAt(at)
		_, err := Restore(disk, dir, bytes.NewReader(backup))
		done, disk = err == nil, disk.Tear(uint64(at))
		db, err := Open(disk, dir, Options{MustExist: true})
		if err != nil {
			require.False(t, done)
			_, err = Restore(disk, dir, bytes.NewReader(backup))
			require.NoError(t, err, at)
			db = mustOpen(t, disk, dir, tiny)
		}
		require.EqualValues(t, 3, check(t, db).Keys, at)
		require.NoError(t, db.Close())
	}
}

var writeFixture = flag.String("write-fixture", "", "write a fixture of the current format to this new directory")

// The fixture is a store that was killed with every kind of record to recover.
func TestFormat1(t *testing.T) {
	if *writeFixture != "" {
		work := t.TempDir()
		db := mustOpen(t, vfs.OS{}, work, Options{PoolSize: MinPoolSize, CheckpointSize: 32 << 10, manual: true})
		require.NoError(t, fill(t, fill(t, db.Begin(), 0, 20, 600), 20, 21, 9000).Commit())
		require.NoError(t, fill(t, db.Begin(), 0, 1, 1).Prepare("carried", []byte("locks")))
		require.NoError(t, fill(t, db.Begin(), 21, 23, 20_000).Rollback())
		require.NoError(t, db.checkpoint())
		fill(t, db.Begin(), 1, 2, 2)
		require.NoError(t, fill(t, db.Begin(), 2, 3, 3).Rollback())
		require.NoError(t, fill(t, db.Begin(), 21, 22, 4).Commit())
		var backup bytes.Buffer
		_, err := db.Backup(t.Context(), &backup)
		require.NoError(t, errors.Join(err, os.CopyFS(*writeFixture+"/store", os.DirFS(work)), os.WriteFile(*writeFixture+"/backup", backup.Bytes(), 0o644)))
	}

	want := map[string]string{string(key(20)): strings.Repeat("u", 9000), string(key(21)): "vvvv"}
	for i := range 20 {
		want[string(key(i))] = strings.Repeat(string(rune('a'+i)), 600)
	}
	copied, restored := t.TempDir(), t.TempDir()
	require.NoError(t, os.CopyFS(copied, os.DirFS("testdata/format1/store")))
	backup, err := os.ReadFile("testdata/format1/backup")
	require.NoError(t, err)
	_, err = Restore(vfs.OS{}, restored, bytes.NewReader(backup))
	require.NoError(t, err)
	for _, dir := range []string{restored, copied} {
		db := mustOpen(t, vfs.OS{}, dir, Options{MustExist: true})
		if dir == copied {
			require.Len(t, db.Prepared(), 1)
			prepared := db.Prepared()[0]
			require.Equal(t, "carried locks", prepared.Name()+" "+string(prepared.Locks()))
			require.NoError(t, prepared.Rollback())
		}
		check(t, db)
		got, err := contents(t, db.Begin(), Latest, nil, nil)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add((&record{kind: kindUpdate, key: key(1), changes: []change{{1, 2, appendRuns(nil, blankPage, bytes.Repeat([]byte{0, 1}, pageSize/2))[:9]}}}).encode(nil))
	f.Fuzz(func(t *testing.T, entry []byte) {
		r, err := decodeRecord(entry)
		if err != nil {
			return
		}
		again, err := decodeRecord(r.encode(nil))
		require.NoError(t, err)
		require.Equal(t, r, again)
		for _, c := range r.changes {
			_ = c.apply(make(page, pageSize)) // it may refuse, and must not panic
		}
	})
}

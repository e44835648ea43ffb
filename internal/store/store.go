// Package store is the page store's engine: one ordered key space in a B+tree,
// behind a buffer pool, with write-ahead logging and recovery after ARIES.
// docs/formats.md has the byte layouts.
//
// It takes no transaction locks. Whoever writes a key must hold it exclusively
// from before the write until Commit or Rollback has returned.
//
// # Invariants
//
//   - A put or delete is one log record, with every page that it splits, merges,
//     takes or frees. So a crash never leaves half of a change to the tree.
//   - Redo is physical, by page. Undo is logical, by key, so it is right wherever
//     other transactions have moved the key since.
//   - The record that makes a clean page dirty holds the whole page. Redo starts
//     from that, and so never needs a page on disk that a crash may have torn.
//   - A page is written only after the log is durable up to its LSN. It may hold
//     uncommitted data (steal), and a commit does not write it (no-force).
//   - The first failed write or sync stops the store, until it is opened again.
//
// # Locking
//
// DB.latch guards the tree and the transactions: shared to read, exclusive for
// one put or delete. It is not held while a commit waits for the disk, but is
// while a page is read in. DB.checkpointing comes before it, pool.mu after.
package store

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/google/btree"
	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

// The limits on keys, values and the pool, in bytes.
const (
	MaxKey      = 1280
	MaxValue    = 1 << 20
	MinPoolSize = 32 * pageSize
)

const (
	fileKind = "tmd-page"

	dataName      = "pages"
	masterName    = "checkpoint"
	lockName      = "lock"
	restoringName = "restoring"
)

var (
	// ErrLimit is wrapped by a refusal that names a limit. Rollback still works.
	ErrLimit = errors.New("past a limit")
	// ErrInUse says that another process has the store open.
	ErrInUse = errors.New("in use by another process")
	// ErrFailed is wrapped by every error after a failed write or sync, or Close.
	ErrFailed = errors.New("the page store has stopped")
)

// Options are the terms on which a store is opened.
type Options struct {
	// PoolSize is the buffer pool's size in bytes. The default is 64 MiB.
	PoolSize int64
	// CheckpointSize is how many bytes of log lie between checkpoints, and so
	// bounds the work of a restart. The default is 128 MiB.
	CheckpointSize int64
	// MustExist makes Open fail with fs.ErrNotExist rather than create a store.
	MustExist bool
	Logger    hclog.Logger

	// manual leaves checkpoints to a test, so that its I/O can be repeated.
	manual bool
}

// DB is an open store. It is safe for concurrent use.
type DB struct {
	fs              vfs.FS
	dir             string
	opts            Options
	identity, epoch string
	lock            io.Closer
	log             *wal.Log
	pool            *pool
	recovered       []*Txn
	close           func() error

	checkpointing sync.Mutex
	due           chan struct{} // asks for a checkpoint
	closing       chan struct{}
	checkpointer  sync.WaitGroup

	latch  sync.RWMutex
	closed bool
	root   pageID
	edit   edit
	// txns has those that have written, until their versions are gone.
	txns   map[uint64]*Txn
	lastID uint64
	// versions has the committed value of each key with an uncommitted write.
	versions     *btree.BTreeG[*version]
	versionBytes int64
	snapshots    []*snapshot
	maxBackupLog int64
	// checkpointAt is the end of the log when the last checkpoint began.
	checkpointAt wal.LSN
}

// Open opens the store in dir, or creates one, and recovers it.
func Open(fsys vfs.FS, dir string, opts Options) (*DB, error) {
	lock, names, err := claim(fsys, dir, opts.MustExist)
	if err != nil {
		return nil, describe(dir, err)
	}
	if slices.Contains(names, restoringName) {
		return nil, describe(dir, errors.Join(errors.New("a restore was interrupted: run it again"), lock.Close()))
	}
	db, err := open(fsys, dir, opts, newName())
	if err != nil {
		return nil, describe(dir, errors.Join(err, lock.Close()))
	}
	db.lock = lock
	return db, nil
}

func describe(dir string, err error) error { return fmt.Errorf("page store %s: %w", dir, err) }

func newName() string { return strings.ToLower(rand.Text()) }

// claim locks a store's directory, and lists it.
func claim(fsys vfs.FS, dir string, mustExist bool) (lock io.Closer, names []string, err error) {
	if mustExist {
		_, err = fsys.List(dir)
	} else {
		err = vfs.MkdirAll(fsys, dir)
	}
	if err == nil {
		lock, err = fsys.Lock(filepath.Join(dir, lockName))
	}
	if errors.Is(err, vfs.ErrLocked) {
		err = ErrInUse
	}
	if err != nil {
		return nil, nil, err
	}
	if names, err = fsys.List(dir); err != nil {
		return nil, nil, errors.Join(err, lock.Close())
	}
	return lock, names, nil
}

// open is Open in a directory that has been claimed. A new store gets the identity.
func open(fsys vfs.FS, dir string, opts Options, identity string) (*DB, error) {
	opts.PoolSize = cmp.Or(opts.PoolSize, 64<<20)
	opts.CheckpointSize = cmp.Or(opts.CheckpointSize, 128<<20)
	opts.Logger = cmp.Or(opts.Logger, hclog.NewNullLogger())
	if opts.PoolSize < MinPoolSize || opts.CheckpointSize < 0 {
		return nil, fmt.Errorf("the pool needs at least %d KiB, and the checkpoint size cannot be negative", MinPoolSize>>10)
	}
	db := &DB{
		fs: fsys, dir: dir, opts: opts,
		due: make(chan struct{}, 1), closing: make(chan struct{}),
		txns: map[uint64]*Txn{}, versions: newVersions(), maxBackupLog: maxBackupLog,
	}
	db.edit = edit{db: db, pages: map[pageID]*editedPage{}}

	master, err := db.readMaster()
	switch {
	case err == nil:
		err = db.recover(master)
	case errors.Is(err, fs.ErrNotExist):
		err = db.create(identity)
	}
	if err != nil {
		_ = db.closeFiles() // it could only repeat err
		return nil, err
	}
	db.close = sync.OnceValue(db.shutDown)
	if !opts.manual {
		db.checkpointer.Go(db.checkpointWhenDue)
	}
	return db, nil
}

func (db *DB) path(name string) string { return filepath.Join(db.dir, name) }

func (db *DB) openLog(create bool) (err error) {
	segment := min(16<<20, max(db.opts.CheckpointSize/4, pageSize))
	db.log, err = wal.Open(db.fs, db.dir, wal.Options{Kind: fileKind, Create: create, SegmentSize: segment})
	return err
}

func (db *DB) openPages(mode vfs.Mode) error {
	file, err := db.fs.Open(db.path(dataName), mode)
	if err == nil {
		db.pool = newPool(file, db.path(dataName), db.log, int(db.opts.PoolSize/pageSize))
	}
	return err
}

// create makes a store. The master record comes before any page or update, so
// without one, either of those is a sign of damage.
func (db *DB) create(identity string) error {
	missing := &wal.CorruptError{Path: db.path(masterName), Reason: "the file is missing"}
	if file, err := db.fs.Open(db.path(dataName), vfs.ReadOnly); err == nil {
		size, err := file.Size()
		if err = errors.Join(err, file.Close()); err != nil || size > 0 {
			return cmp.Or(err, error(missing))
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if db.opts.MustExist {
		return fs.ErrNotExist
	}
	if err := db.openLog(true); err != nil {
		return err
	}
	err := db.scanLog(db.log.First(), func(_ wal.LSN, r *record) error {
		if r.kind == kindUpdate {
			return missing
		}
		return nil
	})
	if err == nil {
		err = db.openPages(vfs.Create)
	}
	if err == nil {
		err = db.fs.SyncDir(db.dir)
	}
	if err != nil {
		return err
	}
	db.identity, db.epoch = identity, newName()
	db.edit.format()
	if _, err := db.edit.commit(&record{kind: kindFormat}); err != nil {
		return err
	}
	if err := db.writeCheckpoint(); err != nil {
		return err
	}
	return db.checkpoint()
}

// Identity is random, and stays the same through backup and restore.
func (db *DB) Identity() string { return db.identity }

// Epoch is random, and changes when the store is restored from a backup.
func (db *DB) Epoch() string { return db.epoch }

// Prepared returns the prepared transactions that Open found.
func (db *DB) Prepared() []*Txn { return db.recovered }

// usable returns nil unless the store has stopped. The caller holds the latch.
func (db *DB) usable() error {
	if db.closed {
		return fmt.Errorf("%w: it is closed", ErrFailed)
	}
	return db.Err()
}

// Err returns the failure that has stopped the store, if any. It takes no lock.
func (db *DB) Err() error {
	select {
	case <-db.log.Failed():
		return stopped(db.log.Err())
	default:
		return nil
	}
}

// fail stops the store, after an error that leaves memory and disk at odds.
func (db *DB) fail(err error) error {
	if errors.Is(err, ErrFailed) {
		return err
	}
	return stopped(db.log.Fail(err))
}

func stopped(cause error) error { return fmt.Errorf("%w until it is restarted: %w", ErrFailed, cause) }

// Close takes a checkpoint and closes the files. The next Open undoes active
// transactions, and keeps prepared ones.
func (db *DB) Close() error { return db.close() }

func (db *DB) shutDown() error {
	close(db.closing)
	db.checkpointer.Wait()
	db.latch.Lock()
	err := db.usable()
	db.closed = true
	db.latch.Unlock()
	if err == nil {
		err = db.checkpoint()
	}
	err = cmp.Or(err, db.closeFiles())
	if db.lock != nil {
		err = cmp.Or(err, db.lock.Close())
	}
	return err
}

func (db *DB) closeFiles() (err error) {
	if db.log != nil {
		err = db.log.Close()
	}
	if db.pool != nil {
		err = errors.Join(err, db.pool.file.Close())
	}
	return err
}

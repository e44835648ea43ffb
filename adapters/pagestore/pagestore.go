// Package pagestore is the adapter for the built-in page store: named tables of
// ordered keys, in files of the node's own.
//
// The engine below it keeps one key space and takes no locks. Here a table's key
// becomes one byte for the length of the table's name, the name and the key, and
// branches are kept apart by strict two-phase locking. A write locks its key at
// every isolation level, and reads do this:
//
//	serializable      get locks its key, and scan its table
//	repeatable read   get and scan lock the keys that they return
//	read committed    no locks: the last committed value
//	read uncommitted  no locks: the latest value
//
// Locks are released only once the engine has ended the transaction. They are
// stored with a prepared branch, and granted again before Open returns.
//
// A receipt's Server is the store's identity, which a backup carries. Its
// Evidence is the epoch, which changes when a backup is restored.
package pagestore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/xa"
)

const (
	poolSetting       = "buffer_pool_size"
	checkpointSetting = "checkpoint_size"

	minCheckpointSize = 64 << 10
	maxSize           = 1 << 40
)

// Adapter returns the adapter for resources of type "pagestore".
func Adapter() xa.Adapter {
	return xa.Adapter{
		Type:     "pagestore",
		Settings: []string{poolSetting, checkpointSetting},
		Open: func(_ context.Context, cfg xa.Config) (xa.Resource, error) {
			r, err := open(vfs.OS{}, cfg)
			if err != nil {
				return nil, err
			}
			return r, nil
		},
	}
}

type resource struct {
	db    *store.DB
	locks *lock.Manager
	// tasks counts the engine's calls that may outlast the call that began them.
	tasks sync.WaitGroup

	mu     sync.Mutex
	closed bool
	// prepared keeps a branch until its end is durable.
	prepared map[xa.XID]*prepared
}

func open(fsys vfs.FS, cfg xa.Config) (*resource, error) {
	opts, err := engineOptions(cfg)
	if err != nil {
		return nil, err
	}
	db, err := store.Open(fsys, cfg.Dir, opts)
	if err != nil {
		return nil, err
	}
	r := &resource{db: db, locks: lock.NewManager(), prepared: map[xa.XID]*prepared{}}
	for _, txn := range db.Prepared() {
		if err := r.restore(txn); err != nil {
			return nil, errors.Join(fmt.Errorf("page store %s: prepared branch %q: %w", cfg.Dir, txn.Name(), err), db.Close())
		}
	}
	return r, nil
}

func engineOptions(cfg xa.Config) (opts store.Options, err error) {
	if cfg.URL != "" {
		return opts, errors.New("a page store takes no url: its files are in the node's data directory")
	}
	if cfg.MaxConnections != 0 {
		return opts, errors.New("a page store takes no max_connections: it runs inside the daemon")
	}
	if cfg.Dir == "" {
		return opts, errors.New("a page store needs a directory for its files")
	}
	opts.Logger = cfg.Logger
	if opts.PoolSize, err = sizeSetting(cfg, poolSetting, store.MinPoolSize); err != nil {
		return opts, err
	}
	opts.CheckpointSize, err = sizeSetting(cfg, checkpointSetting, minCheckpointSize)
	return opts, err
}

// sizeSetting returns 0, the engine's default, for a setting that is not given.
func sizeSetting(cfg xa.Config, name string, least uint64) (int64, error) {
	text, given := cfg.Settings[name]
	if !given {
		return 0, nil
	}
	size, err := humanize.ParseBytes(text)
	if err != nil || size < least || size > maxSize {
		return 0, fmt.Errorf(`%s is %.40q, and must be a size such as "64MiB", from %s to %s`,
			name, text, humanize.IBytes(least), humanize.IBytes(maxSize))
	}
	return int64(size), nil
}

// Backup writes the data that was committed when it began, and returns the number of keys.
func (r *resource) Backup(ctx context.Context, w io.Writer) (int64, error) {
	return r.db.Backup(ctx, w)
}

// Size returns the bytes in use, which is a rough guide to a backup's size.
func (r *resource) Size() int64 { return r.db.Size() }

func (r *resource) Close() error {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	r.locks.Close()
	r.tasks.Wait()
	return r.db.Close()
}

package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

const (
	fileKind     = "tmd-jrnl"
	snapshotName = "snapshot"
	lockName     = "lock"
)

// limits are sizes in bytes.
type limits struct {
	segment int64
	// compact is the least growth of the log between two snapshots.
	compact int64
	// backlog is how much may wait for a stalled disk before the journal fails.
	backlog int
}

var defaultLimits = limits{segment: 2 << 20, compact: 4 << 20, backlog: 256 << 20}

func open(fsys vfs.FS, dir string, opts Options, limits limits) (*Journal, error) {
	if dir == "" {
		return nil, errors.New("journal: no directory is given")
	}
	j := &Journal{fs: fsys, dir: dir, limits: limits, logger: opts.Logger}
	if j.logger == nil {
		j.logger = hclog.NewNullLogger()
	}
	if opts.Window < 0 || opts.MaxOutcomes < 0 || opts.MaxKeys < 0 {
		return nil, j.describe(errors.New("the window and its limits on outcomes and keys cannot be negative"))
	}
	err := vfs.MkdirAll(fsys, dir)
	if err == nil {
		j.lock, err = fsys.Lock(filepath.Join(dir, lockName))
	}
	if errors.Is(err, vfs.ErrLocked) {
		return nil, fmt.Errorf("journal %s is in use by another process: stop that one, or give this node a data directory of its own", dir)
	} else if err != nil {
		return nil, j.describe(err)
	}

	if err = j.recover(opts); err == nil {
		err = j.incarnate()
	}
	if err != nil {
		if j.log != nil {
			_ = j.log.Close() // it could only repeat err
		}
		_ = j.lock.Close()
		if _, damaged := errors.AsType[*wal.CorruptError](err); damaged {
			err = fmt.Errorf("%w; keep the directory as it is, since it may hold decisions that prepared branches wait for", err)
		}
		return nil, j.describe(err)
	}
	j.close = sync.OnceValue(j.shutDown)
	if dropped := j.log.Stats().Dropped; dropped > 0 {
		j.logger.Info("dropped the unsynced end of the journal", "bytes", dropped)
	}
	return j, nil
}

func (j *Journal) snapshotPath() string { return filepath.Join(j.dir, snapshotName) }

func (j *Journal) openLog(create bool) (err error) {
	j.log, err = wal.Open(j.fs, j.dir, wal.Options{Kind: fileKind, Create: create, SegmentSize: j.limits.segment})
	return err
}

// recover loads the snapshot, and then the log from the snapshot's position.
func (j *Journal) recover(opts Options) error {
	window := record.Window{Duration: opts.Window, Outcomes: opts.MaxOutcomes, Keys: opts.MaxKeys}
	snapshot, size, err := wal.ReadFile(j.fs, j.snapshotPath(), fileKind, func(entry []byte) (err error) {
		if j.state != nil {
			return j.state.Load(entry)
		}
		j.state, err = record.Restore(entry, window)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return j.create(cmp.Or(opts.Node, opts.DefaultNode), window)
	case err != nil:
		return err
	case j.state == nil:
		return &wal.CorruptError{Path: j.snapshotPath(), Reason: "it has no entries"}
	case opts.Node != "" && opts.Node != j.state.Node():
		return fmt.Errorf("it belongs to node %[1]q, not %[2]q, and transactions in flight find a node by its name: "+
			"name this node %[1]q again, or give %[2]q a new data directory once %[1]q has nothing in doubt", j.state.Node(), opts.Node)
	}

	// This syncs the directory too, and with it the name of the snapshot just read.
	if err := j.openLog(false); errors.Is(err, fs.ErrNotExist) {
		return &wal.CorruptError{Path: j.dir, Reason: "it has a snapshot, but the log's files are missing"}
	} else if err != nil {
		return err
	}
	if snapshot.ID != j.log.ID() || snapshot.LSN < j.log.First() || snapshot.LSN > j.log.End() {
		return &wal.CorruptError{Path: j.snapshotPath(), Reason: "it and the log are from different journals or different times"}
	}
	j.planCompaction(snapshot.LSN, size)
	return j.log.Scan(snapshot.LSN, func(_ wal.LSN, entry []byte) error { return j.state.Load(entry) })
}

// create makes the log and then the first snapshot, before any record. So an
// empty log alone is a creation that was cut short, and all else is damage.
func (j *Journal) create(node string, window record.Window) error {
	if node == "" {
		return errors.New("a new journal needs the node's name")
	}
	if err := j.openLog(true); err != nil {
		return err
	}
	if j.log.End() != wal.Start {
		return &wal.CorruptError{Path: j.snapshotPath(), Reason: "the file is missing"}
	}
	j.state = record.NewState(node, txid.NewJournal(), window)
	return j.compact()
}

func (j *Journal) incarnate() error {
	incarnation := txid.NewIncarnation()
	j.state.Incarnate(incarnation)
	lsn, err := j.log.Append(record.EncodeIncarnation(nil, incarnation))
	if err != nil {
		return err
	}
	return j.log.Sync(lsn)
}

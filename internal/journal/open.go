package journal

import (
	"cmp"
	"errors"
	"path/filepath"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs"
)

const (
	fileKind     = local.Kind
	snapshotName = local.SnapshotName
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
	window := record.Window{Duration: opts.Window, Outcomes: opts.MaxOutcomes, Keys: opts.MaxKeys}
	err := local.CheckWindow(window)
	if err == nil {
		j.lock, err = local.Dir{FS: fsys, Path: dir}.Lock()
	}
	if err != nil {
		return nil, j.describe(err)
	}

	if err = j.recover(opts, window); err == nil {
		err = j.incarnate()
	}
	if err != nil {
		if j.log != nil {
			_ = j.log.Close() // it could only repeat err
		}
		_ = j.lock.Close()
		return nil, j.describe(err)
	}
	j.close = sync.OnceValue(j.shutDown)
	if dropped := j.log.Stats().Dropped; dropped > 0 {
		j.logger.Info("dropped the unsynced end of the journal", "bytes", dropped)
	}
	return j, nil
}

func (j *Journal) snapshotPath() string { return filepath.Join(j.dir, snapshotName) }

// recover loads the journal, or makes its first snapshot.
func (j *Journal) recover(opts Options, window record.Window) error {
	dir := local.Dir{FS: j.fs, Path: j.dir}
	if marker, err := dir.Marker(); err != nil {
		return err
	} else if marker != nil {
		return errors.New("it is on JetStream, and must be moved back to files first")
	}
	files, err := dir.Recover(window, j.limits.segment)
	if err != nil {
		return err
	}
	if j.log, j.state = files.Log, files.State; j.state != nil {
		j.planCompaction(files.SnapshotAt, files.SnapshotSize)
		return local.CheckName(j.state.Node(), opts.Node)
	}
	node := cmp.Or(opts.Node, opts.DefaultNode)
	if node == "" {
		return local.ErrNoName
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

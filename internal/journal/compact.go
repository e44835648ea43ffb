package journal

import (
	"fmt"
	"math"

	"github.com/tmd-project/tmd/internal/wal"
)

// never is compactAt while a compaction runs.
const never wal.LSN = math.MaxUint64

// planCompaction lets the log grow by at least the snapshot's size, so that
// snapshots cost a bounded share of what is written.
func (j *Journal) planCompaction(snapshot wal.LSN, size int64) {
	j.compactAt = snapshot + wal.LSN(max(j.limits.compact, size))
}

// compactIfDue is called with j.mu held.
func (j *Journal) compactIfDue(lsn wal.LSN) {
	if lsn < j.compactAt || j.closing {
		return
	}
	j.compactAt = never
	j.compactor.Go(func() {
		if err := j.compact(); err != nil {
			_ = j.log.Fail(fmt.Errorf("compacting: %w", err))
		}
	})
}

// compact writes a snapshot and removes the log before it.
func (j *Journal) compact() error {
	j.mu.Lock()
	entries, at, err := j.state.Snapshot(), j.log.End(), j.log.Err()
	j.mu.Unlock()
	if err != nil {
		return err // the state may hold records that the log refused
	}
	// The log must reach the snapshot's position, whatever crashes.
	if err := j.log.Sync(at - 1); err != nil {
		return err
	}
	size, err := wal.WriteFile(j.fs, j.snapshotPath(), wal.Header{Kind: fileKind, ID: j.log.ID(), LSN: at}, entries)
	if err != nil {
		return err
	}
	// A crash here leaves segments that recovery skips and the next compaction removes.
	if err := j.log.Truncate(at); err != nil {
		return err
	}
	j.logger.Debug("journal compacted", "snapshot_bytes", size)

	j.mu.Lock()
	defer j.mu.Unlock()
	j.planCompaction(at, size)
	j.compactIfDue(j.log.End())
	return nil
}

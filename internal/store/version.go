package store

import (
	"fmt"

	"github.com/google/btree"

	"github.com/tmd-project/tmd/internal/wal"
)

const (
	// versionOverhead is about what a version takes in memory beyond its key.
	versionOverhead = 80
	// maxVersionBytes bounds the versions of one transaction or one snapshot, and
	// twice that those of all transactions.
	maxVersionBytes = 128 << 20
	// maxBackupLog bounds the log that a backup keeps, which is all that is written while it runs.
	maxBackupLog = 8 << 30
)

// version says where the log has the value that a key had before a transaction
// first wrote it. Only keys are in memory, so values may exceed any memory.
type version struct {
	key string
	lsn wal.LSN
	txn *Txn
}

func versionSize(keyLen int) int64 { return int64(keyLen + versionOverhead) }

func newVersions() *btree.BTreeG[*version] {
	return btree.NewG(16, func(a, b *version) bool { return a.key < b.key })
}

// snapshot is the committed data at one moment.
type snapshot struct {
	// first is the oldest record that its versions can name.
	first wal.LSN
	began wal.LSN // the end of the log at that moment
	// versions has the keys that have been committed to since. It is nil after a failure.
	versions *btree.BTreeG[*version]
	bytes    int64
	failure  error
}

func (s *snapshot) fail(format string, limit int64) {
	s.versions, s.failure = nil, fmt.Errorf("%w: "+format, ErrLimit, limit)
}

// failSlowBackups keeps a backup from filling the disk. The caller holds the latch.
func (db *DB) failSlowBackups() {
	for _, s := range db.snapshots {
		if s.failure == nil && int64(db.log.End()-s.began) > db.maxBackupLog {
			s.fail("more than %d GiB of log were written during the backup", db.maxBackupLog>>30)
		}
	}
}

// admit checks that t may write a key, and reports whether it is the first time.
func (t *Txn) admit(key []byte) (first bool, err error) {
	old, found := t.db.versions.Get(&version{key: string(key)})
	switch {
	case found && old.txn != t:
		return false, fmt.Errorf("bug: transaction %d writes a key that %d has not released", t.id, old.txn.id)
	case !found && (t.versionBytes > maxVersionBytes || t.db.versionBytes > 2*maxVersionBytes):
		return false, fmt.Errorf("%w: uncommitted keys take at most %d MiB in one transaction and %d MiB in all, at %d bytes each plus their length",
			ErrLimit, maxVersionBytes>>20, 2*maxVersionBytes>>20, versionOverhead)
	}
	return !found, nil
}

// keep notes that the record at lsn has a key's committed value.
func (t *Txn) keep(r *record, lsn wal.LSN) {
	v := &version{key: string(r.key), lsn: lsn, txn: t}
	t.db.versions.ReplaceOrInsert(v)
	t.versions = append(t.versions, v)
	t.versionBytes += versionSize(len(v.key))
	t.db.versionBytes += versionSize(len(v.key))
	t.undoBytes += versionSize(len(v.key)) + int64(len(r.before.data))
}

// retire makes t's ending visible to readers.
func (t *Txn) retire(committed bool) {
	db := t.db
	db.latch.Lock()
	defer db.latch.Unlock()
	for _, v := range t.versions {
		db.versions.Delete(v)
		v.txn = nil
		for _, s := range db.snapshots {
			if committed && s.failure == nil && !s.versions.Has(v) {
				s.versions.ReplaceOrInsert(v)
				if s.bytes += versionSize(len(v.key)); s.bytes > maxVersionBytes {
					s.fail("the keys that changed during the backup take more than %d MiB", maxVersionBytes>>20)
				}
			}
		}
	}
	db.versionBytes -= t.versionBytes
	t.versions, t.versionBytes = nil, 0
	delete(db.txns, t.id)
}

// sources returns where the reader looks before the tree, in order.
func (r reader) sources() []*btree.BTreeG[*version] {
	switch {
	case r.view == Latest:
		return nil
	case r.snapshot != nil:
		return []*btree.BTreeG[*version]{r.snapshot.versions, r.db.versions}
	}
	return []*btree.BTreeG[*version]{r.db.versions}
}

// usable returns nil if the reader can go on. The caller holds the latch.
func (r reader) usable() error {
	if r.snapshot != nil && r.snapshot.failure != nil {
		return r.snapshot.failure
	}
	return r.db.usable()
}

// older returns the version that the reader sees in place of the tree's value, or nil.
func (r reader) older(key []byte) *version {
	for _, source := range r.sources() {
		if v, found := source.Get(&version{key: string(key)}); found && (r.self == nil || v.txn != r.self) {
			return v
		}
	}
	return nil
}

// versionKeys returns the keys of the versions in [from, end). If there are
// many, it returns an earlier end.
func (r reader) versionKeys(from, end []byte) (keys [][]byte, _ []byte) {
	for _, source := range r.sources() {
		n := 0
		source.AscendGreaterOrEqual(&version{key: string(from)}, func(v *version) bool {
			if end != nil && v.key >= string(end) {
				return false
			}
			if n++; n > batchVersions {
				end = []byte(v.key)
				return false
			}
			keys = append(keys, []byte(v.key))
			return true
		})
	}
	return keys, end
}

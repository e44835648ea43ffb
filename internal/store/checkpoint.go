package store

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tmd-project/tmd/internal/codec"
	"github.com/tmd-project/tmd/internal/wal"
)

const (
	// format is the version of the pages and of the log's records.
	format = 1
	// flushBatch is how many pages a checkpoint copies at a time.
	flushBatch = 8
)

func (db *DB) checkpointWhenDue() {
	for {
		select {
		case <-db.closing:
			return
		case <-db.log.Failed():
			db.opts.Logger.Error("the page store has stopped; mend the cause and restart", "error", db.log.Err())
			return
		case <-db.due:
			db.latch.RLock()
			due := int64(db.log.End()-db.checkpointAt) > db.opts.CheckpointSize
			db.latch.RUnlock()
			if due {
				_ = db.checkpoint() // a failure stops the log, which is reported above
			}
		}
	}
}

// checkpoint bounds the next restart's work. It is fuzzy: transactions go on
// throughout, and what they dirty meanwhile goes into its dirty page table.
func (db *DB) checkpoint() error {
	db.checkpointing.Lock()
	defer db.checkpointing.Unlock()
	db.latch.Lock()
	db.checkpointAt = db.log.End()
	dirty := db.pool.dirty()
	err := db.carryOldTransactions()
	db.latch.Unlock()
	if err == nil {
		err = db.flush(dirty)
	}
	if err == nil {
		err = db.writeCheckpoint()
	}
	if err != nil {
		return db.fail(err)
	}
	return nil
}

// flush writes the pages that are still dirty, without holding up writers.
func (db *DB) flush(dirty []dirtyPage) error {
	copies := make(page, flushBatch*pageSize)
	for batch := range slices.Chunk(dirty, flushBatch) {
		var frames [flushBatch]*frame
		db.latch.RLock()
		for i, d := range batch {
			frames[i] = db.pool.takeDirty(d, copies[i*pageSize:][:pageSize])
		}
		db.latch.RUnlock()
		var err error
		for i, f := range frames {
			if f == nil {
				continue
			}
			if err == nil {
				err = db.pool.write(batch[i].id, copies[i*pageSize:][:pageSize])
			}
			db.pool.unpin(f)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// writeCheckpoint logs the tables, points the master record at them, and drops
// the log that nothing needs any more.
func (db *DB) writeCheckpoint() error {
	db.latch.Lock()
	db.failSlowBackups()
	dirty, keep := db.pool.dirty(), db.oldestNeeded()
	lsn, err := db.append(&record{kind: kindCheckpoint, txn: db.lastID, before: value{data: db.encodeTables(dirty)}})
	db.latch.Unlock()
	if err != nil {
		return err
	}
	for _, d := range dirty {
		keep = min(keep, d.recLSN)
	}
	// The table calls a page clean once it is written. This makes that true.
	if err := db.pool.file.Sync(); err != nil {
		return err
	}
	if err := db.log.Sync(lsn); err != nil {
		return err
	}
	master := codec.AppendStrings([]byte{format}, db.identity, db.epoch)
	header := wal.Header{Kind: fileKind, ID: db.log.ID(), LSN: lsn}
	if _, err := wal.WriteFile(db.fs, db.path(masterName), header, slices.Values([][]byte{master})); err != nil {
		return err
	}
	return db.log.Truncate(keep)
}

// readMaster returns the header of the master record, whose LSN is the last checkpoint's.
func (db *DB) readMaster() (wal.Header, error) {
	header, _, err := wal.ReadFile(db.fs, db.path(masterName), fileKind, func(entry []byte) error {
		d := codec.NewDecoder(entry)
		if found := d.Byte(); found != format {
			return fmt.Errorf("the store has format %d and this tmd reads format %d: run a newer tmd", found, format)
		}
		db.identity, db.epoch = d.Text(), d.Text()
		return d.Finish()
	})
	return header, err
}

// oldestNeeded returns the oldest record that undo or a reader may ask for.
func (db *DB) oldestNeeded() wal.LSN {
	oldest := db.log.End()
	for _, t := range db.txns {
		oldest = min(oldest, t.first)
	}
	for _, s := range db.snapshots {
		if s.failure == nil {
			oldest = min(oldest, s.first)
		}
	}
	return oldest
}

func (db *DB) txnsInOrder() (txns []*Txn) {
	for _, id := range slices.Sorted(maps.Keys(db.txns)) {
		txns = append(txns, db.txns[id])
	}
	return txns
}

func (db *DB) encodeTables(dirty []dirtyPage) []byte {
	open := slices.DeleteFunc(db.txnsInOrder(), func(t *Txn) bool { return t.state == ended })
	b := codec.AppendCount(nil, len(open))
	for _, t := range open {
		var prepareLSN wal.LSN
		if t.state == prepared {
			prepareLSN = t.prepareLSN
		}
		b = appendNumbers(b, t.id, uint64(t.first), uint64(t.undoNext), uint64(prepareLSN))
	}
	b = codec.AppendCount(b, len(dirty))
	for _, d := range dirty {
		b = appendNumbers(b, uint64(d.id), uint64(d.recLSN))
	}
	return b
}

// decodeTables fills the transaction table, and returns the dirty page table.
func (db *DB) decodeTables(tables []byte) (map[pageID]wal.LSN, error) {
	d := codec.NewDecoder(tables)
	lsn := func() wal.LSN { return wal.LSN(d.Uvarint()) }
	for _, t := range codec.List(d, func() *Txn { return &Txn{db: db, id: d.Uvarint(), first: lsn(), undoNext: lsn(), prepareLSN: lsn()} }) {
		db.txns[t.id] = t
	}
	dirty := map[pageID]wal.LSN{}
	for _, p := range codec.List(d, func() dirtyPage { return dirtyPage{pageID(d.Uvarint()), lsn()} }) {
		dirty[p.id] = p.recLSN
	}
	return dirty, d.Finish()
}

// carryOldTransactions copies forward what prepared transactions need from the
// log, so that one in doubt for weeks does not keep all of it. A restart takes
// up the copy only through a checkpoint or a compensation record that names it.
func (db *DB) carryOldTransactions() error {
	for _, t := range db.txnsInOrder() {
		start := db.log.End()
		if t.state != prepared || int64(start-t.prepareLSN) < db.opts.CheckpointSize+4*(t.undoBytes+int64(len(t.locks))) {
			continue
		}
		var last wal.LSN
		for _, v := range t.versions {
			old, err := db.readRecord(v.lsn)
			if err == nil {
				err = db.log.Throttle()
			}
			if err == nil {
				last, err = db.append(&record{kind: kindCarry, txn: t.id, undoNext: last, key: old.key, before: old.before})
			}
			if err != nil {
				return db.fail(err)
			}
			v.lsn = last
		}
		if err := t.logPrepare(); err != nil {
			return err
		}
		t.first, t.undoNext = start, last
	}
	return nil
}

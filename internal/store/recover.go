package store

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

// recover is restart: analysis, redo and undo. A crash at any point of it
// leaves a store that the next restart recovers in the same way.
func (db *DB) recover(master wal.Header) error {
	began := time.Now()
	err := db.openLog(false)
	if err == nil {
		err = db.openPages(vfs.ReadWrite)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return &wal.CorruptError{Path: db.dir, Reason: fmt.Sprintf("a file is missing: %v", err)}
	} else if err != nil {
		return err
	}
	if master.ID != db.log.ID() || master.LSN < db.log.First() || master.LSN >= db.log.End() {
		return &wal.CorruptError{Path: db.path(masterName), Reason: "it and the log are from different stores or different times"}
	}

	dirty, err := db.analyze(master.LSN)
	if err != nil {
		return err
	}
	if err := db.redo(dirty); err != nil {
		return err
	}
	if err := db.look(metaID, metaPage, func(meta page) { db.root = meta.id(atRoot) }); err != nil {
		return err
	}
	var losers []*Txn
	for _, t := range db.txnsInOrder() {
		if t.prepareLSN == 0 {
			losers = append(losers, t)
		} else if err := t.revive(); err != nil {
			return err
		}
	}
	// Redo may have evicted a page and dirtied it again from a record that is no
	// whole image. No dirty page table may name that, so all are written first.
	if err := db.checkpoint(); err != nil {
		return err
	}
	for _, t := range losers {
		if err := t.Rollback(); err != nil {
			return err
		}
	}
	if len(dirty)+len(losers)+len(db.recovered) > 0 {
		db.opts.Logger.Info("recovered the page store", "pages", len(dirty), "undone", len(losers), "prepared", len(db.recovered),
			"took", time.Since(began).Round(time.Millisecond))
	}
	return nil
}

// analyze brings a checkpoint's two tables up to the end of the log.
func (db *DB) analyze(checkpoint wal.LSN) (dirty map[pageID]wal.LSN, err error) {
	err = db.scanLog(checkpoint, func(lsn wal.LSN, r *record) (err error) {
		db.lastID = max(db.lastID, r.txn)
		if dirty == nil {
			if r.kind != kindCheckpoint {
				return errors.New("the master record names a record that is no checkpoint")
			}
			dirty, err = db.decodeTables(r.before.data)
			return err
		}
		for _, c := range r.changes {
			if dirty[c.id] == 0 {
				dirty[c.id] = lsn
			}
		}
		txn := func() *Txn {
			if db.txns[r.txn] == nil {
				db.txns[r.txn] = &Txn{db: db, id: r.txn, first: lsn}
			}
			return db.txns[r.txn]
		}
		switch r.kind {
		case kindUpdate:
			txn().undoNext = lsn
		case kindCompensate:
			txn().undoNext, txn().prepareLSN = r.undoNext, 0
		case kindPrepare:
			txn().prepareLSN = lsn
		case kindCommit, kindAborted:
			delete(db.txns, r.txn)
		default:
		}
		return nil
	})
	return dirty, err
}

// redo repeats history for each dirty page, from the image that made it dirty.
// It does not skip a page whose LSN on disk is new enough: after a failed sync,
// a page can be readable and yet not durable.
func (db *DB) redo(dirty map[pageID]wal.LSN) error {
	from := db.log.End()
	for _, recLSN := range dirty {
		from = min(from, recLSN)
	}
	return db.scanLog(from, func(lsn wal.LSN, r *record) error {
		for _, c := range r.changes {
			if recLSN := dirty[c.id]; recLSN == 0 || lsn < recLSN {
				continue
			}
			f, err := db.pool.fetch(c.id, c.base != 0)
			if err != nil {
				return err
			}
			if c.base != 0 && f.data.lsn() != c.base {
				err = db.pool.damaged(c.id, fmt.Sprintf("the page has LSN %d, and the log expects %d", f.data.lsn(), c.base))
			} else if err = c.apply(f.data); err == nil {
				f.changed(lsn)
			}
			db.pool.unpin(f)
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// revive gives a prepared transaction its name, locks and versions again.
func (t *Txn) revive() error {
	r, err := t.db.readRecord(t.prepareLSN)
	if err != nil {
		return err
	}
	t.state, t.name, t.locks = prepared, string(r.key), r.before.data
	for lsn := t.undoNext; lsn != 0; lsn = r.undoNext {
		if r, err = t.db.readRecord(lsn); err != nil {
			return err
		}
		// The chain runs backwards, and the oldest update has the committed value.
		if v, again := t.db.versions.Get(&version{key: string(r.key)}); again {
			v.lsn = lsn
			t.undoBytes += int64(len(r.before.data))
		} else {
			t.keep(r, lsn)
		}
	}
	t.db.recovered = append(t.db.recovered, t)
	return nil
}

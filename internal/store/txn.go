package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/tmd-project/tmd/internal/wal"
)

type txnState byte

const (
	active txnState = iota
	prepared
	aborting
	ended // its last record is in the log
)

var errWrongState = errors.New("bug: the transaction is past that step")

// Txn is a transaction, for one goroutine at a time.
type Txn struct {
	db    *DB
	name  string
	locks []byte

	// The latch guards the rest. id is 0 until it has a record.
	id    uint64
	state txnState
	// first is its oldest record that is still needed, and undoNext the newest to undo.
	first, undoNext wal.LSN
	prepareLSN      wal.LSN
	versions        []*version
	// versionBytes is its versions' size in memory, and undoBytes with their values.
	versionBytes, undoBytes int64
}

// Begin starts a transaction, which costs nothing until it writes.
func (db *DB) Begin() *Txn { return &Txn{db: db} }

// Wrote reports whether it has anything to commit.
func (t *Txn) Wrote() bool { return t.id != 0 }

// Name returns what Prepare was given.
func (t *Txn) Name() string { return t.name }

// Locks returns what Prepare was given.
func (t *Txn) Locks() []byte { return t.locks }

// Put gives a key a value.
func (t *Txn) Put(key, data []byte) error {
	if len(data) > MaxValue {
		return fmt.Errorf("%w: a value has at most %d bytes", ErrLimit, MaxValue)
	}
	return t.set(key, value{data, true})
}

// Delete removes a key, if it is there.
func (t *Txn) Delete(key []byte) error { return t.set(key, value{}) }

// exclusively runs a step that appends to the log, once that has room.
func (db *DB) exclusively(step func() error) error {
	throttled := db.log.Throttle()
	db.latch.Lock()
	defer db.latch.Unlock()
	if err := db.usable(); err != nil {
		return err
	}
	if throttled != nil {
		return db.fail(throttled)
	}
	return step()
}

func (t *Txn) set(key []byte, v value) error {
	if len(key) > MaxKey {
		return fmt.Errorf("%w: a key has at most %d bytes", ErrLimit, MaxKey)
	}
	return t.db.exclusively(func() error {
		if t.state != active {
			return errWrongState
		}
		first, err := t.admit(key)
		if err != nil {
			return err
		}
		e := &t.db.edit
		before, err := e.set(key, v)
		if err != nil || (!before.found && !v.found) {
			e.end()
			return err
		}
		t.register()
		r := &record{kind: kindUpdate, txn: t.id, undoNext: t.undoNext, key: key, before: before}
		lsn, err := e.commit(r)
		if err != nil {
			return err
		}
		if t.undoNext = lsn; first {
			t.keep(r, lsn)
		}
		return nil
	})
}

// register enters t in the transaction table, before its first record.
func (t *Txn) register() {
	if t.id == 0 {
		t.db.lastID++
		t.id, t.first = t.db.lastID, t.db.log.End()
		t.db.txns[t.id] = t
	}
}

// Prepare makes the transaction outlive any crash, until Commit or Rollback. The
// name and the locks come back with it after a restart.
func (t *Txn) Prepare(name string, locks []byte) error {
	if len(name)+len(locks) > wal.MaxRecord/2 {
		return fmt.Errorf("%w: a prepared transaction's locks take at most %d MiB", ErrLimit, wal.MaxRecord/2>>20)
	}
	var lsn wal.LSN
	err := t.db.exclusively(func() (err error) {
		if t.state != active {
			return errWrongState
		}
		t.register()
		t.name, t.locks, t.state = name, bytes.Clone(locks), prepared
		err = t.logPrepare()
		lsn = t.prepareLSN
		return err
	})
	if err != nil {
		return err
	}
	return t.db.sync(lsn)
}

func (t *Txn) logPrepare() (err error) {
	t.prepareLSN, err = t.db.append(&record{kind: kindPrepare, txn: t.id, key: []byte(t.name), before: value{data: t.locks}})
	return err
}

func (db *DB) sync(lsn wal.LSN) error {
	if err := db.log.Sync(lsn); err != nil {
		return db.fail(err)
	}
	return nil
}

// Commit makes the transaction durable. After an error, only a restart tells whether it is.
func (t *Txn) Commit() error {
	if t.id == 0 {
		return nil
	}
	var lsn wal.LSN
	err := t.db.exclusively(func() (err error) {
		if t.state != active && t.state != prepared {
			return errWrongState
		}
		t.state = ended
		lsn, err = t.db.append(&record{kind: kindCommit, txn: t.id})
		return err
	})
	if err == nil {
		err = t.db.sync(lsn)
	}
	if err == nil {
		t.retire(true)
	}
	return err
}

// Rollback undoes the transaction, durably if it was prepared. Others work
// between its steps. After an error, the restart undoes the rest.
func (t *Txn) Rollback() error {
	if t.id == 0 {
		return nil
	}
	var last wal.LSN
	var wasPrepared bool
	for last == 0 {
		err := t.db.exclusively(func() (err error) {
			if t.state == ended {
				return errWrongState
			}
			t.state, wasPrepared = aborting, t.prepareLSN != 0
			if t.undoNext != 0 {
				return t.undo()
			}
			t.state = ended
			last, err = t.db.append(&record{kind: kindAborted, txn: t.id})
			return err
		})
		if err != nil {
			return err
		}
	}
	if wasPrepared {
		if err := t.db.sync(last); err != nil {
			return err
		}
	}
	t.retire(false)
	return nil
}

// undo undoes one update. Its compensation record points past it, so that a
// restart goes on from there and undoes nothing twice.
func (t *Txn) undo() error {
	e := &t.db.edit
	r, err := t.db.readRecord(t.undoNext)
	if err == nil {
		_, err = e.set(r.key, r.before)
	}
	if err != nil {
		e.end()
		return t.db.fail(err)
	}
	t.undoNext = r.undoNext
	_, err = e.commit(&record{kind: kindCompensate, txn: t.id, undoNext: r.undoNext})
	return err
}

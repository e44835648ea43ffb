package store

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/tmd-project/tmd/internal/codec"
	"github.com/tmd-project/tmd/internal/wal"
)

// recordKind says what a log record means. The values are stored.
type recordKind byte

const (
	kindFormat     recordKind = 1 // changes: a new store's first pages
	kindUpdate     recordKind = 2 // txn, undoNext, key, before, changes
	kindCompensate recordKind = 3 // txn, undoNext, changes: an update undone, and never undone itself
	kindPrepare    recordKind = 4 // txn, with its name as key and its locks as before
	kindCommit     recordKind = 5 // txn
	kindAborted    recordKind = 6 // txn: all its updates are undone
	kindCarry      recordKind = 7 // txn, undoNext, key, before: an old update's undo part, copied forward
	kindCheckpoint recordKind = 8 // the last transaction's number as txn, and the tables as before
)

// record is one log record. Every kind has every field.
type record struct {
	kind recordKind
	txn  uint64
	// undoNext is the transaction's next record to undo after this one, or 0.
	undoNext wal.LSN
	key      []byte
	before   value
	changes  []change
}

// value is what a key holds, if anything.
type value struct {
	data  []byte
	found bool
}

// change is the after image of the bytes of a page that a record changed.
type change struct {
	id pageID
	// base is the page's LSN before the change, or 0 if runs is the whole page.
	base wal.LSN
	// runs is offsets and their bytes.
	runs []byte
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

func (r *record) encode(b []byte) []byte {
	var found byte
	if r.before.found {
		found = 1
	}
	b = appendNumbers(append(b, byte(r.kind), found), r.txn, uint64(r.undoNext))
	b = codec.AppendCount(codec.AppendStrings(b, r.key, r.before.data), len(r.changes))
	for _, c := range r.changes {
		b = codec.AppendStrings(appendNumbers(b, uint64(c.id), uint64(c.base)), c.runs)
	}
	return b
}

// decodeRecord returns a record that shares the entry's memory.
func decodeRecord(entry []byte) (*record, error) {
	d := codec.NewDecoder(entry)
	r := &record{kind: recordKind(d.Byte())}
	if r.kind < kindFormat || r.kind > kindCheckpoint {
		return nil, fmt.Errorf("log record of unknown kind %d: a newer tmd may have written it", r.kind)
	}
	r.before.found = d.Byte() == 1
	r.txn, r.undoNext = d.Uvarint(), wal.LSN(d.Uvarint())
	r.key, r.before.data = d.Bytes(), d.Bytes()
	r.changes = codec.List(d, func() change { return change{pageID(d.Uvarint()), wal.LSN(d.Uvarint()), d.Bytes()} })
	return r, d.Finish()
}

// append adds a record to the log. The caller holds the latch exclusively, so
// that a checkpoint's tables agree with its place in the log.
func (db *DB) append(r *record) (wal.LSN, error) {
	db.edit.encoded = r.encode(db.edit.encoded[:0])
	lsn, err := db.log.Append(db.edit.encoded)
	if err != nil {
		return 0, db.fail(err)
	}
	if int64(lsn-db.checkpointAt) > db.opts.CheckpointSize {
		select {
		case db.due <- struct{}{}:
		default:
		}
	}
	return lsn, nil
}

func (db *DB) readRecord(lsn wal.LSN) (*record, error) {
	entry, err := db.log.Read(lsn)
	if err != nil {
		return nil, err
	}
	return decodeRecord(entry)
}

func (db *DB) scanLog(from wal.LSN, visit func(wal.LSN, *record) error) error {
	return db.log.Scan(from, func(lsn wal.LSN, entry []byte) error {
		r, err := decodeRecord(entry)
		if err != nil {
			return err
		}
		return visit(lsn, r)
	})
}

var blankPage = make(page, pageSize)

// appendRuns appends the runs that turn one page into another.
func appendRuns(b []byte, from, to page) []byte {
	const word, block = 8, 256
	for at := atKind; at < pageSize; at += word {
		if at%block == 0 && bytes.Equal(from[at:at+block], to[at:at+block]) {
			at += block - word
			continue
		}
		start := at
		for at < pageSize && le.Uint64(from[at:]) != le.Uint64(to[at:]) {
			at += word
		}
		if at > start {
			b = codec.AppendStrings(codec.AppendCount(b, start), []byte(to[start:at]))
		}
	}
	return b
}

func (c change) apply(p page) error {
	if c.base == 0 {
		clear(p)
	}
	d := codec.NewDecoder(c.runs)
	for d.More() {
		at, run := d.Uvarint(), d.Bytes()
		if at > pageSize || len(run) > pageSize-int(at) {
			return codec.ErrMalformed
		}
		copy(p[at:], run)
	}
	return d.Finish()
}

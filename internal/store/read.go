package store

import (
	"bytes"
	"slices"
)

// View says whose writes a read sees.
type View int

const (
	// Latest sees all writes, committed or not.
	Latest View = iota
	// Committed sees the last committed value, and the reader's own writes.
	Committed
)

const (
	notInTree = "the tree leads to a page that is not a part of it"
	// A scan holds the latch for one leaf, and at most for this many bytes and versions.
	batchBytes    = 1 << 20
	batchVersions = 128
)

// look shows a page of a known kind to visit. The caller holds the latch.
func (db *DB) look(id pageID, kind pageKind, visit func(page)) error {
	f, err := db.pool.pin(id)
	if err != nil {
		return err
	}
	defer db.pool.unpin(f)
	if f.data.kind() != kind {
		return db.pool.damaged(id, "a link leads to a page of the wrong kind")
	}
	visit(f.data)
	return nil
}

// leafFor pins the leaf that covers key. If fence is not nil, it is set to the
// key at which the next leaf begins, unless this is the last.
func (db *DB) leafFor(key []byte, fence *[]byte) (*frame, error) {
	for id := db.root; ; {
		f, err := db.pool.pin(id)
		if err != nil || f.data.kind() == leafPage {
			return f, err
		}
		if f.data.kind() != interiorPage {
			db.pool.unpin(f)
			return nil, db.pool.damaged(id, notInTree)
		}
		i := f.data.childFor(key)
		if id = f.data.child(i); fence != nil && i < f.data.count() {
			*fence = bytes.Clone(f.data.cell(i).key())
		}
		db.pool.unpin(f)
	}
}

// valueOf returns a copy of a leaf cell's value, and shows each page that it was spilled to.
func (db *DB) valueOf(c cell, visit func(pageID)) (value, error) {
	if !c.isSpilled() {
		return value{bytes.Clone(c.payload()), true}, nil
	}
	id, length := c.target(), c.spilledLen()
	data := make([]byte, 0, length)
	for range (length + capacity - 1) / capacity {
		visit(id)
		err := db.look(id, overflowPage, func(p page) {
			data, id = append(data, p[headerSize:][:p.count()]...), p.id(atLink)
		})
		if err != nil {
			return value{}, err
		}
	}
	if len(data) != length || id != metaID {
		return value{}, db.pool.damaged(c.target(), "the value that begins here has the wrong length")
	}
	return value{data, true}, nil
}

// reader is one way to see the keys.
type reader struct {
	db   *DB
	view View
	// self is the transaction whose writes it sees in any case.
	self     *Txn
	snapshot *snapshot
}

// Get returns a key's value.
func (t *Txn) Get(view View, key []byte) (data []byte, found bool, err error) {
	db := t.db
	db.latch.RLock()
	defer db.latch.RUnlock()
	if err := db.usable(); err != nil {
		return nil, false, err
	}
	f, err := db.leafFor(key, nil)
	if err != nil {
		return nil, false, err
	}
	var c cell
	if i, found := f.data.search(key); found {
		c = bytes.Clone(f.data.cell(i))
	}
	db.pool.unpin(f)
	v, err := reader{db: db, view: view, self: t}.value(key, c)
	return v.data, v.found, err
}

// value returns what the reader sees of a key, whose cell in the tree may be nil.
func (r reader) value(key []byte, c cell) (value, error) {
	if old := r.older(key); old != nil {
		record, err := r.db.readRecord(old.lsn)
		if err != nil {
			return value{}, err
		}
		return record.before, nil
	}
	if c == nil {
		return value{}, nil
	}
	return r.db.valueOf(c, func(pageID) {})
}

// Scan passes the keys in [from, to) to visit, in order, until it returns false.
// A nil to is no end. visit may block, and may keep its arguments.
func (t *Txn) Scan(view View, from, to []byte, visit func(key, value []byte) bool) error {
	return reader{db: t.db, view: view, self: t}.scan(from, to, visit)
}

type item struct{ key, data []byte }

func (r reader) scan(from, to []byte, visit func(key, value []byte) bool) error {
	for to == nil || bytes.Compare(from, to) < 0 {
		items, next, err := r.batch(from, to)
		if err != nil {
			return err
		}
		for _, item := range items {
			if !visit(item.key, item.data) {
				return nil
			}
		}
		if from = next; next == nil {
			break
		}
	}
	return nil
}

// batch returns the first few items of a range, and where the rest begins, or nil.
func (r reader) batch(from, to []byte) (items []item, next []byte, err error) {
	r.db.latch.RLock()
	defer r.db.latch.RUnlock()
	if err := r.usable(); err != nil {
		return nil, nil, err
	}
	f, err := r.db.leafFor(from, &next)
	if err != nil {
		return nil, nil, err
	}
	leaf := page(bytes.Clone(f.data))
	r.db.pool.unpin(f)
	if to != nil && (next == nil || bytes.Compare(to, next) < 0) {
		next = to
	}

	// A key that was deleted, but not for this reader, is among the versions alone.
	keys, next := r.versionKeys(from, next)
	for i, _ := leaf.search(from); i < leaf.count(); i++ {
		keys = append(keys, slices.Clip(leaf.cell(i).key()))
	}
	slices.SortFunc(keys, bytes.Compare)
	size := 0
	for _, key := range slices.CompactFunc(keys, bytes.Equal) {
		if next != nil && bytes.Compare(key, next) >= 0 {
			break
		}
		if size > batchBytes {
			return items, key, nil
		}
		var c cell
		if i, found := leaf.search(key); found {
			c = leaf.cell(i)
		}
		v, err := r.value(key, c)
		if err != nil {
			return nil, nil, err
		}
		if size += len(v.data); v.found {
			items = append(items, item{bytes.Clone(key), v.data})
		}
	}
	return items, next, nil
}

// Size returns the bytes of the pages that are in use, or 0 if the store has stopped.
func (db *DB) Size() (size int64) {
	db.latch.RLock()
	defer db.latch.RUnlock()
	if db.usable() == nil {
		_ = db.look(metaID, metaPage, func(meta page) { size = int64(meta.id(atPages)-meta.id(atFreePages)) * pageSize })
	}
	return size
}

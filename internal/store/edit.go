package store

import (
	"fmt"
	"math"

	"github.com/tmd-project/tmd/internal/wal"
)

// maxSpare is how many page buffers an edit keeps for the next one.
const maxSpare = 16

// edit is one atomic change to the tree. It works on copies of pages, and
// installs them once they are in the log, so an error before that changes
// nothing. There is one, for whoever holds the latch exclusively.
type edit struct {
	db    *DB
	pages map[pageID]*editedPage
	order []*editedPage

	// These are only kept to be used again.
	spare         []page
	runs, encoded []byte
}

type editedPage struct {
	id    pageID
	frame *frame // pinned, or nil if the old contents were never needed
	draft page   // nil until it is written
}

func (e *edit) entry(id pageID) *editedPage {
	p := e.pages[id]
	if p == nil {
		p = &editedPage{id: id}
		e.pages[id], e.order = p, append(e.order, p)
	}
	return p
}

// read returns a page as the edit has it so far.
func (e *edit) read(id pageID) (_ page, err error) {
	p := e.entry(id)
	if p.draft != nil {
		return p.draft, nil
	}
	if p.frame == nil {
		if p.frame, err = e.db.pool.pin(id); err != nil {
			return nil, err
		}
	}
	return p.frame.data, nil
}

// write returns a page to change, which has been read or is to be reset.
func (e *edit) write(id pageID) page {
	p := e.entry(id)
	if p.draft != nil {
		return p.draft
	}
	if last := len(e.spare) - 1; last >= 0 {
		p.draft, e.spare = e.spare[last], e.spare[:last]
	} else {
		p.draft = make(page, pageSize)
	}
	if p.frame != nil {
		copy(p.draft, p.frame.data)
	}
	return p.draft
}

func (e *edit) meta() (page, error) {
	if _, err := e.read(metaID); err != nil {
		return nil, err
	}
	return e.write(metaID), nil
}

// format makes the pages of an empty store.
func (e *edit) format() {
	const root = 1
	meta := e.write(metaID)
	meta.reset(metaPage, metaID)
	meta.setID(atRoot, root)
	meta.setID(atPages, root+1)
	e.write(root).reset(leafPage, metaID)
}

// allocate takes a free page, or else a new one. The caller resets it.
func (e *edit) allocate() (pageID, error) {
	meta, err := e.meta()
	if err != nil {
		return 0, err
	}
	id := meta.id(atLink)
	if id == metaID {
		if id = meta.id(atPages); id == math.MaxUint32 {
			return 0, fmt.Errorf("%w: a store has at most %d pages", ErrLimit, id)
		}
		meta.setID(atPages, id+1)
		return id, nil
	}
	// A large value takes more pages than the pool may have, so this pins none for long.
	takeLink := func(p page) { meta.setID(atLink, p.id(atLink)) }
	if freed := e.pages[id]; freed != nil && freed.draft != nil {
		takeLink(freed.draft)
	} else if err := e.db.look(id, freePage, takeLink); err != nil {
		return 0, err
	}
	meta.setID(atFreePages, meta.id(atFreePages)-1)
	return id, nil
}

func (e *edit) free(id pageID) error {
	meta, err := e.meta()
	if err != nil {
		return err
	}
	e.write(id).reset(freePage, meta.id(atLink))
	meta.setID(atLink, id)
	meta.setID(atFreePages, meta.id(atFreePages)+1)
	return nil
}

// commit logs r with the edit's changes, installs them, and ends the edit.
func (e *edit) commit(r *record) (wal.LSN, error) {
	defer e.end()
	e.runs = e.runs[:0]
	for _, p := range e.order {
		if p.draft == nil {
			continue
		}
		c, from, start := change{id: p.id}, blankPage, len(e.runs)
		if p.frame != nil && p.frame.recLSN != 0 {
			// It is pinned, so it is still dirty when this is installed.
			c.base, from = p.frame.data.lsn(), p.frame.data
		}
		e.runs = appendRuns(e.runs, from, p.draft)
		c.runs = e.runs[start:]
		r.changes = append(r.changes, c)
	}
	lsn, err := e.db.append(r)
	if err != nil {
		return 0, err
	}
	for _, p := range e.order {
		if p.draft == nil {
			continue
		}
		f, err := e.db.pool.fetch(p.id, false)
		if err != nil {
			return 0, e.db.fail(err)
		}
		f.data, p.draft = p.draft, f.data
		f.changed(lsn)
		if p.id == metaID {
			e.db.root = f.data.id(atRoot)
		}
		e.db.pool.unpin(f)
	}
	return lsn, nil
}

// end drops whatever was not committed.
func (e *edit) end() {
	for _, p := range e.order {
		if p.frame != nil {
			e.db.pool.unpin(p.frame)
		}
		if p.draft != nil && len(e.spare) < maxSpare {
			e.spare = append(e.spare, p.draft)
		}
	}
	clear(e.pages)
	clear(e.order)
	e.order = e.order[:0]
}

package store

import (
	"bytes"
	"fmt"
)

// Report describes a store that Check found sound.
type Report struct {
	// Keys includes those that transactions have written and not committed.
	Keys             int64
	Pages, FreePages int64
	Height           int
	Prepared         int
}

type checker struct {
	db       *DB
	report   Report
	seen     []bool
	done     int64
	progress func(done, total int64)
}

// Check reads every page, and verifies that keys are in order, that leaves are
// equally deep, and that each page is in exactly one place: the tree, a value or
// the free list. Writers wait meanwhile. progress may be nil.
func (db *DB) Check(progress func(done, total int64)) (Report, error) {
	db.latch.RLock()
	defer db.latch.RUnlock()
	if err := db.usable(); err != nil {
		return Report{}, err
	}
	c := &checker{db: db, progress: progress}
	var free pageID
	err := db.look(metaID, metaPage, func(meta page) {
		free, c.report.Pages, c.report.FreePages = meta.id(atLink), int64(meta.id(atPages)), int64(meta.id(atFreePages))
	})
	if err != nil {
		return Report{}, err
	}
	c.seen = make([]bool, c.report.Pages)
	if err := c.claim(metaID); err != nil {
		return Report{}, err
	}
	if err := c.tree(db.root, nil, nil, 1); err != nil {
		return Report{}, err
	}
	if err := c.freeList(free); err != nil {
		return Report{}, err
	}
	for id, seen := range c.seen {
		if !seen {
			return Report{}, db.pool.damaged(pageID(id), "nothing leads to the page")
		}
	}
	for _, t := range db.txns {
		if t.state == prepared {
			c.report.Prepared++
		}
	}
	return c.report, nil
}

func (c *checker) claim(id pageID) error {
	if int(id) >= len(c.seen) || c.seen[id] {
		return c.db.pool.damaged(id, "two links lead to the page, or it is past the end")
	}
	c.seen[id] = true
	if c.done++; c.progress != nil {
		c.progress(c.done, c.report.Pages)
	}
	return nil
}

func (c *checker) freeList(id pageID) error {
	var count int64
	for ; id != metaID; count++ {
		if err := c.claim(id); err != nil {
			return err
		}
		if err := c.db.look(id, freePage, func(p page) { id = p.id(atLink) }); err != nil {
			return err
		}
	}
	if count != c.report.FreePages {
		return c.db.pool.damaged(metaID, fmt.Sprintf("it counts %d free pages, and the list has %d", c.report.FreePages, count))
	}
	return nil
}

// tree checks a subtree whose keys must be in [from, to). A nil to is no end.
func (c *checker) tree(id pageID, from, to []byte, depth int) error {
	if err := c.claim(id); err != nil {
		return err
	}
	f, err := c.db.pool.pin(id)
	if err != nil {
		return err
	}
	p := page(bytes.Clone(f.data))
	c.db.pool.unpin(f)
	if fault := p.fault(from, to); fault != "" {
		return c.db.pool.damaged(id, fault)
	}
	if p.kind() == leafPage {
		if c.report.Height != 0 && c.report.Height != depth {
			return c.db.pool.damaged(id, "the leaf is not as deep as the first")
		}
		c.report.Height = depth
		return c.values(p)
	}
	for i := 0; i <= p.count(); i++ {
		end := to
		if i < p.count() {
			end = p.cell(i).key()
		}
		if err := c.tree(p.child(i), from, end, depth+1); err != nil {
			return err
		}
		from = end
	}
	return nil
}

func (c *checker) values(leaf page) error {
	for i := range leaf.count() {
		var chain []pageID
		if _, err := c.db.valueOf(leaf.cell(i), func(id pageID) { chain = append(chain, id) }); err != nil {
			return err
		}
		for _, id := range chain {
			if err := c.claim(id); err != nil {
				return err
			}
		}
		c.report.Keys++
	}
	return nil
}

// fault says what is wrong with a tree page, or returns "".
func (p page) fault(from, to []byte) string {
	interior := p.kind() == interiorPage
	switch {
	case !interior && p.kind() != leafPage:
		return notInTree
	case p.heap() > pageSize || p.heap() < headerSize+p.count()*slotSize:
		return "its slots run into its cells"
	case interior && p.count() == 0:
		return "an interior page has no key"
	}
	used := 0
	for i := range p.count() {
		at := p.slot(i)
		if at < p.heap() || at > pageSize-cellHeader || cell(p[at:]).size() > min(pageSize-at, maxCell) {
			return "a cell is out of bounds"
		}
		c := p.cell(i)
		if used += len(c); used > pageSize-p.heap() {
			return "its cells overlap"
		}
		if (interior && len(c.payload()) != 4) || (c.isSpilled() && (len(c.payload()) != 8 || c.spilledLen() > MaxValue)) {
			return "a cell is malformed"
		}
		if order := bytes.Compare(c.key(), from); order < 0 || (order == 0 && i > 0) || (to != nil && bytes.Compare(c.key(), to) >= 0) {
			return "its keys are out of order"
		}
		from = c.key()
	}
	return ""
}

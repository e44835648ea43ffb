package store

import (
	"bytes"
	"slices"
)

// set gives a key a value, or none, and returns what it had.
func (e *edit) set(key []byte, v value) (before value, err error) {
	root := e.db.root
	before, grown, err := e.setBelow(root, key, v)
	if err != nil {
		return value{}, err
	}
	p, err := e.read(root)
	newRoot := root
	switch {
	case err != nil:
	case grown.split != nil:
		if newRoot, err = e.allocate(); err == nil {
			e.write(newRoot).fill(interiorPage, root, []cell{grown.split})
		}
	case p.kind() == interiorPage && p.count() == 0:
		newRoot = p.child(0)
		err = e.free(root)
	}
	if err == nil && newRoot != root {
		e.write(metaID).setID(atRoot, newRoot)
	}
	return before, err
}

// effect is what a change to a page asks of its parent.
type effect struct {
	// split is the cell for a new page to its right.
	split cell
	// shrank says that it may now be sparse.
	shrank bool
}

func (e *edit) setBelow(id pageID, key []byte, v value) (value, effect, error) {
	p, err := e.read(id)
	if err != nil {
		return value{}, effect{}, err
	}
	if p.kind() == leafPage {
		return e.setInLeaf(id, p, key, v)
	}
	if p.kind() != interiorPage {
		return value{}, effect{}, e.db.pool.damaged(id, notInTree)
	}
	i := p.childFor(key)
	before, below, err := e.setBelow(p.child(i), key, v)
	var here effect
	switch {
	case err != nil:
	case below.split != nil:
		here.split, err = e.insert(id, i, below.split)
	case below.shrank && e.write(p.child(i)).sparse():
		here, err = e.rebalance(id, max(i-1, 0))
	}
	return before, here, err
}

func (e *edit) setInLeaf(id pageID, p page, key []byte, v value) (before value, here effect, err error) {
	i, found := p.search(key)
	var old, c cell
	if found {
		old = p.cell(i)
		var chain []pageID
		before, err = e.db.valueOf(old, func(id pageID) { chain = append(chain, id) })
		// Last first, so that the next large value gets them in order.
		for i := len(chain) - 1; i >= 0 && err == nil; i-- {
			err = e.free(chain[i])
		}
	}
	if err == nil && v.found {
		c, err = e.leafCell(key, v.data)
	}
	switch {
	case err != nil || (!found && !v.found):
		return before, here, err
	case len(c) == len(old):
		copy(e.write(id).cell(i), c)
		return before, here, nil
	case found:
		e.write(id).remove(i)
	}
	if here.shrank = len(c) < len(old); v.found {
		here.split, err = e.insert(id, i, c)
	}
	return before, here, err
}

// leafCell returns the cell for a value, which it spills if that is too large for one.
func (e *edit) leafCell(key, data []byte) (cell, error) {
	if cellHeader+len(key)+len(data) <= maxCell {
		return newCell(key, data, 0), nil
	}
	payload := le.AppendUint32(make([]byte, 4, 8), uint32(len(data)))
	link := payload
	for part := range slices.Chunk(data, capacity) {
		id, err := e.allocate()
		if err != nil {
			return nil, err
		}
		le.PutUint32(link, uint32(id))
		p := e.write(id)
		p.reset(overflowPage, metaID)
		p.setCount(copy(p[headerSize:], part))
		link = p[atLink:]
	}
	return newCell(key, payload, spilled), nil
}

// insert adds a cell to a page that has been read, and splits that if it must.
func (e *edit) insert(id pageID, i int, c cell) (split cell, err error) {
	p := e.write(id)
	if p.insert(i, c) {
		return nil, nil
	}
	return e.spread(id, slices.Insert(p.cells(), i, c), i == p.count())
}

// spread makes cells the contents of a page, and of a new one to its right if
// they do not fit. After an append the first stays full, for loads in key order.
func (e *edit) spread(id pageID, cells []cell, appended bool) (split cell, err error) {
	p := e.write(id)
	kind, link, total := p.kind(), p.id(atLink), 0
	for _, c := range cells {
		total += len(c) + slotSize
	}
	if total <= capacity {
		p.fill(kind, link, cells)
		return nil, nil
	}
	cut := 0
	for left := 0; left < total/2; cut++ {
		left += len(cells[cut]) + slotSize
	}
	if appended && kind == leafPage {
		cut = len(cells) - 1
	}
	right, err := e.allocate()
	if err != nil {
		return nil, err
	}
	if kind == interiorPage {
		// The key at the cut moves up, and leaves its child to the right page.
		cut--
		p.fill(kind, link, cells[:cut])
		e.write(right).fill(kind, cells[cut].target(), cells[cut+1:])
		return childCell(cells[cut].key(), right), nil
	}
	p.fill(kind, link, cells[:cut])
	e.write(right).fill(kind, link, cells[cut:])
	return childCell(separator(cells[cut-1].key(), cells[cut].key()), right), nil
}

// separator returns the shortest key that is above last and not above first.
func separator(last, first []byte) []byte {
	n := 0
	for n < len(last) && last[n] == first[n] {
		n++
	}
	return first[:n+1]
}

// rebalance merges children i and i+1 of a page, or evens them out.
func (e *edit) rebalance(parent pageID, i int) (here effect, err error) {
	p := e.write(parent)
	leftID, rightID, between := p.child(i), p.child(i+1), bytes.Clone(p.cell(i).key())
	left, err := e.read(leftID)
	if err != nil {
		return here, err
	}
	right, err := e.read(rightID)
	if err != nil {
		return here, err
	}
	cells := left.cells()
	if left.kind() == interiorPage {
		cells = append(cells, childCell(between, right.child(0)))
	}
	cells = append(cells, right.cells()...)
	p.remove(i)
	if err := e.free(rightID); err != nil {
		return here, err
	}
	split, err := e.spread(leftID, cells, false)
	if err == nil && split != nil {
		here.split, err = e.insert(parent, i, split)
	}
	here.shrank = true
	return here, err
}

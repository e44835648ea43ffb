package store

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"sort"

	"github.com/tmd-project/tmd/internal/wal"
)

const pageSize = 8192

// Offsets in a page.
const (
	atChecksum = 0
	atLSN      = 8
	atKind     = 16 // the log's changes cover the page from here on
	atCount    = 18
	atLink     = 20
	atHeap     = 24
	headerSize = 28

	// In the meta page, whose link is the first free page.
	atRoot      = headerSize
	atPages     = headerSize + 4
	atFreePages = headerSize + 8
)

const (
	capacity = pageSize - headerSize
	slotSize = 2
	// maxCell lets four cells share a page, so both halves of a split fit.
	maxCell    = capacity/4 - slotSize
	cellHeader = 4
	// spilled marks a cell whose value is in a chain of overflow pages.
	spilled = 1 << 15
)

type pageKind byte

const (
	metaPage     pageKind = 1
	leafPage     pageKind = 2
	interiorPage pageKind = 3 // its link is the child before its first key
	overflowPage pageKind = 4 // its count is of bytes, and its link the next page
	freePage     pageKind = 5 // its link is the next free page
)

// pageID is a page's place in the file. As a link, metaID means none.
type pageID uint32

const metaID pageID = 0

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// page is pageSize bytes. In a tree page, slots grow up from the header and
// cells down from the end. Unused bytes are zero, which keeps its image small.
type page []byte

func (p page) lsn() wal.LSN       { return wal.LSN(le.Uint64(p[atLSN:])) }
func (p page) kind() pageKind     { return pageKind(p[atKind]) }
func (p page) count() int         { return int(le.Uint16(p[atCount:])) }
func (p page) heap() int          { return int(le.Uint16(p[atHeap:])) }
func (p page) id(at int) pageID   { return pageID(le.Uint32(p[at:])) }
func (p page) setLSN(lsn wal.LSN) { le.PutUint64(p[atLSN:], uint64(lsn)) }
func (p page) setCount(n int)     { le.PutUint16(p[atCount:], uint16(n)) }
func (p page) setHeap(at int)     { le.PutUint16(p[atHeap:], uint16(at)) }

func (p page) setID(at int, id pageID) { le.PutUint32(p[at:], uint32(id)) }

// checksum ties the page to its store and its place.
func (p page) checksum(store uint64, id pageID) uint32 {
	return crc32.Update(uint32(store)^uint32(id), castagnoli, p[atChecksum+4:])
}

// reset makes p an empty page.
func (p page) reset(kind pageKind, link pageID) {
	clear(p[atKind:])
	p[atKind] = byte(kind)
	p.setID(atLink, link)
	if kind == leafPage || kind == interiorPage {
		p.setHeap(pageSize)
	}
}

func (p page) slot(i int) int { return int(le.Uint16(p[headerSize+i*slotSize:])) }

func (p page) cell(i int) cell {
	c := cell(p[p.slot(i):])
	return c[:c.size()]
}

// search returns the place of the first cell whose key is not below key.
func (p page) search(key []byte) (i int, found bool) {
	return sort.Find(p.count(), func(i int) int { return bytes.Compare(key, cell(p[p.slot(i):]).key()) })
}

// childFor returns which child of an interior page covers key. Child i+1 begins at key i.
func (p page) childFor(key []byte) int {
	i, found := p.search(key)
	if found {
		i++
	}
	return i
}

func (p page) child(i int) pageID {
	if i == 0 {
		return p.id(atLink)
	}
	return p.cell(i - 1).target()
}

// insert adds a cell at place i, if it fits without moving other cells.
func (p page) insert(i int, c cell) bool {
	end, at := headerSize+p.count()*slotSize, p.heap()-len(c)
	if at < end+slotSize {
		return false
	}
	slot := headerSize + i*slotSize
	copy(p[slot+slotSize:], p[slot:end])
	le.PutUint16(p[slot:], uint16(at))
	copy(p[at:], c)
	p.setHeap(at)
	p.setCount(p.count() + 1)
	return true
}

func (p page) remove(i int) {
	c := p.cell(i)
	if p.slot(i) == p.heap() {
		p.setHeap(p.heap() + len(c))
	}
	clear(c)
	slot, end := headerSize+i*slotSize, headerSize+p.count()*slotSize
	copy(p[slot:], p[slot+slotSize:end])
	clear(p[end-slotSize : end])
	p.setCount(p.count() - 1)
}

// cells returns copies of the cells.
func (p page) cells() []cell {
	p = bytes.Clone(p)
	cells := make([]cell, p.count(), p.count()+1)
	for i := range cells {
		cells[i] = p.cell(i)
	}
	return cells
}

// fill replaces the contents with cells that fit.
func (p page) fill(kind pageKind, link pageID, cells []cell) {
	p.reset(kind, link)
	for i, c := range cells {
		if !p.insert(i, c) {
			panic("store: the cells do not fit in a page")
		}
	}
}

// sparse reports whether a tree page is less than a quarter full.
func (p page) sparse() bool {
	used := 0
	for i := 0; i < p.count() && used < capacity/4; i++ {
		used += len(p.cell(i)) + slotSize
	}
	return used < capacity/4
}

// cell is a key and a payload: a value, a child, or the first page and length of a spilled value.
type cell []byte

func newCell(key, payload []byte, flags uint16) cell {
	c := make(cell, 0, cellHeader+len(key)+len(payload))
	c = le.AppendUint16(le.AppendUint16(c, uint16(len(key))), uint16(len(payload))|flags)
	return append(append(c, key...), payload...)
}

func childCell(key []byte, child pageID) cell {
	return newCell(key, le.AppendUint32(nil, uint32(child)), 0)
}

func (c cell) size() int       { return cellHeader + int(le.Uint16(c)) + int(le.Uint16(c[2:])&^spilled) }
func (c cell) key() []byte     { return c[cellHeader : cellHeader+int(le.Uint16(c))] }
func (c cell) payload() []byte { return c[cellHeader+int(le.Uint16(c)):] }
func (c cell) isSpilled() bool { return le.Uint16(c[2:])&spilled != 0 }
func (c cell) target() pageID  { return pageID(le.Uint32(c.payload())) }
func (c cell) spilledLen() int { return int(le.Uint32(c.payload()[4:])) }

package store

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

// pool caches pages, and evicts by the clock algorithm.
//
// It cannot run out for good: a reader pins one page at a time, a checkpoint
// flushBatch, and the one writer at most two for each level of the tree.
type pool struct {
	file vfs.File
	path string
	log  *wal.Log
	size int

	counts poolCounts

	mu       sync.Mutex
	unpinned sync.Cond
	byID     map[pageID]*frame
	frames   []*frame // grows up to size
	hand     int
}

// frame holds one page. The store's latch guards its data.
type frame struct {
	id     pageID
	data   page
	pins   int
	recent bool
	// recLSN is the record that made the page dirty, or 0 while it is clean.
	recLSN wal.LSN
}

func newPool(file vfs.File, path string, log *wal.Log, size int) *pool {
	p := &pool{file: file, path: path, log: log, size: size, byID: map[pageID]*frame{}}
	p.unpinned.L = &p.mu
	return p
}

// pin returns a page, which stays in the pool until unpin.
func (p *pool) pin(id pageID) (*frame, error) { return p.fetch(id, true) }

// fetch is pin. Without load, the caller replaces the whole page.
func (p *pool) fetch(id pageID, load bool) (*frame, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.byID[id]
	if f != nil {
		p.counts.hits.Add(1)
	}
	for f == nil {
		if f = p.victim(); f == nil {
			p.unpinned.Wait()
			f = p.byID[id]
		} else if err := p.reuse(f, id, load); err != nil {
			return nil, err
		}
	}
	f.pins++
	f.recent = true
	return f, nil
}

func (p *pool) unpin(f *frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if f.pins--; f.pins == 0 {
		p.unpinned.Broadcast()
	}
}

// victim returns a frame to reuse, or nil if all are pinned.
func (p *pool) victim() *frame {
	if len(p.frames) < p.size {
		p.frames = append(p.frames, &frame{data: make(page, pageSize)})
		p.counts.frames.Add(1)
		return p.frames[len(p.frames)-1]
	}
	for range 2 * p.size {
		f := p.frames[p.hand]
		p.hand = (p.hand + 1) % p.size
		if f.pins == 0 && !f.recent {
			return f
		}
		f.recent = false
	}
	return nil
}

func (p *pool) reuse(f *frame, id pageID, load bool) error {
	if f.recLSN != 0 {
		if err := p.write(f.id, f.data); err != nil {
			return err
		}
		f.recLSN = 0
	}
	if p.byID[f.id] == f {
		delete(p.byID, f.id)
	}
	if load {
		p.counts.misses.Add(1)
		if err := p.read(id, f.data); err != nil {
			return err
		}
	}
	f.id, p.byID[id] = id, f
	return nil
}

func (p *pool) read(id pageID, data page) error {
	n, err := p.file.ReadAt(data, int64(id)*pageSize)
	switch {
	case n < pageSize && errors.Is(err, io.EOF):
		return p.damaged(id, "the file ends before the page")
	case n < pageSize:
		return err
	case le.Uint32(data[atChecksum:]) != data.checksum(p.log.ID(), id):
		return p.damaged(id, "the page fails its checksum")
	case data.lsn() >= p.log.End():
		return p.damaged(id, "the page is newer than the log")
	}
	return nil
}

func (p *pool) damaged(id pageID, reason string) error {
	return &wal.CorruptError{Path: p.path, Offset: int64(id) * pageSize, Reason: reason}
}

// write writes a page, after the log that could undo or redo it.
func (p *pool) write(id pageID, data page) error {
	err := p.log.Sync(data.lsn())
	if err == nil {
		le.PutUint32(data[atChecksum:], data.checksum(p.log.ID(), id))
		_, err = p.file.WriteAt(data, int64(id)*pageSize)
	}
	if err != nil {
		return stopped(p.log.Fail(err))
	}
	return nil
}

// changed notes that the record at lsn has changed a pinned page. The caller
// holds the store's latch exclusively.
func (f *frame) changed(lsn wal.LSN) {
	f.data.setLSN(lsn)
	f.recLSN = cmp.Or(f.recLSN, lsn)
}

// dirtyPage is an entry of the dirty page table.
type dirtyPage struct {
	id     pageID
	recLSN wal.LSN
}

// dirty returns the dirty page table, in the file's order. The caller holds the store's latch.
func (p *pool) dirty() (table []dirtyPage) {
	p.mu.Lock()
	for _, f := range p.frames {
		if f.recLSN != 0 {
			table = append(table, dirtyPage{f.id, f.recLSN})
		}
	}
	p.mu.Unlock()
	slices.SortFunc(table, func(a, b dirtyPage) int { return cmp.Compare(a.id, b.id) })
	return table
}

// takeDirty copies a page that is still dirty since the same record, and marks
// it clean. It stays pinned until the caller has written the copy, so that no
// later version is written first. The caller holds the store's latch.
func (p *pool) takeDirty(d dirtyPage, into page) *frame {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.byID[d.id]
	if f == nil || f.recLSN != d.recLSN {
		return nil
	}
	copy(into, f.data)
	f.recLSN = 0
	f.pins++
	return f
}

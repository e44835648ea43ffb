package crashfs

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
)

const sectorSize = 512

// node is a directory, or a file's content.
type node struct {
	dir   bool
	cache []byte       // what reads see
	disk  []byte       // what a power cut leaves
	dirty map[int]bool // the sectors that the next sync copies to disk
	kept  int          // how much of disk no unsynced truncation has cut off
}

func (n *node) clone() *node {
	return &node{n.dir, slices.Clone(n.cache), slices.Clone(n.disk), maps.Clone(n.dirty), n.kept}
}

func resize(b []byte, size int) []byte {
	if size <= len(b) {
		return b[:size]
	}
	return append(b, make([]byte, size-len(b))...)
}

func (n *node) write(p []byte, at int) {
	if len(p) == 0 {
		return
	}
	n.cache = resize(n.cache, max(len(n.cache), at+len(p)))
	copy(n.cache[at:], p)
	if n.dirty == nil {
		n.dirty = map[int]bool{}
	}
	for s := at / sectorSize; s*sectorSize < at+len(p); s++ {
		n.dirty[s] = true
	}
}

func (n *node) truncate(size int) {
	n.cache = resize(n.cache, size)
	n.kept = min(n.kept, size)
}

// persist copies the first length bytes of a sector from the cache to disk.
func (n *node) persist(disk []byte, sector, length int) {
	from := sector * sectorSize
	if to := min(from+length, len(disk), len(n.cache)); from < to {
		copy(disk[from:to], n.cache[from:])
	}
}

func (n *node) sync() {
	n.disk = resize(n.disk[:n.kept], len(n.cache))
	for s := range n.dirty {
		n.persist(n.disk, s, sectorSize)
	}
	n.dirty, n.kept = nil, len(n.disk)
}

// survivor returns the node after a power cut. With no rng, nothing unsynced is kept.
func (n *node) survivor(rng *rand.Rand) *node {
	disk := slices.Clone(n.disk)
	if rng != nil {
		if rng.IntN(2) == 0 {
			disk = disk[:n.kept]
		}
		if grown := len(n.cache) - len(disk); grown > 0 {
			disk = resize(disk, len(disk)+[]int{0, rng.IntN(grown), grown, grown}[rng.IntN(4)])
		}
		share := []float64{0.2, 0.5, 0.9, 1}[rng.IntN(4)]
		for _, s := range slices.Sorted(maps.Keys(n.dirty)) {
			if rng.Float64() < share {
				n.persist(disk, s, sectorSize)
			} else if rng.IntN(4) == 0 {
				n.persist(disk, s, rng.IntN(sectorSize))
			}
		}
	}
	return &node{dir: n.dir, cache: slices.Clone(disk), disk: disk, kept: len(disk)}
}

// file implements vfs.File.
type file struct {
	fs       *FS
	node     *node
	path     string
	readOnly bool
	closed   bool
}

// open wraps a call that needs the file to be open.
func (f *file) open(call func()) func() error {
	return func() error {
		if f.closed {
			return fs.ErrClosed
		}
		call()
		return nil
	}
}

func (f *file) writable(call func()) func() error {
	if f.readOnly {
		return func() error { return fs.ErrPermission }
	}
	return f.open(call)
}

func (f *file) ReadAt(p []byte, at int64) (n int, err error) {
	err = f.fs.look("read", f.path, f.open(func() {
		n = copy(p, f.node.cache[min(int(at), len(f.node.cache)):])
	}))
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(p []byte, at int64) (n int, err error) {
	write := func(length int) {
		n = length
		f.node.write(p[:n], int(at))
	}
	err = f.fs.do("write", f.path, f.writable(func() { write(len(p)) }), func() { write(len(p) / 2) })
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.fs.do("truncate", f.path, f.writable(func() { f.node.truncate(int(size)) }), nil)
}

func (f *file) Sync() error {
	return f.fs.do("sync", f.path, f.open(f.node.sync), func() { f.node.dirty = nil })
}

func (f *file) Size() (size int64, err error) {
	err = f.fs.look("stat", f.path, f.open(func() { size = int64(len(f.node.cache)) }))
	return size, err
}

func (f *file) Close() error {
	return f.fs.look("close", f.path, f.open(func() { f.closed = true }))
}

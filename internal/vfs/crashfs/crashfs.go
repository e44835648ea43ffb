// Package crashfs is a file system in memory, for tests, that knows what is
// durable and can fail at any I/O.
//
// An FS stands for one run of one process. Kill, PowerCut and Tear end that run,
// so that all its later calls fail, and return what the next run would find.
// Each can be called many times, for different fates of the same moment.
//
// Only calls that change or sync something count as I/O. Paths are absolute.
// One lock guards an FS and all its files.
package crashfs

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"

	"github.com/tmd-project/tmd/internal/vfs"
)

// ErrCrashed is the error of every call after a crash.
var ErrCrashed = errors.New("crashed")

// Op describes an I/O that is about to happen.
type Op struct {
	// N counts the I/Os of this FS, from 1.
	N int
	// Kind is create, write, truncate, sync, rename, remove, mkdir or syncdir.
	Kind string
	Path string
}

// change is an unsynced, atomic change to a directory. A nil node removes a name.
type change struct {
	dir   string
	names map[string]*node
}

// FS implements vfs.FS.
type FS struct {
	mu      sync.Mutex
	live    map[string]*node
	durable map[string]*node
	changes []change
	locks   map[string]bool
	hook    func(Op) error
	ops     int
	crashed bool
}

// New returns a file system that holds the directory "/".
func New() *FS { return settled(map[string]*node{"/": {dir: true}}) }

func settled(nodes map[string]*node) *FS {
	return &FS{live: nodes, durable: maps.Clone(nodes), locks: map[string]bool{}}
}

// Inject has hook called before each I/O, with no lock held, so it may block.
// If it returns an error the I/O fails: a write stores only its first half, and
// a sync leaves the unsynced bytes readable, but never to be durable.
// ErrCrashed ends the run before the I/O.
func (f *FS) Inject(hook func(Op) error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hook = hook
}

// FailAt makes the nth I/O from now fail with err, such as syscall.ENOSPC.
func (f *FS) FailAt(n int, err error) {
	n += f.Ops()
	f.Inject(func(op Op) error {
		if op.N == n {
			return err
		}
		return nil
	})
}

// CrashAt ends the run just before the nth I/O from now.
func (f *FS) CrashAt(n int) { f.FailAt(n, ErrCrashed) }

// Ops returns the number of I/Os begun so far.
func (f *FS) Ops() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.ops
}

// Kill is the death of the process alone: what was unsynced stays readable, and unsynced.
func (f *FS) Kill() *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.crashed = true
	clones := map[*node]*node{nil: nil}
	clone := func(nodes map[string]*node) map[string]*node {
		out := make(map[string]*node, len(nodes))
		for path, n := range nodes {
			if _, ok := clones[n]; !ok {
				clones[n] = n.clone()
			}
			out[path] = clones[n]
		}
		return out
	}
	next := &FS{live: clone(f.live), durable: clone(f.durable), locks: map[string]bool{}}
	for _, c := range f.changes {
		next.changes = append(next.changes, change{c.dir, clone(c.names)})
	}
	return next
}

// PowerCut loses everything that was not synced.
func (f *FS) PowerCut() *FS { return f.reboot(nil) }

// Tear is a power cut that keeps a random subset of the unsynced directory
// changes, size changes and sectors, some of those only in part.
func (f *FS) Tear(seed uint64) *FS { return f.reboot(rand.New(rand.NewPCG(seed, 0))) }

func (f *FS) reboot(rng *rand.Rand) *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.crashed = true
	names := maps.Clone(f.durable)
	for _, c := range f.changes {
		if rng != nil && rng.IntN(2) == 0 {
			c.apply(names)
		}
	}
	nodes := map[string]*node{}
	for _, path := range slices.Sorted(maps.Keys(names)) { // parents come first
		if path == "/" || nodes[filepath.Dir(path)] != nil {
			nodes[path] = names[path].survivor(rng)
		}
	}
	return settled(nodes)
}

func (c change) apply(names map[string]*node) {
	for path, n := range c.names {
		if n == nil {
			delete(names, path)
		} else {
			names[path] = n
		}
	}
}

func (f *FS) change(path string, names map[string]*node) {
	c := change{filepath.Dir(path), names}
	c.apply(f.live)
	f.changes = append(f.changes, c)
}

// look runs a call that is not an I/O, under the lock.
func (f *FS) look(kind, path string, call func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := ErrCrashed
	if !f.crashed {
		err = call()
	}
	if err != nil {
		return &fs.PathError{Op: kind, Path: path, Err: err}
	}
	return nil
}

// do runs an I/O under the lock: call, or if the hook fails it, failed (if not nil).
func (f *FS) do(kind, path string, call func() error, failed func()) error {
	f.mu.Lock()
	f.ops++
	op, hook := Op{f.ops, kind, path}, f.hook
	f.mu.Unlock()
	var fault error
	if hook != nil {
		fault = hook(op)
	}
	return f.look(kind, path, func() error {
		switch {
		case fault == nil:
			return call()
		case errors.Is(fault, ErrCrashed):
			f.crashed = true
		case failed != nil:
			failed()
		}
		return fault
	})
}

func (f *FS) needDir(dir string) error {
	if n := f.live[dir]; n == nil || !n.dir {
		return fs.ErrNotExist
	}
	return nil
}

// Open implements vfs.FS.
func (f *FS) Open(path string, mode vfs.Mode) (vfs.File, error) {
	h := &file{fs: f, path: filepath.Clean(path), readOnly: mode == vfs.ReadOnly}
	open := func() error {
		h.node = f.live[h.path]
		switch {
		case h.node == nil && (mode != vfs.Create || f.needDir(filepath.Dir(h.path)) != nil):
			return fs.ErrNotExist
		case h.node == nil:
			h.node = &node{}
			f.change(h.path, map[string]*node{h.path: h.node})
		case h.node.dir:
			return fs.ErrInvalid
		case mode == vfs.Create:
			h.node.truncate(0)
		}
		return nil
	}
	var err error
	if mode == vfs.Create {
		err = f.do("create", h.path, open, nil)
	} else {
		err = f.look("open", h.path, open)
	}
	if err != nil {
		return nil, err
	}
	return h, nil
}

// Rename implements vfs.FS, for files.
func (f *FS) Rename(from, to string) error {
	from, to = filepath.Clean(from), filepath.Clean(to)
	return f.do("rename", from, func() error {
		n := f.live[from]
		if n == nil {
			return fs.ErrNotExist
		}
		if n.dir || filepath.Dir(from) != filepath.Dir(to) {
			return fs.ErrInvalid
		}
		f.change(to, map[string]*node{from: nil, to: n})
		return nil
	}, nil)
}

// Remove implements vfs.FS.
func (f *FS) Remove(path string) error {
	path = filepath.Clean(path)
	return f.do("remove", path, func() error {
		if f.live[path] == nil {
			return fs.ErrNotExist
		}
		if len(f.children(path)) > 0 {
			return fs.ErrExist
		}
		f.change(path, map[string]*node{path: nil})
		return nil
	}, nil)
}

// List implements vfs.FS.
func (f *FS) List(dir string) (names []string, err error) {
	dir = filepath.Clean(dir)
	err = f.look("list", dir, func() error {
		names = f.children(dir)
		return f.needDir(dir)
	})
	return names, err
}

func (f *FS) children(dir string) (names []string) {
	for path := range f.live {
		if path != dir && filepath.Dir(path) == dir {
			names = append(names, filepath.Base(path))
		}
	}
	slices.Sort(names)
	return names
}

// Mkdir implements vfs.FS.
func (f *FS) Mkdir(dir string) error {
	dir = filepath.Clean(dir)
	return f.do("mkdir", dir, func() error {
		if f.live[dir] != nil {
			return fs.ErrExist
		}
		err := f.needDir(filepath.Dir(dir))
		if err == nil {
			f.change(dir, map[string]*node{dir: {dir: true}})
		}
		return err
	}, nil)
}

// SyncDir implements vfs.FS.
func (f *FS) SyncDir(dir string) error {
	dir = filepath.Clean(dir)
	return f.do("syncdir", dir, func() error {
		for _, c := range f.changes {
			if c.dir == dir {
				c.apply(f.durable)
			}
		}
		f.changes = slices.DeleteFunc(f.changes, func(c change) bool { return c.dir == dir })
		return f.needDir(dir)
	}, nil)
}

// Lock implements vfs.FS. It makes no file.
func (f *FS) Lock(path string) (io.Closer, error) {
	path = filepath.Clean(path)
	err := f.look("lock", path, func() error {
		if f.locks[path] {
			return vfs.ErrLocked
		}
		err := f.needDir(filepath.Dir(path))
		f.locks[path] = err == nil
		return err
	})
	if err != nil {
		return nil, err
	}
	return unlock(sync.OnceValue(func() error {
		return f.look("unlock", path, func() error { delete(f.locks, path); return nil })
	})), nil
}

type unlock func() error

func (u unlock) Close() error { return u() }

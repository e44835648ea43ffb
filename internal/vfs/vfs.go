// Package vfs is the one seam between tmd's stores and the file system, so that
// tests can put package crashfs in its place.
//
// Nothing is durable until it is synced: a file's bytes and size by File.Sync,
// and the creation, renaming or removal of a name by SyncDir on its directory.
// A crash leaves each unsynced byte old or new, and harms no other. After a
// failed sync, bytes may be readable and yet never become durable unless they
// are written again. Files and directories are created for their owner alone.
package vfs

import (
	"errors"
	"io"
	"io/fs"
	"path/filepath"
)

// Mode says how a file is opened.
type Mode int

const (
	// ReadOnly opens a file that exists, for reading.
	ReadOnly Mode = iota
	// ReadWrite opens a file that exists.
	ReadWrite
	// Create makes a file, or empties the one that is there.
	Create
)

// ErrLocked says that someone else holds a lock.
var ErrLocked = errors.New("locked")

// FS is a file system. Its errors name the path, and match those of io/fs.
type FS interface {
	Open(path string, mode Mode) (File, error)
	// Rename replaces to with from, atomically. Both are in one directory.
	Rename(from, to string) error
	Remove(path string) error
	// List returns the sorted names in a directory.
	List(dir string) ([]string, error)
	Mkdir(dir string) error
	SyncDir(dir string) error
	// Lock takes a lock that lasts until it is closed or the process ends. It
	// returns ErrLocked rather than wait.
	Lock(path string) (io.Closer, error)
}

// File is an open file. It is safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
	Truncate(size int64) error
	Size() (int64, error)
}

// MkdirAll makes a directory and its parents, durably.
func MkdirAll(fsys FS, dir string) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	if parent == dir {
		return nil
	}
	if err := MkdirAll(fsys, parent); err != nil {
		return err
	}
	err := fsys.Mkdir(dir)
	existed := errors.Is(err, fs.ErrExist)
	if err != nil && !existed {
		return err
	}
	// Whoever made it may have died before the sync. A parent that we cannot
	// read, or that cannot be synced at all, is not one that we wrote to.
	err = fsys.SyncDir(parent)
	if existed && (errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)) {
		return nil
	}
	return err
}

// Package local is a journal's directory, which both kinds of journal use: the
// lock, the file journal's snapshot and log, and the marker that says that the
// journal is on JetStream.
package local

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

const (
	// Kind begins the snapshot and each file of the log.
	Kind = "tmd-jrnl"
	// SnapshotName is the snapshot's file.
	SnapshotName = "snapshot"
	lockName     = "lock"
)

// Dir is a journal's directory. All but Lock, Marker and Empty need the lock.
type Dir struct {
	FS   vfs.FS
	Path string
}

// Lock makes the directory if need be, and keeps other processes out of it.
func (d Dir) Lock() (io.Closer, error) {
	if err := vfs.MkdirAll(d.FS, d.Path); err != nil {
		return nil, err
	}
	lock, err := d.FS.Lock(filepath.Join(d.Path, lockName))
	if errors.Is(err, vfs.ErrLocked) {
		return nil, errors.New("it is in use by another process: stop that one, or give this node a data directory of its own")
	}
	return lock, err
}

// CheckWindow refuses a window that makes no sense.
func CheckWindow(w record.Window) error {
	if w.Duration < 0 || w.Outcomes < 0 || w.Keys < 0 {
		return errors.New("the window and its limits on outcomes and keys cannot be negative")
	}
	return nil
}

// CheckName refuses to rename a node. An empty name accepts any.
func CheckName(kept, name string) error {
	if name == "" || name == kept {
		return nil
	}
	return fmt.Errorf("it belongs to node %[1]q, not %[2]q, and transactions in flight find a node by its name: "+
		"name this node %[1]q again, or give %[2]q a new data directory once %[1]q has nothing in doubt", kept, name)
}

// ErrNoName says that a journal cannot be made.
var ErrNoName = errors.New("a new journal needs the node's name")

// Files is a file journal whose log is open.
type Files struct {
	Log *wal.Log
	// State is nil if there is no journal yet.
	State *record.State
	// SnapshotAt is the snapshot's position in the log.
	SnapshotAt   wal.LSN
	SnapshotSize int64
}

// Recover loads the snapshot, and then the log from the snapshot's position.
// Where there is no journal it makes an empty log. The first snapshot follows
// that before any record, so an empty log alone is a creation that was cut
// short, and all else is damage.
func (d Dir) Recover(window record.Window, segment int64) (Files, error) {
	var f Files
	err := d.recover(&f, window, wal.Options{Kind: Kind, SegmentSize: segment, Gather: true})
	if err == nil {
		return f, nil
	}
	if f.Log != nil {
		_ = f.Log.Close() // it could only repeat err
	}
	if _, damaged := errors.AsType[*wal.CorruptError](err); damaged {
		err = fmt.Errorf("%w; keep the directory as it is, since it may hold decisions that prepared branches wait for", err)
	}
	return Files{}, err
}

func (d Dir) recover(f *Files, window record.Window, opts wal.Options) error {
	path := filepath.Join(d.Path, SnapshotName)
	snapshot, size, err := wal.ReadFile(d.FS, path, Kind, func(entry []byte) (err error) {
		if f.State != nil {
			return f.State.Load(entry)
		}
		f.State, err = record.Restore(entry, window)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist):
		opts.Create = true
		if f.Log, err = wal.Open(d.FS, d.Path, opts); err == nil && f.Log.End() != wal.Start {
			err = &wal.CorruptError{Path: path, Reason: "the file is missing"}
		}
		return err
	case err != nil:
		return err
	case f.State == nil:
		return &wal.CorruptError{Path: path, Reason: "it has no entries"}
	}

	// This syncs the directory too, and with it the name of the snapshot just read.
	if f.Log, err = wal.Open(d.FS, d.Path, opts); errors.Is(err, fs.ErrNotExist) {
		return &wal.CorruptError{Path: d.Path, Reason: "it has a snapshot, but the log's files are missing"}
	} else if err != nil {
		return err
	}
	if snapshot.ID != f.Log.ID() || snapshot.LSN < f.Log.First() || snapshot.LSN > f.Log.End() {
		return &wal.CorruptError{Path: path, Reason: "it and the log are from different journals or different times"}
	}
	f.SnapshotAt, f.SnapshotSize = snapshot.LSN, size
	return f.Log.Scan(snapshot.LSN, func(_ wal.LSN, entry []byte) error { return f.State.Load(entry) })
}

// Load returns the state of the file journal, or nil if there is none.
func (d Dir) Load(window record.Window) (*record.State, error) {
	if names, err := d.files(); len(names) == 0 {
		return nil, err
	}
	f, err := d.Recover(window, 0)
	if err != nil {
		return nil, err
	}
	return f.State, f.Log.Close()
}

// Replace makes a file journal of a state, in place of any other. A crash
// leaves ruins, so a marker must be keeping the file journal from use.
func (d Dir) Replace(s *record.State) error {
	if err := d.Clear(); err != nil {
		return err
	}
	f, err := d.Recover(s.Window(), 0)
	if err != nil {
		return err
	}
	header := wal.Header{Kind: Kind, ID: f.Log.ID(), LSN: f.Log.End()}
	_, err = wal.WriteFile(d.FS, filepath.Join(d.Path, SnapshotName), header, s.Snapshot())
	return errors.Join(err, f.Log.Close())
}

// Clear removes the file journal. As with Replace, a marker must be in place.
func (d Dir) Clear() error {
	names, err := d.files()
	if len(names) == 0 {
		return err
	}
	for _, name := range names {
		if err := d.FS.Remove(filepath.Join(d.Path, name)); err != nil {
			return err
		}
	}
	return d.FS.SyncDir(d.Path)
}

// Empty says whether there is certainly no file journal.
func (d Dir) Empty() bool {
	names, err := d.files()
	return len(names) == 0 && (err == nil || errors.Is(err, fs.ErrNotExist))
}

// files lists what is there of a file journal.
func (d Dir) files() (files []string, err error) {
	names, err := d.FS.List(d.Path)
	for _, name := range names {
		if whole := strings.TrimSuffix(name, ".tmp"); whole == SnapshotName || whole == "control" || strings.HasSuffix(whole, ".wal") {
			files = append(files, name)
		}
	}
	return files, err
}

package local

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tmd-project/tmd/internal/codec"
	"github.com/tmd-project/tmd/internal/wal"
)

const (
	markerKind    = "tmd-repl"
	markerVersion = 1
)

// Marker says that a directory's journal is on JetStream, or on its way there
// or back. While there is one, the file journal does not run.
type Marker struct {
	Node, Journal string
	// Stream tells the stream from any other that had or will have its name.
	Stream string
	// Seeded is false while the file journal is whole, and may be the only copy.
	Seeded bool
}

// MarkerPath returns the marker's file.
func (d Dir) MarkerPath() string { return filepath.Join(d.Path, "replicated") }

// Marker returns the marker, or nil if there is none.
func (d Dir) Marker() (*Marker, error) {
	var m *Marker
	_, _, err := wal.ReadFile(d.FS, d.MarkerPath(), markerKind, func(entry []byte) error {
		in := codec.NewDecoder(entry)
		if v := in.Byte(); v != markerVersion {
			return fmt.Errorf("it has format %d and this tmd reads format %d: run a newer tmd", v, markerVersion)
		}
		m = &Marker{Seeded: in.Byte() != 0, Node: in.Text(), Journal: in.Text(), Stream: in.Text()}
		return in.Finish()
	})
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case m == nil:
		return nil, &wal.CorruptError{Path: d.MarkerPath(), Reason: "it has no entries"}
	}
	return m, nil
}

// Mark writes the marker, durably.
func (d Dir) Mark(m Marker) error {
	entry := []byte{markerVersion, 0}
	if m.Seeded {
		entry[1] = 1
	}
	entry = codec.AppendStrings(entry, m.Node, m.Journal, m.Stream)
	_, err := wal.WriteFile(d.FS, d.MarkerPath(), wal.Header{Kind: markerKind}, slices.Values([][]byte{entry}))
	return err
}

// Unmark removes the marker, durably.
func (d Dir) Unmark() error {
	if err := d.FS.Remove(d.MarkerPath()); err != nil {
		return err
	}
	return d.FS.SyncDir(d.Path)
}

package wal

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/tmd-project/tmd/internal/vfs"
)

const controlName = "control"

// segment is a file that holds the frames from base up to the next segment's base.
type segment struct {
	base LSN
	path string
	file vfs.File
}

func (s *segment) offset(lsn LSN) int64 { return headerSize + int64(lsn-s.base) }

func segmentName(base LSN) string { return fmt.Sprintf("%016x.wal", uint64(base)) }

func (l *Log) segmentPath(base LSN) string { return filepath.Join(l.dir, segmentName(base)) }

// listSegments returns the bases of the segment files in the directory, in order.
func (l *Log) listSegments() ([]LSN, error) {
	names, err := l.fs.List(l.dir)
	var bases []LSN
	for _, name := range names {
		base, err := strconv.ParseUint(strings.TrimSuffix(name, ".wal"), 16, 64)
		if err == nil && name == segmentName(LSN(base)) {
			bases = append(bases, LSN(base))
		}
	}
	return bases, err
}

// find returns the index of the segment that holds lsn, or -1 if it is before the first.
func (l *Log) find(lsn LSN) int {
	return sort.Search(len(l.segments), func(i int) bool { return l.segments[i].base > lsn }) - 1
}

// addSegment makes a new last segment. A crash before the control file names it
// leaves a file without records, which Open removes.
func (l *Log) addSegment(base LSN) error {
	path := l.segmentPath(base)
	f, err := l.fs.Open(path, vfs.Create)
	if err != nil {
		return err
	}
	segments := append(slices.Clip(l.segments), &segment{base, path, f})
	if _, err = f.WriteAt(Header{l.opts.Kind, l.id, base}.encode(), 0); err == nil {
		err = f.Sync()
	}
	if err == nil {
		err = l.fs.SyncDir(l.dir)
	}
	if err == nil {
		err = l.writeControl(segments)
	}
	if err != nil {
		return errors.Join(err, f.Close())
	}
	l.filled = headerSize
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = segments
	return nil
}

// writeControl records which segments make up the log, and how far it is durable.
func (l *Log) writeControl(segments []*segment) error {
	bounds := le.AppendUint64(le.AppendUint64(nil, uint64(segments[0].base)), uint64(segments[len(segments)-1].base))
	h := Header{l.opts.Kind, l.id, l.Durable()}
	_, err := WriteFile(l.fs, filepath.Join(l.dir, controlName), h, slices.Values([][]byte{bounds}))
	return err
}

// Truncate removes the segments that hold only records below lsn. A failure
// stops the log.
func (l *Log) Truncate(lsn LSN) error {
	l.controlMu.Lock()
	defer l.controlMu.Unlock()
	if err := l.Err(); err != nil {
		return err
	}
	n := l.find(lsn)
	if n <= 0 {
		return nil
	}
	gone, kept := l.segments[:n], l.segments[n:]
	// A crash after this leaves segments below the first, which Open removes.
	if err := l.writeControl(kept); err != nil {
		return l.Fail(err)
	}
	l.mu.Lock()
	l.segments = kept
	l.mu.Unlock()
	var err error
	for _, s := range gone {
		err = errors.Join(err, s.file.Close(), l.fs.Remove(s.path))
	}
	if err != nil {
		return l.Fail(err)
	}
	return nil
}

func (l *Log) closeFiles() (err error) {
	for _, s := range l.segments {
		err = errors.Join(err, s.file.Close())
	}
	return err
}

package wal

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tmd-project/tmd/internal/vfs"
)

// recover checks every frame, and only then changes anything.
func (l *Log) recover() error {
	bases, err := l.listSegments()
	if err != nil {
		return err
	}
	var first, last LSN
	control := filepath.Join(l.dir, controlName)
	h, _, err := ReadFile(l.fs, control, l.opts.Kind, func(b []byte) error {
		if len(b) != 16 {
			return errors.New("this is not a log's control file")
		}
		first, last = LSN(le.Uint64(b)), LSN(le.Uint64(b[8:]))
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return l.create(bases, control, err)
	} else if err != nil {
		return err
	}
	l.id, l.durable = h.ID, h.LSN

	for _, base := range []LSN{first, last} {
		if !slices.Contains(bases, base) {
			return &CorruptError{l.segmentPath(base), 0, "the file is missing"}
		}
	}
	var leftovers []LSN
	l.written = first
	for _, base := range bases {
		if base > last {
			err = l.needEmpty(base, control, "it is older than "+segmentName(base))
		}
		if base < first || base > last {
			leftovers = append(leftovers, base)
		} else {
			err = l.checkSegment(base)
		}
		if err != nil {
			return err
		}
	}
	l.next, l.end = l.written, l.written
	if err := l.checkTail(); err != nil || l.opts.ReadOnly {
		return err
	}
	return l.repair(leftovers)
}

// create makes a new log, where an earlier attempt may have been cut short.
func (l *Log) create(bases []LSN, control string, notFound error) error {
	const reason = "the file is missing"
	for _, base := range bases {
		if base != Start {
			return &CorruptError{control, 0, reason}
		}
		if err := l.needEmpty(base, control, reason); err != nil {
			return err
		}
	}
	if !l.opts.Create || l.opts.ReadOnly {
		return notFound
	}
	var id [8]byte
	rand.Read(id[:])
	l.id = le.Uint64(id[:])
	l.durable, l.written, l.next, l.end = Start, Start, Start, Start
	return l.addSegment(Start)
}

// needEmpty blames the control file if a segment that it does not name has records.
func (l *Log) needEmpty(base LSN, control, reason string) error {
	f, err := l.fs.Open(l.segmentPath(base), vfs.ReadOnly)
	if err != nil {
		return err
	}
	size, err := f.Size()
	if size > headerSize {
		err = &CorruptError{control, 0, reason}
	}
	return errors.Join(err, f.Close())
}

// checkSegment opens the segment that must start at l.written, and advances
// that to the end of its good frames.
func (l *Log) checkSegment(base LSN) error {
	if base != l.written {
		s, at := l.tail()
		return &CorruptError{s.path, s.offset(at), fmt.Sprintf(
			"the next segment is %s, so a record here is bad or %s is missing", segmentName(base), segmentName(at))}
	}
	mode := vfs.ReadWrite
	if l.opts.ReadOnly {
		mode = vfs.ReadOnly
	}
	path := l.segmentPath(base)
	f, err := l.fs.Open(path, mode)
	if err != nil {
		return err
	}
	l.segments = append(l.segments, &segment{base, path, f})
	if h, err := readHeader(f, path, l.opts.Kind); err != nil {
		return err
	} else if h.ID != l.id || h.LSN != base {
		return &CorruptError{path, 0, "it belongs to another log, or has been renamed"}
	}
	in, err := fileFrames(f, l.id, base)
	if err != nil {
		return err
	}
	l.durable = max(l.durable, base)
	for {
		typ, payload, err := in.next()
		switch {
		case errors.Is(err, errBadFrame):
			l.written = in.at
			return nil
		case err != nil:
			return err
		case typ == typeMarker:
			l.durable = max(l.durable, markedLSN(payload))
		}
	}
}

// checkTail decides whether what follows the last good frame was ever synced.
func (l *Log) checkTail() error {
	s, end := l.tail()
	synced := l.durable
	b := make([]byte, 16<<10)
	// The pieces overlap, so that each marker is whole in one of them.
	for at := end; ; at += LSN(len(b) - markerSize) {
		n, err := s.file.ReadAt(b, s.offset(at))
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if !bytes.Equal(b[:n], zeros[:n]) {
			synced = max(synced, highestMark(b[:n], l.id, at))
			l.stats.Dropped = int64(at-end) + int64(len(bytes.TrimRight(b[:n], "\x00")))
		}
		if n < len(b) {
			break
		}
	}
	if synced > end {
		return &CorruptError{s.path, s.offset(end), fmt.Sprintf("%v, though the file was synced up to offset %d", errBadFrame, s.offset(synced))}
	}
	return nil
}

// repair makes the log on disk what was read. A failed sync may have left the
// tail in the cache alone, so it is written again: the same bytes to the same
// place, which a crash cannot make worse. What lies beyond is cut off durably
// before any append, or old frames there could line up with new ones.
func (l *Log) repair(leftovers []LSN) error {
	s, end := l.tail()
	b := make([]byte, min(end-l.durable, ioSize))
	for at := l.durable; at < end; at += LSN(len(b)) {
		b = b[:min(end-at, ioSize)]
		if _, err := s.file.ReadAt(b, s.offset(at)); err != nil {
			return err
		}
		if _, err := s.file.WriteAt(b, s.offset(at)); err != nil {
			return err
		}
	}
	l.filled = s.offset(end)
	if err := s.file.Truncate(l.filled); err != nil {
		return err
	}
	if err := s.file.Sync(); err != nil {
		return err
	}
	l.durable = end
	// The control file that was read may not be durable either. Until it is,
	// the one before it may come back, and need the leftovers.
	if err := l.writeControl(l.segments); err != nil || len(leftovers) == 0 {
		return err
	}
	for _, base := range leftovers {
		if err := l.fs.Remove(l.segmentPath(base)); err != nil {
			return err
		}
	}
	// An empty segment must not come back in the midst of later ones.
	return l.fs.SyncDir(l.dir)
}

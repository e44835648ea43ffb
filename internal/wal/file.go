package wal

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"

	"github.com/tmd-project/tmd/internal/vfs"
)

// ioSize is the unit of sequential reads and writes.
const ioSize = 256 << 10

// WriteFile replaces a file, atomically and durably, with one that holds these
// records, and returns its size. It is for what is kept beside a log, such as a
// snapshot or the position of a checkpoint.
func WriteFile(fsys vfs.FS, path string, h Header, records iter.Seq[[]byte]) (int64, error) {
	temp := path + ".tmp"
	f, err := fsys.Open(temp, vfs.Create)
	if err != nil {
		return 0, err
	}
	size, err := writeFrames(f, h, records)
	if err = errors.Join(err, f.Close()); err == nil {
		err = fsys.Rename(temp, path)
	}
	if err != nil {
		_ = fsys.Remove(temp) // only to free space: the next write starts it anew
		return 0, err
	}
	return size, fsys.SyncDir(filepath.Dir(path))
}

func writeFrames(f vfs.File, h Header, records iter.Seq[[]byte]) (int64, error) {
	var offset int64
	b := h.encode()
	for r := range records {
		if err := checkSize(r); err != nil {
			return 0, err
		}
		if b = appendFrame(b, h.ID, LSN(offset)+LSN(len(b)), typeRecord, r); len(b) >= ioSize {
			if _, err := f.WriteAt(b, offset); err != nil {
				return 0, err
			}
			offset, b = offset+int64(len(b)), b[:0]
		}
	}
	b = appendFrame(b, h.ID, LSN(offset)+LSN(len(b)), typeEnd, nil)
	if _, err := f.WriteAt(b, offset); err != nil {
		return 0, err
	}
	return offset + int64(len(b)), f.Sync()
}

func checkSize(record []byte) error {
	if len(record) > MaxRecord {
		return fmt.Errorf("a record of %d bytes is over the log's limit of %d", len(record), MaxRecord)
	}
	return nil
}

// ReadFile passes each record of a file made by WriteFile to visit, which must
// not keep it. It returns the file's header and size.
func ReadFile(fsys vfs.FS, path, kind string, visit func(record []byte) error) (Header, int64, error) {
	f, err := fsys.Open(path, vfs.ReadOnly)
	if err != nil {
		return Header{}, 0, err
	}
	defer func() { _ = f.Close() }()
	h, err := readHeader(f, path, kind)
	if err != nil {
		return Header{}, 0, err
	}
	in, err := fileFrames(f, h.ID, headerSize)
	if err != nil {
		return Header{}, 0, err
	}
	for {
		offset := int64(in.at)
		typ, payload, err := in.next()
		switch {
		case errors.Is(err, errBadFrame):
			return Header{}, 0, &CorruptError{path, offset, err.Error()}
		case err != nil:
			return Header{}, 0, err
		case typ == typeEnd:
			return h, int64(in.at), nil
		}
		if err := visit(payload); err != nil {
			return Header{}, 0, fmt.Errorf("%s at offset %d: %w", path, offset, err)
		}
	}
}

// fileFrames reads the frames after a file's header, the first of which has the given position.
func fileFrames(f vfs.File, id uint64, first LSN) (*frames, error) {
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	length := max(size-headerSize, 0)
	r := bufio.NewReaderSize(io.NewSectionReader(f, headerSize, length), int(min(length, ioSize)))
	return &frames{r: r, id: id, at: first, limit: first + LSN(length)}, nil
}

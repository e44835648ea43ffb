package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

// MaxRecord is the size of the largest record.
const MaxRecord = 64 << 20

const (
	version    = 1
	kindSize   = 8
	headerSize = kindSize + 4 + 8 + 8 + 4
	frameSize  = 4 + 4 // without the payload
	markerSize = frameSize + 8 + 8
	typeShift  = 28
)

// The types of frame. None is 0, so zeros are never a frame.
const (
	typeRecord = 1
	typeMarker = 2
	typeEnd    = 3
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errBadFrame = errors.New("a record is incomplete or fails its checksum")
)

// CorruptError says that something that had been synced is damaged or gone.
type CorruptError struct {
	Path   string
	Offset int64
	Reason string
}

func (e *CorruptError) Error() string {
	return fmt.Sprintf("%s is damaged at offset %d: %s", e.Path, e.Offset, e.Reason)
}

// Header begins every file.
type Header struct {
	// Kind is 8 bytes that say what the file belongs to.
	Kind string
	// ID is the random identity of a log.
	ID  uint64
	LSN LSN
}

func (h Header) encode() []byte {
	b := make([]byte, kindSize, headerSize)
	copy(b, h.Kind)
	b = le.AppendUint64(le.AppendUint64(le.AppendUint32(b, version), h.ID), uint64(h.LSN))
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func readHeader(f io.ReaderAt, path, kind string) (Header, error) {
	b := make([]byte, headerSize)
	if _, err := f.ReadAt(b, 0); err != nil && !errors.Is(err, io.EOF) {
		return Header{}, err
	}
	h := Header{string(b[:kindSize]), le.Uint64(b[12:]), LSN(le.Uint64(b[20:]))}
	switch v := le.Uint32(b[kindSize:]); {
	case le.Uint32(b[headerSize-4:]) != crc32.Checksum(b[:headerSize-4], castagnoli):
		return Header{}, &CorruptError{path, 0, "the header is incomplete or fails its checksum"}
	case h.Kind != kind:
		return Header{}, fmt.Errorf("%s is a file of kind %q, not %q: give each store a directory of its own", path, h.Kind, kind)
	case v != version:
		return Header{}, fmt.Errorf("%s has format %d and this tmd reads format %d: run a newer tmd", path, v, version)
	}
	return h, nil
}

// seed starts a frame's checksum, which ties the frame to its log and its place.
func seed(id uint64, at LSN) uint32 { return uint32(id) ^ uint32(at) ^ uint32(at>>32) }

func appendFrame(b []byte, id uint64, at LSN, typ uint32, payload []byte) []byte {
	start := len(b)
	b = append(le.AppendUint32(le.AppendUint32(b, 0), typ<<typeShift|uint32(len(payload))), payload...)
	le.PutUint32(b[start:], crc32.Update(seed(id, at), castagnoli, b[start+4:]))
	return b
}

func appendMarker(b []byte, id uint64, at, synced LSN) []byte {
	var payload [markerSize - frameSize]byte
	le.PutUint64(payload[:], id)
	le.PutUint64(payload[8:], uint64(synced))
	return appendFrame(b, id, at, typeMarker, payload[:])
}

// frames reads the frames between two positions.
type frames struct {
	r         io.Reader
	id        uint64
	at, limit LSN
	buf       []byte
}

// next returns a frame, whose payload is valid until the next call. After
// errBadFrame, f.at is where the bad frame starts.
func (f *frames) next() (typ uint32, payload []byte, err error) {
	if f.at+frameSize > f.limit {
		return 0, nil, errBadFrame
	}
	f.buf = slices.Grow(f.buf[:0], frameSize)[:frameSize]
	if _, err := io.ReadFull(f.r, f.buf); err != nil {
		return 0, nil, err
	}
	word := le.Uint32(f.buf[4:])
	typ, length := word>>typeShift, int(word&(1<<typeShift-1))
	end := f.at + frameSize + LSN(length)
	if typ < typeRecord || typ > typeEnd || length > MaxRecord || end > f.limit ||
		typ == typeMarker && frameSize+length != markerSize {
		return 0, nil, errBadFrame
	}
	f.buf = slices.Grow(f.buf, length)[:frameSize+length]
	if _, err := io.ReadFull(f.r, f.buf[frameSize:]); err != nil {
		return 0, nil, err
	}
	if le.Uint32(f.buf) != crc32.Update(seed(f.id, f.at), castagnoli, f.buf[4:]) {
		return 0, nil, errBadFrame
	}
	f.at = end
	return typ, f.buf[frameSize:], nil
}

func markedLSN(payload []byte) LSN { return LSN(le.Uint64(payload[8:])) }

// highestMark returns the furthest sync that any marker in b records. b starts
// at the given position, and need not be a run of whole frames.
func highestMark(b []byte, id uint64, at LSN) (synced LSN) {
	needle := le.AppendUint64(le.AppendUint32(nil, typeMarker<<typeShift|(markerSize-frameSize)), id)
	for start := 0; start+markerSize <= len(b); start++ {
		skip := bytes.Index(b[start+4:], needle)
		if skip < 0 {
			break
		}
		start += skip
		f := frames{r: bytes.NewReader(b[start:]), id: id, at: at + LSN(start), limit: at + LSN(len(b))}
		if _, payload, err := f.next(); err == nil {
			synced = max(synced, markedLSN(payload))
		}
	}
	return synced
}

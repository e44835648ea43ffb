package natsbus

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

const (
	frameVersion = 1
	headerSize   = 17
	maxFrame     = 1 << 20
	maxMessage   = 64 << 20

	// Messages that have arrived in part are bounded in bytes, number and age.
	maxPartial      = 2 * maxMessage
	maxPartialCount = 1024
	partialLife     = 30 * time.Second
)

func encodeFrame(number uint64, size, offset int, part []byte) []byte {
	frame := append(make([]byte, 0, headerSize+len(part)), frameVersion)
	frame = binary.BigEndian.AppendUint64(frame, number)
	frame = binary.BigEndian.AppendUint32(frame, uint32(size))
	frame = binary.BigEndian.AppendUint32(frame, uint32(offset))
	return append(frame, part...)
}

// assembler joins frames into messages. NATS keeps one sender's frames in
// order, so a gap is a loss.
type assembler struct {
	partial map[uint64]*partial
	bytes   int
}

// partial is the start of a message; the capacity of data is its full size.
type partial struct {
	data    []byte
	started time.Time
}

// add takes a frame, and returns the message if that completes one.
func (a *assembler) add(frame []byte, now time.Time) (msg []byte, whole bool, err error) {
	for number, p := range a.partial {
		if now.Sub(p.started) > partialLife {
			a.drop(number)
		}
	}
	if len(frame) > 0 && frame[0] != frameVersion {
		return nil, false, fmt.Errorf("its frame has version %d, and this node knows only %d", frame[0], frameVersion)
	}
	if len(frame) < headerSize {
		return nil, false, errors.New("its frame is cut short")
	}
	number, part := binary.BigEndian.Uint64(frame[1:]), frame[headerSize:]
	size, offset := int(binary.BigEndian.Uint32(frame[9:])), int(binary.BigEndian.Uint32(frame[13:]))
	switch {
	case size < 0 || size > maxMessage || offset < 0 || len(part) > size-offset:
		return nil, false, errors.New("its frame has an impossible size")
	case len(part) == size:
		return part, true, nil
	case offset == 0:
		a.drop(number)
		if a.bytes+size > maxPartial || len(a.partial) >= maxPartialCount {
			return nil, false, errors.New("too many large messages are arriving at once")
		}
		if a.partial == nil {
			a.partial = map[uint64]*partial{}
		}
		a.partial[number] = &partial{data: make([]byte, 0, size), started: now}
		a.bytes += size
	}
	p := a.partial[number]
	if p == nil {
		return nil, false, nil // the rest of a message whose start was lost or dropped
	}
	if offset != len(p.data) || size != cap(p.data) {
		a.drop(number)
		return nil, false, errors.New("a part of it was lost")
	}
	if p.data = append(p.data, part...); len(p.data) < size {
		return nil, false, nil
	}
	a.drop(number)
	return p.data, true, nil
}

func (a *assembler) drop(number uint64) {
	if p := a.partial[number]; p != nil {
		a.bytes -= cap(p.data)
		delete(a.partial, number)
	}
}

package natsbus

import (
	"bytes"
	"testing"
	"time"
)

// No frames upset the assembler's books, or spoil a message that follows them.
func FuzzFrames(f *testing.F) {
	f.Add(encodeFrame(1, 4, 0, []byte("ab")), encodeFrame(1, 4, 2, []byte("cd")), []byte("hello"), uint8(2))
	f.Add(encodeFrame(1, 9, 0, []byte("ab")), encodeFrame(1, 3, 2, []byte("c")), []byte{}, uint8(0))
	f.Add([]byte{2}, encodeFrame(7, maxMessage+1, -1, nil), []byte("hello"), uint8(9))
	f.Fuzz(func(t *testing.T, first, second, message []byte, step uint8) {
		var a assembler
		now := time.Now()
		for _, frame := range [][]byte{first, second} {
			msg, whole, err := a.add(frame, now)
			held := 0
			for _, p := range a.partial {
				held += cap(p.data)
			}
			if held != a.bytes || held > maxPartial || (whole && err != nil) || len(msg) > len(first)+len(second) {
				t.Fatalf("%d bytes are held and %d counted; got %q, %v, %v", held, a.bytes, msg, whole, err)
			}
		}
		if a.bytes+len(message) > maxPartial {
			return
		}
		for offset := 0; ; {
			part := message[offset:min(len(message), offset+int(step)+1)]
			msg, whole, err := a.add(encodeFrame(1, len(message), offset, part), now)
			if offset += len(part); err != nil || whole != (offset == len(message)) || (whole && !bytes.Equal(msg, message)) {
				t.Fatalf("at %d of %q: got %q, %v, %v", offset, message, msg, whole, err)
			}
			if whole {
				return
			}
		}
	})
}

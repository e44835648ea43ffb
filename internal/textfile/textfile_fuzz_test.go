package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"é\n😀", "\xef\xbb\xbfa\r\n", "\xff\xfe\x3d\xd8\x00\xde", "\xfe\xff\xd8\x3d", "\x1b[2J\xe9"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if escaped := Escape(string(data)); !utf8.ValidString(escaped) || strings.ContainsFunc(escaped, unicode.IsControl) {
			t.Fatalf("Escape gave %q", escaped)
		}
		text, err := Decode(data)
		if err != nil {
			return
		}
		if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
			t.Fatalf("Decode gave %q", text)
		}
		var saved []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + string(text))) {
			saved = binary.BigEndian.AppendUint16(saved, unit)
		}
		if again, err := Decode(saved); err != nil || !bytes.Equal(again, text) {
			t.Fatalf("%q, saved as UTF-16, gave %q, %v", text, again, err)
		}
	})
}

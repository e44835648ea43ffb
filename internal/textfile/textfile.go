// Package textfile decodes text as editors save it, and escapes it for terminals.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Decode returns UTF-8 with no byte-order mark. It takes UTF-8, and UTF-16 that
// has a mark. It guesses no encoding and replaces no character.
func Decode(data []byte) (text []byte, err error) {
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		data, err = fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		data, err = fromUTF16(data, binary.BigEndian)
	}
	if err != nil {
		return nil, err
	}
	text = bytes.TrimPrefix(data, []byte("\ufeff"))
	line := 0
	for part := range bytes.Lines(text) {
		if line++; !utf8.Valid(part) || bytes.IndexByte(part, 0) >= 0 {
			return nil, fmt.Errorf("line %d is neither UTF-8 nor UTF-16 with a byte-order mark: save the text as UTF-8", line)
		}
	}
	return text, nil
}

func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, error) {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	// Decoding replaces half a surrogate pair, which then does not encode back.
	runes := utf16.Decode(units)
	if len(data)%2 != 0 || !slices.Equal(utf16.Encode(runes), units) {
		return nil, errors.New("the text is marked as UTF-16, but is damaged or cut short")
	}
	return []byte(string(runes)), nil
}

// Line returns the number, from 1, of the line that holds an offset.
func Line(text []byte, offset int) int {
	return 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))
}

// Escape spells out the characters that could move a cursor or start a line.
func Escape(s string) string {
	var b strings.Builder
	for _, r := range s {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

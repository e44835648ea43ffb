// Package textfile decodes text as editors save it, and escapes it for terminals.
package textfile

import (
	"bytes"
	"errors"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns UTF-8 with no byte-order mark. It guesses no encoding.
func Decode(data []byte) ([]byte, error) {
	if len(data) > 0 && data[0] >= 0xef {
		var err error
		if data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data); err != nil {
			return nil, err
		}
	}
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return nil, errors.New("the text is neither UTF-8 nor UTF-16 with a byte-order mark: save it as UTF-8")
	}
	return data, nil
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

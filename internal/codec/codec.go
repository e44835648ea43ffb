// Package codec is the binary encoding of stored records: varints, and strings
// and lists that begin with their length.
package codec

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed says that an entry ends too early or too late.
var ErrMalformed = errors.New("malformed entry")

// AppendCount appends a length.
func AppendCount(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

// AppendStrings appends each string with its length.
func AppendStrings[S string | []byte](b []byte, strings ...S) []byte {
	for _, s := range strings {
		b = append(AppendCount(b, len(s)), s...)
	}
	return b
}

// Decoder reads an entry. Once it has failed, it returns zeros.
type Decoder struct {
	rest   []byte
	failed bool
}

// NewDecoder returns a decoder whose slices share the entry's memory.
func NewDecoder(entry []byte) *Decoder { return &Decoder{rest: entry} }

// Fail marks the entry as malformed.
func (d *Decoder) Fail() { d.rest, d.failed = nil, true }

// Failed reports whether anything so far was malformed.
func (d *Decoder) Failed() bool { return d.failed }

// More reports whether there is more to read.
func (d *Decoder) More() bool { return len(d.rest) > 0 }

// Finish returns nil if exactly the whole entry was read.
func (d *Decoder) Finish() error {
	if d.failed || d.More() {
		return ErrMalformed
	}
	return nil
}

// Take reads n bytes.
func (d *Decoder) Take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.Fail()
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

// Byte reads one byte.
func (d *Decoder) Byte() byte {
	if b := d.Take(1); b != nil {
		return b[0]
	}
	return 0
}

// Uvarint reads an unsigned number.
func (d *Decoder) Uvarint() uint64 { return number(d, binary.Uvarint) }

// Varint reads a signed number.
func (d *Decoder) Varint() int64 { return number(d, binary.Varint) }

// Bytes reads a string, without copying it.
func (d *Decoder) Bytes() []byte { return d.Take(d.Uvarint()) }

// Text reads a string.
func (d *Decoder) Text() string { return string(d.Bytes()) }

func number[T int64 | uint64](d *Decoder, read func([]byte) (T, int)) T {
	v, n := read(d.rest)
	if n <= 0 {
		d.Fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

// List reads a count and its elements. It allocates only for those that are there.
func List[T any](d *Decoder, element func() T) []T {
	var elements []T
	for n := d.Uvarint(); n > 0 && !d.failed; n-- {
		elements = append(elements, element())
	}
	return elements
}

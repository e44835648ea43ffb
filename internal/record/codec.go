package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

// The flags of an encoded record.
const (
	flagCommitted = 1 << iota
	flagDigests
)

var errMalformed = errors.New("malformed entry")

// Encode appends the entry for r to b.
func Encode(b []byte, r Record) []byte {
	var flags byte
	if r.Committed {
		flags |= flagCommitted
	}
	if r.Key != (Digest{}) || r.Request != (Digest{}) {
		flags |= flagDigests
	}
	b = binary.AppendVarint(append(b, byte(r.Kind), flags), r.Time.UnixMicro())
	b = appendStrings(b, r.Txn, r.Label, r.Enlistment)
	if flags&flagDigests != 0 {
		b = append(append(b, r.Key[:]...), r.Request[:]...)
	}
	b = appendCount(b, len(r.Branches))
	for _, br := range r.Branches {
		b = appendStrings(b, br.Resource, br.Qualifier, br.Server, br.Evidence)
	}
	b = appendCount(b, len(r.Subordinates))
	for _, s := range r.Subordinates {
		b = appendStrings(b, s.Name, s.Enlistment)
		b = appendStrings(appendCount(b, len(s.Resources)), s.Resources...)
	}
	b = appendCount(b, len(r.Damage))
	for _, d := range r.Damage {
		b = appendStrings(b, d.Resource, d.Qualifier, d.Ended, d.Detail)
	}
	return b
}

// Decode is the inverse of Encode. The record shares no memory with the entry.
func Decode(entry []byte) (Record, error) {
	d := &decoder{rest: entry}
	r := Record{Kind: Kind(d.byte())}
	if !d.failed && (r.Kind < Prepare || r.Kind > Forget) {
		return Record{}, fmt.Errorf("entry of unknown kind %d: a newer tmd may have written it", r.Kind)
	}
	flags := d.byte()
	if flags&^(flagCommitted|flagDigests) != 0 {
		return Record{}, fmt.Errorf("record with unknown flags %#x: a newer tmd may have written it", flags)
	}
	r.Committed = flags&flagCommitted != 0
	r.Time = time.UnixMicro(d.varint())
	r.Txn, r.Label, r.Enlistment = d.string(), d.string(), d.string()
	if flags&flagDigests != 0 {
		r.Key, r.Request = d.digest(), d.digest()
	}
	r.Branches = list(d, func() Branch { return Branch{d.string(), d.string(), d.string(), d.string()} })
	r.Subordinates = list(d, func() Subordinate { return Subordinate{d.string(), d.string(), list(d, d.string)} })
	r.Damage = list(d, func() Damage { return Damage{d.string(), d.string(), d.string(), d.string()} })
	if err := d.finish(); err != nil {
		return Record{}, err
	}
	return r, nil
}

func appendCount(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

func appendStrings(b []byte, strings ...string) []byte {
	for _, s := range strings {
		b = append(appendCount(b, len(s)), s...)
	}
	return b
}

// decoder reads an entry. Once it has failed, it returns zeros.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) fail() { d.rest, d.failed = nil, true }

func (d *decoder) finish() error {
	if d.failed || len(d.rest) > 0 {
		return errMalformed
	}
	return nil
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) byte() byte {
	if b := d.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (d *decoder) uvarint() uint64 { return number(d, binary.Uvarint) }
func (d *decoder) varint() int64   { return number(d, binary.Varint) }
func (d *decoder) string() string  { return string(d.take(d.uvarint())) }

func (d *decoder) digest() (digest Digest) {
	copy(digest[:], d.take(uint64(len(digest))))
	return digest
}

func number[T int64 | uint64](d *decoder, read func([]byte) (T, int)) T {
	v, n := read(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

// list reads a count and its elements. It allocates only for those that are there.
func list[T any](d *decoder, element func() T) []T {
	var elements []T
	for n := d.uvarint(); n > 0 && !d.failed; n-- {
		elements = append(elements, element())
	}
	return elements
}

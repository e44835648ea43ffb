package record

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/tmd-project/tmd/internal/codec"
)

// The flags of an encoded record.
const (
	flagCommitted = 1 << iota
	flagDigests
)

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
	b = codec.AppendStrings(b, r.Txn, r.Label, r.Enlistment)
	if flags&flagDigests != 0 {
		b = append(append(b, r.Key[:]...), r.Request[:]...)
	}
	b = codec.AppendCount(b, len(r.Branches))
	for _, br := range r.Branches {
		b = codec.AppendStrings(b, br.Resource, br.Qualifier, br.Server, br.Evidence)
	}
	b = codec.AppendCount(b, len(r.Subordinates))
	for _, s := range r.Subordinates {
		b = codec.AppendStrings(b, s.Name, s.Enlistment)
		b = codec.AppendStrings(codec.AppendCount(b, len(s.Resources)), s.Resources...)
	}
	b = codec.AppendCount(b, len(r.Damage))
	for _, d := range r.Damage {
		b = codec.AppendStrings(b, d.Resource, d.Qualifier, d.Ended, d.Detail)
	}
	return b
}

// Decode is the inverse of Encode. The record shares no memory with the entry.
func Decode(entry []byte) (Record, error) {
	d := codec.NewDecoder(entry)
	r := Record{Kind: Kind(d.Byte())}
	if !d.Failed() && !r.Kind.Valid() {
		return Record{}, fmt.Errorf("entry of unknown kind %d: a newer tmd may have written it", r.Kind)
	}
	flags := d.Byte()
	if flags&^(flagCommitted|flagDigests) != 0 {
		return Record{}, fmt.Errorf("record with unknown flags %#x: a newer tmd may have written it", flags)
	}
	r.Committed = flags&flagCommitted != 0
	r.Time = time.UnixMicro(d.Varint())
	r.Txn, r.Label, r.Enlistment = d.Text(), d.Text(), d.Text()
	if flags&flagDigests != 0 {
		r.Key, r.Request = readDigest(d), readDigest(d)
	}
	r.Branches = codec.List(d, func() Branch { return Branch{d.Text(), d.Text(), d.Text(), d.Text()} })
	r.Subordinates = codec.List(d, func() Subordinate { return Subordinate{d.Text(), d.Text(), codec.List(d, d.Text)} })
	r.Damage = codec.List(d, func() Damage { return Damage{d.Text(), d.Text(), d.Text(), d.Text()} })
	if err := d.Finish(); err != nil {
		return Record{}, err
	}
	return r, nil
}

func readDigest(d *codec.Decoder) (digest Digest) {
	copy(digest[:], d.Take(uint64(len(digest))))
	return digest
}

package record

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"unique"

	"github.com/tmd-project/tmd/internal/codec"
)

// version is the format of entries. A snapshot's first entry holds it.
const version = 1

// The kinds of entry that are not records. The values are stored.
const (
	entryIdentity    = 64
	entryIncarnation = 65
	entryOutcomes    = 66
)

// The flags of an encoded outcome.
const (
	flagPrefix = 1 << iota
	flagKeyed
)

// batchSize is the size at which an entry of outcomes is cut.
const batchSize = 32 << 10

// EncodeIncarnation appends to b the entry that stands for a call of Incarnate.
func EncodeIncarnation(b []byte, incarnation string) []byte {
	return codec.AppendStrings(append(b, entryIncarnation), incarnation)
}

// Snapshot returns the entries that restore the State as it is now. The call
// copies the records, but not the window; encoding
// happens while iterating, with no lock held. An entry is valid until the next.
func (s *State) Snapshot() iter.Seq[[]byte] {
	s.mu.RLock()
	defer s.mu.RUnlock()
	identity := codec.AppendStrings([]byte{entryIdentity, version}, s.node, s.origin.Journal, s.origin.Incarnation)
	identity = binary.AppendVarint(identity, s.outcomes.horizon)
	identity = codec.AppendStrings(codec.AppendCount(identity, len(s.incarnations)), s.incarnations...)
	unfinished, forgotten, reports, resolutions := values(s.unfinished), values(s.forgotten), values(s.reports), values(s.resolutions)
	plain, keyed := s.outcomes.plain.clone(), s.outcomes.keyed.clone()

	return func(yield func([]byte) bool) {
		if !yield(identity) {
			return
		}
		var b []byte
		var gists []Record
		for _, r := range sorted(forgotten) {
			gists = append(gists, r, Record{Kind: Forget, Txn: r.Txn, Time: r.Time})
		}
		for _, r := range slices.Concat(sorted(unfinished), gists, sorted(reports), sorted(resolutions)) {
			if b = Encode(b[:0], r); !yield(b) {
				return
			}
		}
		w := batch{yield: yield}
		for e := range plain.all() {
			if !w.add(keyedOutcome{outcome: e}) {
				return
			}
		}
		for e := range keyed.all() {
			if !w.add(e) {
				return
			}
		}
		w.flush()
	}
}

// batch encodes outcomes, each as its difference from the one before.
type batch struct {
	yield func([]byte) bool
	entry []byte
	last  outcome
}

func (w *batch) add(e keyedOutcome) bool {
	if len(w.entry) == 0 {
		w.entry, w.last = append(w.entry, entryOutcomes), outcome{}
	}
	b, flags := w.entry, len(w.entry)
	b = append(b, 0)
	if e.name.prefix != w.last.name.prefix {
		b[flags] |= flagPrefix
		b = codec.AppendStrings(b, e.name.prefix.Value())
	}
	b = binary.AppendVarint(b, e.name.stamp-w.last.name.stamp)
	b = binary.AppendVarint(b, e.ended-w.last.ended)
	if e.key != (Digest{}) {
		b[flags] |= flagKeyed
		b = append(append(b, e.key[:]...), e.request[:]...)
	}
	w.entry, w.last = b, e.outcome
	return len(b) < batchSize || w.flush()
}

func (w *batch) flush() bool {
	entry := w.entry
	w.entry = entry[:0]
	return len(entry) == 0 || w.yield(entry)
}

// Restore begins a State from the first entry of a snapshot. Load takes the rest.
func Restore(first []byte, w Window) (*State, error) {
	d := codec.NewDecoder(first)
	if d.Byte() != entryIdentity {
		return nil, codec.ErrMalformed
	}
	if v := d.Byte(); v > version {
		return nil, fmt.Errorf("the records have format %d and this tmd reads format %d: run a newer tmd", v, version)
	} else if v != version {
		return nil, codec.ErrMalformed
	}
	s := NewState(d.Text(), d.Text(), w)
	current := d.Text()
	s.outcomes.horizon = d.Varint()
	for _, incarnation := range codec.List(d, d.Text) {
		s.addIncarnation(incarnation)
	}
	s.origin.Incarnation = current
	if err := d.Finish(); err != nil {
		return nil, err
	}
	return s, nil
}

// Load adds a stored entry. After an error the State is not to be used.
func (s *State) Load(entry []byte) error {
	d := codec.NewDecoder(entry)
	switch d.Byte() {
	case entryIncarnation:
		s.Incarnate(d.Text())
		return d.Finish()
	case entryOutcomes:
		s.loadOutcomes(d)
		return d.Finish()
	}
	r, err := Decode(entry)
	if err == nil {
		s.Apply(r)
	}
	return err
}

func (s *State) loadOutcomes(d *codec.Decoder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var e outcome
	for d.More() {
		flags := d.Byte()
		if flags&flagPrefix != 0 {
			e.name.prefix = unique.Make(d.Text())
		}
		e.name.stamp += d.Varint()
		e.ended += d.Varint()
		var key, request Digest
		if flags&flagKeyed != 0 {
			key, request = readDigest(d), readDigest(d)
		}
		if flags&^(flagPrefix|flagKeyed) != 0 || e.name.prefix == (unique.Handle[string]{}) {
			d.Fail()
			return
		}
		s.outcomes.add(e, key, request)
	}
}

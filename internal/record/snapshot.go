package record

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"unique"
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
	return appendStrings(append(b, entryIncarnation), incarnation)
}

// Snapshot returns the entries that restore the State as it is now. The call
// copies the unfinished records and the reports, but not the window; encoding
// happens while iterating, with no lock held. An entry is valid until the next.
func (s *State) Snapshot() iter.Seq[[]byte] {
	s.mu.RLock()
	defer s.mu.RUnlock()
	identity := appendStrings([]byte{entryIdentity, version}, s.node, s.origin.Journal, s.origin.Incarnation)
	identity = binary.AppendVarint(identity, s.outcomes.horizon)
	identity = appendStrings(appendCount(identity, len(s.incarnations)), s.incarnations...)
	unfinished, reports := values(s.unfinished), values(s.reports)
	plain, keyed := s.outcomes.plain.clone(), s.outcomes.keyed.clone()

	return func(yield func([]byte) bool) {
		if !yield(identity) {
			return
		}
		var b []byte
		for _, r := range slices.Concat(sorted(unfinished), sorted(reports)) {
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
		b = appendStrings(b, e.name.prefix.Value())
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
	d := &decoder{rest: first}
	if d.byte() != entryIdentity {
		return nil, errMalformed
	}
	if v := d.byte(); v > version {
		return nil, fmt.Errorf("the records have format %d and this tmd reads format %d: run a newer tmd", v, version)
	} else if v != version {
		return nil, errMalformed
	}
	s := NewState(d.string(), d.string(), w)
	current := d.string()
	s.outcomes.horizon = d.varint()
	for _, incarnation := range list(d, d.string) {
		s.addIncarnation(incarnation)
	}
	s.origin.Incarnation = current
	if err := d.finish(); err != nil {
		return nil, err
	}
	return s, nil
}

// Load adds a stored entry. After an error the State is not to be used.
func (s *State) Load(entry []byte) error {
	d := &decoder{rest: entry}
	switch d.byte() {
	case entryIncarnation:
		s.Incarnate(d.string())
		return d.finish()
	case entryOutcomes:
		s.loadOutcomes(d)
		return d.finish()
	}
	r, err := Decode(entry)
	if err == nil {
		s.Apply(r)
	}
	return err
}

func (s *State) loadOutcomes(d *decoder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var e outcome
	for len(d.rest) > 0 {
		flags := d.byte()
		if flags&flagPrefix != 0 {
			e.name.prefix = unique.Make(d.string())
		}
		e.name.stamp += d.varint()
		e.ended += d.varint()
		var key, request Digest
		if flags&flagKeyed != 0 {
			key, request = d.digest(), d.digest()
		}
		if flags&^(flagPrefix|flagKeyed) != 0 || e.name.prefix == (unique.Handle[string]{}) {
			d.fail()
			return
		}
		s.outcomes.add(e, key, request)
	}
}

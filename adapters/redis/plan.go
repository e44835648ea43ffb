package redis

import (
	"encoding/binary"
	"slices"

	"github.com/tmd-project/tmd/xa"
)

// One script does all of a branch's work while the server waits, so these bound it.
const (
	maxCommands = 50_000
	maxBytes    = 64 << 20
	// maxSteps is for validating reads: members copied or returned, and writes rehearsed.
	maxSteps = 1_000_000
)

// plan is all that a branch has done, by key. It is applied atomically, so the
// order among keys means nothing.
type plan struct {
	entries         []*entry
	byKey           map[string]*entry
	commands, bytes int
	steps           int64
	wrote           bool
}

// entry is a branch's work on one key.
type entry struct {
	key    string
	writes [][]string
	// written is their size.
	written int
	// counters names the hash fields whose values decide whether the writes succeed.
	counters []string
	// appended is how much longer they make the string that is there.
	appended int
	// replaced is the last write that replaces the key, counting from 1.
	replaced int
	reads    []read

	// traits is those of all its writes together.
	traits trait
	// refills says that a write follows one that may have deleted the key.
	refills bool
	// These hold since the key was last replaced.
	family       family
	dated, newID bool
}

// read is a command that came after some of its entry's writes.
type read struct {
	command
	replaced, after int
	// members is all that it needs of the key to see those writes; nil is everything.
	members []string
	digest  string
}

func (c command) size() (bytes int) {
	for _, word := range c.words {
		bytes += len(word) + 16 // and its header, here and in the script
	}
	return bytes
}

// entry returns the entry for a command's key, and counts the command against the limits.
func (p *plan) entry(c command) (*entry, error) {
	p.commands++
	p.bytes += len(c.key) + c.size()
	if p.commands > maxCommands || p.bytes > maxBytes {
		return nil, xa.Errorf(xa.Limit, "a transaction has at most %d commands and %d MiB for one Redis resource", maxCommands, maxBytes>>20)
	}
	e := p.byKey[c.key]
	if e == nil {
		e = &entry{key: c.key}
		p.byKey[c.key], p.entries = e, append(p.entries, e)
	}
	return e, nil
}

// write holds a command back. It refuses one whose success would depend on what
// a rehearsal leaves out: the rest of the key, or the time of the commit.
func (e *entry) write(c command) error {
	refuse := func(why string) error {
		return xa.Errorf(xa.Invalid, "%s on key %.200q cannot follow %s", c.words[0], c.key, why)
	}
	switch {
	case c.is(replaces):
		e.family, e.dated, e.newID, e.replaced = c.family, false, false, len(e.writes)+1
	case c.family == anyType:
	case e.family != anyType && e.family != c.family:
		return refuse("a write to it as a " + string(e.family) + " (WRONGTYPE); DEL it first")
	case e.dated:
		return refuse("an expiry that may have passed by the commit; set the expiry last")
	case c.givenID && e.newID:
		return refuse(`an XADD with the ID "*", which is not known until the commit`)
	default:
		e.family = c.family
		e.refills = e.refills || (e.traits&removes != 0 && !c.is(removes))
	}
	e.traits |= c.traits
	e.dated, e.newID = e.dated || c.dated, e.newID || c.newID
	e.writes, e.written = append(e.writes, c.words), e.written+c.size()
	if c.is(counts) {
		e.counters = append(e.counters, c.words[1])
	}
	if c.words[0] == "APPEND" && e.replaced == 0 {
		e.appended += len(c.words[1])
	}
	return nil
}

// renews reports whether the writes may outlive the key's expiry although a
// rehearsal says not, since that cannot tell whether they empty the key.
func (e *entry) renews() bool {
	return e.refills || e.traits&(removes|expires) == removes|expires
}

// read places a command after the writes so far.
func (e *entry) read(c command) (read, error) {
	if e.newID && c.family == streams && c.words[0] != "XLEN" {
		return read{}, xa.Errorf(xa.Invalid, `%s on key %.200q cannot show an XADD with the ID "*", which is not known until the commit`, c.words[0], c.key)
	}
	r := read{command: c, replaced: e.replaced, after: len(e.writes)}
	if r.after > 0 && c.is(byMember) && e.traits&ranked == 0 {
		r.members = slices.Concat(c.words[1:], e.counters)
	}
	return r, nil
}

// packer writes MessagePack, which the scripts unpack and store.
type packer []byte

func (p *packer) head(kind byte, n int) {
	*p = binary.BigEndian.AppendUint32(append(*p, kind), uint32(n))
}
func (p *packer) list(n int)   { p.head(0xdd, n) }
func (p *packer) number(n int) { p.head(0xce, n) }

func (p *packer) flag(set bool) {
	if set {
		p.number(1)
	} else {
		p.number(0)
	}
}

func (p *packer) text(s string) {
	p.head(0xdb, len(s))
	*p = append(*p, s...)
}

func (p *packer) texts(all []string) {
	p.list(len(all))
	for _, s := range all {
		p.text(s)
	}
}

// pack lays entries out as lua/common.lua and lua/reads.lua index them.
func pack(entries []*entry) []byte {
	var p packer
	p.list(len(entries))
	for _, e := range entries {
		p.list(7)
		p.text(e.key)
		p.list(len(e.writes))
		for _, words := range e.writes {
			p.texts(words)
		}
		p.texts(e.counters)
		p.flag(e.replaced > 0)
		p.flag(e.renews())
		p.number(e.appended)
		p.list(len(e.reads))
		for _, r := range e.reads {
			p.list(6)
			p.texts(r.words)
			p.number(r.replaced)
			p.number(r.after)
			p.texts(r.members)
			p.text(comparisons[r.traits&(timed|unordered|paired)])
			p.text(r.digest)
		}
	}
	return p
}

var comparisons = map[trait]string{timed: "expiry", unordered: "members", paired: "pairs"}

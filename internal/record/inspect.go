package record

import (
	"math"
	"time"

	"github.com/tmd-project/tmd/internal/codec"
)

// Unbounded is a window that forgets nothing.
var Unbounded = Window{Duration: math.MaxInt64, Outcomes: math.MaxInt, Keys: math.MaxInt}

// Contents is all that a stopped journal holds.
type Contents struct {
	State *State
	// Records are those of the snapshot, and then those of the log, in order.
	Records []Record
	// InSnapshot is how many of them are the snapshot's.
	InSnapshot int
	// TornBytes is the length of an unsynced tail, which a start would drop.
	TornBytes int64
}

// Add adds the records of a stored entry. A remembered outcome becomes an End record.
func (c *Contents) Add(entry []byte) error {
	d := codec.NewDecoder(entry)
	switch d.Byte() {
	case entryIdentity, entryIncarnation:
		return nil
	case entryOutcomes:
		s := NewState("", "", Unbounded)
		s.loadOutcomes(d)
		for e := range s.outcomes.plain.all() {
			c.addOutcome(keyedOutcome{outcome: e})
		}
		for e := range s.outcomes.keyed.all() {
			c.addOutcome(e)
		}
		return d.Finish()
	}
	r, err := Decode(entry)
	if err == nil {
		c.Records = append(c.Records, r)
	}
	return err
}

func (c *Contents) addOutcome(e keyedOutcome) {
	c.Records = append(c.Records, Record{Kind: End, Txn: e.name.String(), Time: time.UnixMicro(e.ended), Committed: true, Key: e.key, Request: e.request})
}

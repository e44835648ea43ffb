package record

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"
	"unique"

	"github.com/tmd-project/tmd/internal/txid"
)

// Window bounds the memory of committed transactions. A zero field takes its default.
type Window struct {
	// Duration is how long an outcome stays after its End record: an hour.
	Duration time.Duration
	// Outcomes is how many outcomes without a key stay: 100,000.
	Outcomes int
	// Keys is the number of keys at which KeysFull says so: 1,000,000.
	Keys int
}

const (
	// evictions bounds the work of one Apply, after a long pause.
	evictions = 256
	// stampDigits is the width of the stamp that ends a transaction's ID.
	stampDigits = 11
	noStamp     = -1
)

// name is a transaction's ID in 16 bytes: all before the stamp is shared with
// the other IDs of its issuer. A string that is no ID is all prefix.
type name struct {
	prefix unique.Handle[string]
	stamp  int64
}

func nameOf(txn string) name {
	id, err := txid.Parse(txn)
	if err != nil {
		return name{unique.Make(txn), noStamp}
	}
	return name{unique.Make(txn[:len(txn)-stampDigits]), id.Stamp}
}

func (n name) String() string {
	if n.stamp == noStamp {
		return n.prefix.Value()
	}
	return fmt.Sprintf("%s%0*s", n.prefix.Value(), stampDigits, strconv.FormatInt(n.stamp, 32))
}

type outcome struct {
	name  name
	ended int64 // Unix microseconds
}

type keyedOutcome struct {
	outcome
	key, request Digest
}

// outcomes is the content of the window.
type outcomes struct {
	window    Window
	issuer    string // the part of an ID that says this journal issued it
	horizon   int64  // the highest stamp among our own evicted outcomes
	plain     queue[outcome]
	keyed     queue[keyedOutcome]
	committed map[name]uint32   // how many entries of the queues have this name
	keys      map[Digest]uint64 // position in keyed
}

func newOutcomes(w Window, self txid.Origin) outcomes {
	return outcomes{
		window:    w,
		issuer:    "-" + self.Node + "-" + self.Journal + "-",
		horizon:   noStamp,
		committed: map[name]uint32{},
		keys:      map[Digest]uint64{},
	}
}

func (o *outcomes) add(e outcome, key, request Digest) {
	switch {
	case key != Digest{}:
		o.keys[key] = o.keyed.tail
		o.keyed.push(keyedOutcome{e, key, request})
	case o.committed[e.name] == 0:
		o.plain.push(e)
	default:
		return
	}
	o.committed[e.name]++
	if o.plain.len() > o.window.Outcomes {
		o.drop(o.plain.pop().name)
	}
}

func (o *outcomes) expired(e outcome, now int64) bool {
	return now-e.ended > o.window.Duration.Microseconds()
}

func (o *outcomes) evict(now int64) {
	for n := 0; n < evictions && o.plain.len() > 0 && o.expired(o.plain.at(o.plain.head), now); n++ {
		o.drop(o.plain.pop().name)
	}
	for n := 0; n < evictions && o.keyed.len() > 0 && o.expired(o.keyed.at(o.keyed.head).outcome, now); n++ {
		position := o.keyed.head
		e := o.keyed.pop()
		if o.keys[e.key] == position { // or else the key has been used again
			delete(o.keys, e.key)
		}
		o.drop(e.name)
	}
}

func (o *outcomes) drop(n name) {
	if count := o.committed[n]; count > 1 {
		o.committed[n] = count - 1
	} else {
		delete(o.committed, n)
	}
	if n.stamp > o.horizon && strings.Contains(n.prefix.Value(), o.issuer) {
		o.horizon = n.stamp
	}
}

const chunkLen = 256

// queue is first in, first out. An element is never changed once pushed, so a
// clone shares the chunks and can be read while the original goes on.
type queue[T any] struct {
	chunks     []*[chunkLen]T
	head, tail uint64 // positions, counted from the first push
}

func (q *queue[T]) len() int { return int(q.tail - q.head) }

func (q *queue[T]) at(position uint64) T {
	return q.chunks[position/chunkLen-q.head/chunkLen][position%chunkLen]
}

func (q *queue[T]) push(e T) {
	if q.tail%chunkLen == 0 {
		q.chunks = append(q.chunks, new([chunkLen]T))
	}
	q.chunks[len(q.chunks)-1][q.tail%chunkLen] = e
	q.tail++
}

func (q *queue[T]) pop() T {
	e := q.at(q.head)
	if q.head++; q.head%chunkLen == 0 {
		q.chunks[0] = nil
		q.chunks = q.chunks[1:]
	}
	return e
}

func (q *queue[T]) clone() queue[T] { return queue[T]{slices.Clone(q.chunks), q.head, q.tail} }

func (q *queue[T]) all() iter.Seq[T] {
	return func(yield func(T) bool) {
		for position := q.head; position < q.tail; position++ {
			if !yield(q.at(position)) {
				return
			}
		}
	}
}

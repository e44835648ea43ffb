// Package history judges a record of concurrent transactions, for tests.
//
// A read says whose write it saw, rather than leaving that to its place in the
// record, since a store may answer with an older value than the latest.
package history

import (
	"maps"
	"slices"
)

// Kind is what a transaction did.
type Kind byte

// The kinds of event, by their letters in the usual notation.
const (
	Read   Kind = 'r'
	Write  Kind = 'w'
	Commit Kind = 'c'
	Abort  Kind = 'a'
)

// Event is one step of a transaction. Transactions are numbered from 1.
type Event struct {
	Kind Kind
	Txn  int
	Key  string
	// From is the writer of what a read saw, or 0 for the initial state.
	From int
}

// Verdict says which classes a history is in.
type Verdict struct {
	// Cycle has committed transactions that each precede the next, and the last
	// the first. It is nil if they are conflict serializable.
	Cycle []int
	// Recoverable: none committed before all those that it read from had.
	Recoverable bool
	// Cascadeless: none read what another had not committed.
	Cascadeless bool
	// Strict: cascadeless, and none overwrote the write of one that had not ended.
	Strict bool
}

// Check judges events, which are in the order in which they took effect.
func Check(events []Event) Verdict {
	v := Verdict{Recoverable: true, Cascadeless: true, Strict: true}
	ended := map[int]Kind{0: Commit}
	dirtySources := map[int][]int{}
	lastWriter := map[string]int{}
	for _, e := range events {
		switch e.Kind {
		case Read:
			if e.From != e.Txn && ended[e.From] != Commit {
				v.Cascadeless, v.Strict = false, false
				dirtySources[e.Txn] = append(dirtySources[e.Txn], e.From)
			}
		case Write:
			if last := lastWriter[e.Key]; last != e.Txn && ended[last] == 0 {
				v.Strict = false
			}
			lastWriter[e.Key] = e.Txn
		case Commit:
			for _, source := range dirtySources[e.Txn] {
				v.Recoverable = v.Recoverable && ended[source] == Commit
			}
			ended[e.Txn] = Commit
		case Abort:
			ended[e.Txn] = Abort
		}
	}
	committed := slices.DeleteFunc(slices.Clone(events), func(e Event) bool { return ended[e.Txn] != Commit })
	v.Cycle = precedence(committed).cycle()
	return v
}

// graph has, for each transaction, those that must come after it.
type graph map[int][]int

// precedence orders each write after the one before it, and each read after the
// write that it saw and before the one that replaced that.
func precedence(events []Event) graph {
	g := graph{}
	edge := func(from, to int) {
		if from != to && from != 0 {
			g[from] = append(g[from], to)
		}
	}
	writers := map[string][]int{}    // of each key's versions, oldest first
	seen := make([]int, len(events)) // for a read, its version among those
	for i, e := range events {
		if e.Key != "" && writers[e.Key] == nil {
			writers[e.Key] = []int{0}
		}
		versions := writers[e.Key]
		switch e.Kind {
		case Write:
			edge(versions[len(versions)-1], e.Txn)
			writers[e.Key] = append(versions, e.Txn)
		case Read:
			seen[i] = len(versions) - 1
			for seen[i] >= 0 && versions[seen[i]] != e.From {
				seen[i]--
			}
		}
	}
	for i, e := range events {
		if e.Kind != Read {
			continue
		}
		versions, at := writers[e.Key], seen[i]
		if at < 0 { // a dirty read may be recorded ahead of the write that it saw
			at = slices.Index(versions, e.From)
		}
		if at < 0 {
			continue // its writer did not commit, so the history is not recoverable
		}
		edge(e.From, e.Txn)
		if at+1 < len(versions) {
			edge(e.Txn, versions[at+1])
		}
	}
	return g
}

func (g graph) cycle() []int {
	cleared := map[int]bool{}
	var search func(path []int, txn int) []int
	search = func(path []int, txn int) []int {
		if cleared[txn] {
			return nil
		}
		if i := slices.Index(path, txn); i >= 0 {
			return path[i:]
		}
		path = append(path, txn)
		for _, next := range g[txn] {
			if cycle := search(path, next); cycle != nil {
				return cycle
			}
		}
		cleared[txn] = true
		return nil
	}
	for _, txn := range slices.Sorted(maps.Keys(g)) {
		if cycle := search(nil, txn); cycle != nil {
			return cycle
		}
	}
	return nil
}

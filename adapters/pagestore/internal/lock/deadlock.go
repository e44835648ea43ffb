package lock

import (
	"cmp"
	"slices"
	"strings"
)

// conflicting yields the other owners whose locks shut the request out.
func (w *waiter) conflicting(yield func(*Owner) bool) {
	for g := w.head.holders; g != nil; g = g.next {
		if g != w.grant && g.mode.conflictsWith(w.mode) && !yield(g.owner) {
			return
		}
	}
}

// earlier yields the requests that this one may not pass, nearest first.
func (w *waiter) earlier(yield func(*waiter) bool) {
	if w.upgrade() {
		return
	}
	for ahead := w.ahead(); ahead != nil; ahead = ahead.ahead() {
		if !yield(ahead) {
			return
		}
	}
}

// breakDeadlocks refuses the youngest owner in each cycle through o, which has
// just begun to wait.
func (m *Manager) breakDeadlocks(o *Owner) {
	for o.waiter != nil && o.mayBlock() {
		cycle := shortestCycle(o)
		if cycle == nil {
			return
		}
		victim := slices.MaxFunc(cycle, func(a, b *Owner) int {
			return cmp.Or(a.started.Compare(b.started), strings.Compare(a.id, b.id))
		})
		m.refuse(victim.waiter, ErrDeadlock)
	}
}

// mayBlock reports whether there is a queue for anything that o holds. If not,
// nobody waits for o, which spares those who line up for a hot key the search.
func (o *Owner) mayBlock() bool {
	for g := range o.grants {
		if g.head.first() != nil {
			return true
		}
	}
	return false
}

// shortestCycle returns the owners in a cycle through start, or nil. A longer
// one could take in a bystander from a queue, whose abort would free nobody.
// The search follows each queue once, and each list of holders once a mode.
func shortestCycle(start *Owner) []*Owner {
	reachedFrom := map[*Owner]*Owner{}
	holdersSeen := map[Request]bool{}
	passed := map[*waiter]bool{}
	for todo := []*Owner{start}; len(todo) > 0 && reachedFrom[start] == nil; todo = todo[1:] {
		o, w := todo[0], todo[0].waiter
		reach := func(blocker *Owner) {
			if blocker.waiter != nil && reachedFrom[blocker] == nil {
				reachedFrom[blocker] = o
				todo = append(todo, blocker)
			}
		}
		if request := (Request{w.head.name, w.mode}); !holdersSeen[request] {
			// Start is left out of its own blockers, but may be among another's.
			holdersSeen[request] = o != start
			for holder := range w.conflicting {
				reach(holder)
			}
		}
		for ahead := range w.earlier {
			if passed[ahead] {
				break
			}
			passed[ahead] = true
			reach(ahead.grant.owner)
		}
	}
	if reachedFrom[start] == nil {
		return nil
	}
	cycle := []*Owner{start}
	for o := reachedFrom[start]; o != start; o = reachedFrom[o] {
		cycle = append(cycle, o)
	}
	return cycle
}

// Wait is one waiting owner's edges in the wait-for graph.
type Wait struct {
	Owner string
	Request
	// For has, in order of id, the owners that hold a conflicting lock or are
	// ahead in the queue.
	For []string
}

// Waits returns the wait-for graph, in order of the waiting owners' ids.
func (m *Manager) Waits() []Wait {
	m.mu.Lock()
	defer m.mu.Unlock()
	var waits []Wait
	for w := range m.waiting {
		var ids []string
		for holder := range w.conflicting {
			ids = append(ids, holder.id)
		}
		for ahead := range w.earlier {
			ids = append(ids, ahead.grant.owner.id)
		}
		slices.Sort(ids)
		waits = append(waits, Wait{w.grant.owner.id, Request{w.head.name, w.mode}, slices.Compact(ids)})
	}
	slices.SortFunc(waits, func(a, b Wait) int { return strings.Compare(a.Owner, b.Owner) })
	return waits
}

package lock

import (
	"container/list"
	"context"
	"fmt"
)

// head is all that is known of one name: who holds it and who waits for it.
type head struct {
	name    Name
	holders *grant
	held    [modes]int32 // holders in each mode
	queue   *list.List   // of *waiter, upgrades first; nil until someone waits
}

// grant is one owner's lock on one name. Until it is granted, its mode is none.
type grant struct {
	owner      *Owner
	head       *head
	mode       Mode
	prev, next *grant // among the head's holders
}

// waiter is a request in a queue.
type waiter struct {
	grant *grant
	head  *head
	mode  Mode // what the grant is to become
	place *list.Element
	done  chan struct{}
	err   error // set before done is closed
}

func (w *waiter) upgrade() bool { return w.grant.mode != none }

// ahead returns the request before this one in the queue, if any.
func (w *waiter) ahead() *waiter { return waiterAt(w.place.Prev()) }

// behind returns the request after this one in the queue, if any.
func (w *waiter) behind() *waiter { return waiterAt(w.place.Next()) }

func (h *head) first() *waiter {
	if h.queue == nil {
		return nil
	}
	return waiterAt(h.queue.Front())
}

func waiterAt(place *list.Element) *waiter {
	if place == nil {
		return nil
	}
	return place.Value.(*waiter)
}

// heldBy returns the owner's grant, if any. The head may be nil.
func (h *head) heldBy(o *Owner) *grant {
	if h == nil {
		return nil
	}
	g := h.holders
	for g != nil && g.owner != o {
		g = g.next
	}
	return g
}

// admits reports whether the other holders allow g to be in this mode.
func (h *head) admits(g *grant, mode Mode) bool {
	for held := IS; held < modes; held++ {
		others := h.held[held]
		if held == g.mode {
			others--
		}
		if others > 0 && held.conflictsWith(mode) {
			return false
		}
	}
	return true
}

func (h *head) give(g *grant, mode Mode) {
	if g.mode == none {
		g.head, g.prev, g.next = h, nil, h.holders
		if g.next != nil {
			g.next.prev = g
		}
		h.holders = g
	} else {
		h.held[g.mode]--
	}
	g.mode = mode
	h.held[mode]++
}

func (m *Manager) head(name Name) *head {
	if name.Table == "" {
		return &m.store
	}
	h := m.heads[name]
	if h == nil {
		h = &head{name: name}
		m.heads[name] = h
	}
	return h
}

// acquire makes g cover mode. It lets go of the mutex while it waits.
func (m *Manager) acquire(ctx context.Context, g *grant, name Name, mode Mode) error {
	if g.mode.covers(mode) {
		return nil
	}
	h, mode := m.head(name), g.mode.join(mode)
	if (g.mode != none || h.first() == nil) && h.admits(g, mode) {
		h.give(g, mode)
		return nil
	}
	if err := m.wait(ctx, g, h, mode); err != nil {
		return fmt.Errorf("waiting for a lock on %v: %w", name, err)
	}
	return nil
}

func (m *Manager) wait(ctx context.Context, g *grant, h *head, mode Mode) error {
	if m.closed {
		return ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err // before it can make a victim of another
	}
	w := &waiter{grant: g, head: h, mode: mode, done: make(chan struct{})}
	m.enqueue(w)
	m.breakDeadlocks(g.owner)

	m.mu.Unlock()
	select {
	case <-w.done:
	case <-ctx.Done():
	}
	m.mu.Lock()
	if g.owner.waiter == w {
		m.refuse(w, ctx.Err())
	}
	return w.err
}

func (m *Manager) enqueue(w *waiter) {
	h := w.head
	if h.queue == nil {
		h.queue = list.New()
	}
	var before *waiter
	if w.upgrade() {
		before = h.first()
		for before != nil && before.upgrade() {
			before = before.behind()
		}
	}
	if before == nil {
		w.place = h.queue.PushBack(w)
	} else {
		w.place = h.queue.InsertBefore(w, before.place)
	}
	w.grant.owner.waiter = w
	m.waiting[w] = struct{}{}
}

// wake ends a wait.
func (m *Manager) wake(w *waiter, err error) {
	w.head.queue.Remove(w.place)
	delete(m.waiting, w)
	w.grant.owner.waiter = nil
	w.err = err
	close(w.done)
}

func (m *Manager) refuse(w *waiter, err error) {
	m.wake(w, err)
	m.advance(w.head)
}

func (m *Manager) release(g *grant) {
	h := g.head
	if g.prev == nil {
		h.holders = g.next
	} else {
		g.prev.next = g.next
	}
	if g.next != nil {
		g.next.prev = g.prev
	}
	h.held[g.mode]--
	*g = grant{owner: g.owner}
	m.advance(h)
}

// advance grants what can now be granted, and drops a head that nobody needs.
func (m *Manager) advance(h *head) {
	for w := h.first(); w != nil && (w.upgrade() || w == h.first()); {
		next := w.behind()
		if h.admits(w.grant, w.mode) {
			h.give(w.grant, w.mode)
			m.wake(w, nil)
		}
		w = next
	}
	if h.holders == nil {
		delete(m.heads, h.name)
	}
}

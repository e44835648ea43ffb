// Package lock is the page store's lock manager: strict two-phase locking on a
// hierarchy of store, tables and keys.
//
// Requests are granted in order of arrival, and none passes a waiting one, with
// one exception: an upgrade waits only for the other holders, since those in
// the queue may be waiting for the very lock that it holds.
//
// An owner holds at most [MaxKeys] key locks and [MaxTables] table locks. Past
// that, one lock on a table or on the store takes the place of many.
//
// The wait-for graph has no cycle while the manager's mutex is free. Only an
// owner that begins to wait can close one, so the search is made then. Every
// owner in a cycle is waiting, and a prepared owner asks for nothing more, so it
// is never a victim.
//
// One mutex guards the manager and all its owners. An owner makes one call at a
// time. [Owner.Encode] gives the stored form of its locks.
package lock

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// The bounds on what one owner holds.
const (
	MaxKeys   = 4096
	MaxTables = 128
)

var (
	// ErrDeadlock refuses the request of a deadlock's victim, which keeps its
	// other locks until it releases them.
	ErrDeadlock = errors.New("deadlock")
	// ErrClosed refuses a request that would wait in a closed manager.
	ErrClosed = errors.New("the lock manager is closed")
)

// Name is what a lock is on: the store if both fields are empty, a table if
// only Key is, and otherwise a key.
type Name struct{ Table, Key string }

func (n Name) String() string {
	switch {
	case n.Table == "":
		return "the whole store"
	case n.Key == "":
		return fmt.Sprintf("table %q", n.Table)
	}
	return fmt.Sprintf("key %.80q of table %q", n.Key, n.Table)
}

// Request is a lock to take. A key is locked in S or X.
type Request struct {
	Name Name
	Mode Mode
}

// Manager holds the locks of one store.
type Manager struct {
	mu      sync.Mutex
	store   head
	heads   map[Name]*head // the tables and keys that are held or waited for
	waiting map[*waiter]struct{}
	closed  bool
}

// NewManager returns a manager in which nothing is locked.
func NewManager() *Manager {
	return &Manager{heads: map[Name]*head{}, waiting: map[*waiter]struct{}{}}
}

// Close ends every wait, present and future, with ErrClosed.
func (m *Manager) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	for w := range m.waiting {
		m.wake(w, ErrClosed)
	}
}

// Owner is one transaction's locks.
type Owner struct {
	m       *Manager
	id      string
	started time.Time

	store  grant
	tables []*table
	keys   int     // key locks in all tables
	waiter *waiter // nil unless it is waiting
}

// table is an owner's lock on a table, and its locks on keys there.
type table struct {
	grant
	keys []*grant
}

// NewOwner returns an owner with no locks. Of two owners, the younger is the
// one that started later or, failing that, has the greater id.
func (m *Manager) NewOwner(id string, started time.Time) *Owner {
	// Without its monotonic reading, a time compares alike on every node.
	o := &Owner{m: m, id: id, started: started.Round(0)}
	o.store.owner = o
	return o
}

// Lock takes a lock and the intention locks above it, or a stronger lock
// further up. Its errors wrap ErrDeadlock, ErrClosed or the context's error.
func (o *Owner) Lock(ctx context.Context, name Name, mode Mode) error {
	o.m.mu.Lock()
	defer o.m.mu.Unlock()
	return o.lock(ctx, name, mode)
}

func (o *Owner) lock(ctx context.Context, name Name, mode Mode) error {
	switch {
	case name.Table == "":
		return o.lockStore(ctx, mode)
	case name.Key == "":
		_, err := o.lockTable(ctx, name.Table, mode)
		return err
	}
	return o.lockKey(ctx, name, mode)
}

func (o *Owner) lockStore(ctx context.Context, mode Mode) error {
	return o.m.acquire(ctx, &o.store, Name{}, mode)
}

// lockTable returns nil for the table if the lock on the store covers it.
func (o *Owner) lockTable(ctx context.Context, name string, mode Mode) (*table, error) {
	if o.store.mode.below().covers(mode) {
		return nil, nil
	}
	if err := o.lockStore(ctx, mode.intention()); err != nil {
		return nil, err
	}
	for _, t := range o.tables {
		if t.head.name.Table == name {
			return t, o.m.acquire(ctx, &t.grant, t.head.name, mode)
		}
	}
	if len(o.tables) >= MaxTables {
		return nil, o.escalateToStore(ctx)
	}
	t := &table{grant: grant{owner: o}}
	if err := o.m.acquire(ctx, &t.grant, Name{Table: name}, mode); err != nil {
		return nil, err
	}
	o.tables = append(o.tables, t)
	return t, nil
}

func (o *Owner) lockKey(ctx context.Context, name Name, mode Mode) error {
	t, err := o.lockTable(ctx, name.Table, mode.intention())
	if err != nil || t == nil || t.mode.below().covers(mode) {
		return err
	}
	if g := o.m.heads[name].heldBy(o); g != nil {
		return o.m.acquire(ctx, g, name, mode)
	}
	if o.keys >= MaxKeys {
		if err := o.escalateToTable(ctx); err != nil {
			return err
		}
		return o.lockKey(ctx, name, mode)
	}
	g := &grant{owner: o}
	if err := o.m.acquire(ctx, g, name, mode); err != nil {
		return err
	}
	t.keys = append(t.keys, g)
	o.keys++
	return nil
}

// escalateToTable trades at least half of the key locks in the table that has
// most for a lock on that table. If most are read locks, readers stay welcome.
func (o *Owner) escalateToTable(ctx context.Context) error {
	t := slices.MaxFunc(o.tables, func(a, b *table) int { return len(a.keys) - len(b.keys) })
	reads := 0
	for _, g := range t.keys {
		if g.mode == S {
			reads++
		}
	}
	mode := X
	if reads > len(t.keys)/2 {
		mode = S
	}
	if err := o.m.acquire(ctx, &t.grant, t.head.name, mode); err != nil {
		return err
	}
	o.releaseKeys(t, mode)
	return nil
}

func (o *Owner) escalateToStore(ctx context.Context) error {
	if err := o.lockStore(ctx, o.store.mode.whole()); err != nil {
		return err
	}
	o.releaseTables()
	return nil
}

// Release frees all the owner's locks.
func (o *Owner) Release() {
	o.m.mu.Lock()
	defer o.m.mu.Unlock()
	o.releaseTables()
	if o.store.mode != none {
		o.m.release(&o.store)
	}
}

func (o *Owner) releaseTables() {
	for _, t := range o.tables {
		o.releaseKeys(t, X)
		o.m.release(&t.grant)
	}
	o.tables = nil
}

// releaseKeys frees the key locks in a table that mode covers.
func (o *Owner) releaseKeys(t *table, mode Mode) {
	t.keys = slices.DeleteFunc(t.keys, func(g *grant) bool {
		if !mode.covers(g.mode) {
			return false
		}
		o.m.release(g)
		o.keys--
		return true
	})
}

// grants yields the owner's locks, each after those above it.
func (o *Owner) grants(yield func(*grant) bool) {
	if o.store.mode == none || !yield(&o.store) {
		return
	}
	for _, t := range o.tables {
		if !yield(&t.grant) {
			return
		}
		for _, g := range t.keys {
			if !yield(g) {
				return
			}
		}
	}
}

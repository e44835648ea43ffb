package xatest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"

	"github.com/tmd-project/tmd/xa"
)

// style holds the choices that the contract leaves to an adapter.
type style struct {
	deferred  bool // locks at Prepare, by wait-die; a reader's locks outlive the process
	noLocks   bool // for reading: reads see a snapshot
	evidence  bool // tells how a finished branch ended
	remembers bool // lists heuristic outcomes until Forget
	bound     bool // a prepared branch keeps its connection, and for a while after Close
}

var styles = map[string]style{
	"snapshots": {noLocks: true, evidence: true},
	"bound":     {bound: true},
	"deferred":  {deferred: true, evidence: true, remembers: true},
	"locking":   {},
}

// memory is a store that keeps the contract, but for one named flaw.
type memory struct {
	style
	name, flaw string
	stop       <-chan struct{} // ends the waits that a flaw makes endless

	mu         sync.Mutex
	changed    chan struct{} // closed and replaced when a lock may have been freed
	data       map[string]string
	branches   map[xa.XID]*memBranch // unfinished
	finished   map[xa.XID]*memBranch // after a yes vote
	remembered map[xa.XID]bool
	foreign    bool
	current    *memResource
	opened     int
	unsynced   func() // undoes what a crash would lose
}

func newMemory(t *testing.T, name string, st style, flaw string) *memory {
	return &memory{
		style: st, name: name, flaw: flaw, stop: t.Context().Done(), changed: make(chan struct{}),
		data: map[string]string{}, branches: map[xa.XID]*memBranch{}, finished: map[xa.XID]*memBranch{}, remembered: map[xa.XID]bool{},
	}
}

func (m *memory) harness() Harness {
	return Harness{
		Open:  m.open,
		Write: func(key, value string) json.RawMessage { return fmt.Appendf(nil, `{"put":%q,"value":%q}`, key, value) },
		Read:  func(key string) json.RawMessage { return fmt.Appendf(nil, `{"get":%q}`, key) },
		Committed: func(t *testing.T, key string) string {
			defer m.enter()()
			if m.current == nil {
				t.Error("Committed was called with no resource open")
			}
			return m.data[key]
		},
		Connections: maxBranches,
		ReadLocks:   !m.noLocks,
		VoteNo:      func(string) json.RawMessage { return json.RawMessage(`{"resource":"own","doom":true}`) },
		Crash:       m.crash,
		FinishByHand: func(t *testing.T, xid xa.XID, commit bool) {
			defer m.enter()()
			if m.current != nil {
				t.Error("FinishByHand was called with a resource open")
			}
			b := m.branches[xid]
			b.byHand = true
			b.end(commit)
			if m.remembers {
				m.remembered[xid] = true
			}
		},
		OpenOther: func(t *testing.T) xa.Resource {
			if m.is("two stores share an identity") {
				return newMemory(t, m.name, m.style, "").open(t)
			}
			return newMemory(t, "other", m.style, "").open(t)
		},
		PrepareForeign: func(t *testing.T) {
			m.foreign = true
			t.Cleanup(func() { m.foreign = false })
		},
	}
}

func (m *memory) is(flaw string) bool { return m.flaw == flaw }

func (m *memory) enter() (leave func()) {
	m.mu.Lock()
	return m.mu.Unlock
}

// wait gives up the mutex until something changes.
func (m *memory) wait(ctx context.Context) error {
	changed := m.changed
	m.mu.Unlock()
	defer m.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
	case <-m.stop:
	}
	return errors.New("gave up waiting")
}

func (m *memory) wake() {
	close(m.changed)
	m.changed = make(chan struct{})
}

func (m *memory) open(t *testing.T) xa.Resource {
	defer m.enter()()
	if m.current != nil {
		t.Error("the store was opened twice at once")
	}
	m.opened++
	m.current = &memResource{memory: m, server: m.name}
	switch m.flaw {
	case "the identity changes at Open":
		m.current.server += fmt.Sprint(m.opened)
	case "there is no identity":
		m.current.server = ""
	}
	return m.current
}

func (m *memory) crash(*testing.T) {
	defer m.enter()()
	for xid, b := range m.branches {
		switch {
		case b.vote == xa.VoteYes && m.is("a crash frees prepared locks"):
			clear(b.locks)
		case b.vote == xa.VoteYes, m.deferred:
		case m.is("a lost branch begins again"):
			clear(b.writes)
		default:
			b.lost = true
			delete(m.branches, xid)
		}
	}
	if m.unsynced != nil {
		m.unsynced()
		m.unsynced = nil
	}
}

// sync makes all earlier changes durable, and the next one too unless the store has this flaw.
func (m *memory) sync(flaw string) {
	m.unsynced = nil
	if m.is(flaw) {
		before := maps.Clone(m.data)
		m.unsynced = func() { m.data = before }
	}
}

type memResource struct {
	*memory
	server string
	busy   int // connections
}

func (r *memResource) connect(ctx context.Context) error {
	for r.busy >= maxBranches {
		if err := r.wait(ctx); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (r *memResource) nameOf(xid xa.XID) xa.XID {
	switch r.flaw {
	case "XIDs are cut short":
		xid.Branch = xid.Branch[:min(63, len(xid.Branch))]
	case "the branch qualifier is ignored":
		xid.Branch = ""
	case "an XID's parts are run together":
		return xa.XID{Transaction: xid.Transaction + xid.Branch}
	}
	return xid
}

func (r *memResource) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	defer r.enter()()
	if r.is("serializable is refused") && opts.Isolation == xa.Serializable {
		return nil, xa.Errorf(xa.Invalid, "no such level")
	}
	b := &memBranch{memResource: r, xid: xid, opts: opts, begun: ctx, locks: map[string]bool{}, reads: map[string]string{}, writes: map[string]string{}}
	if r.is("the wait for a connection cannot be cancelled") {
		ctx = context.WithoutCancel(ctx)
	}
	if err := r.connect(ctx); err != nil {
		return nil, err
	}
	r.busy++
	b.connected = true
	r.branches[r.nameOf(xid)] = b
	return b, nil
}

func (r *memResource) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, true)
}

func (r *memResource) Rollback(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, false)
}

func (r *memResource) finish(ctx context.Context, xid xa.XID, receipt xa.Receipt, commit bool) error {
	defer r.enter()()
	if r.is("phase two uses the operations' connections") {
		if err := r.connect(ctx); err != nil {
			return err
		}
	}
	elsewhere := receipt.Server != "" && receipt.Server != r.server
	b := r.branches[r.nameOf(xid)]
	switch {
	case ctx.Err() != nil && r.is("a cancelled phase two is not found"), elsewhere && r.is("the wrong store is not found"):
		return xa.ErrNotFound
	case ctx.Err() != nil && r.is("a cancelled phase two succeeds"):
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case elsewhere && !r.is("the receipt's server is ignored"), receipt.Server == "" && r.is("Rollback needs a receipt"):
		return errors.New("another store")
	case b == nil:
		return r.fate(r.finished[r.nameOf(xid)], commit)
	case b.detaching:
		b.detaching = false
		return errors.New("still bound to a connection that is closing")
	case b.vote == xa.VoteReadOnly && r.is("orphaned read locks cannot be freed"):
		return nil
	}
	if commit {
		r.sync("Resource.Commit is not synced")
	}
	if commit && r.is("overlapping commits contradict each other") {
		if b.committing {
			return xa.ErrHeuristicRollback
		}
		b.committing = true
		brief, cancel := context.WithTimeout(ctx, moment)
		_ = r.wait(brief)
		cancel()
	}
	b.end(commit != r.is("Resource.Commit and Resource.Rollback are swapped"))
	return nil
}

// fate answers for a branch that is gone; b is nil if it never was.
func (r *memResource) fate(b *memBranch, commit bool) error {
	switch {
	case r.is("a missing branch counts as done"):
		return nil
	case b == nil:
		return xa.ErrNotFound
	case commit && b.committed && r.is("a repeated Commit applies again"):
		maps.Copy(r.data, b.writes)
	case r.is("a repeated call frees others' locks"):
		for _, other := range r.branches {
			clear(other.locks)
		}
	case r.is("a repeated call is heuristic"):
		return xa.ErrHeuristicHazard
	case b.byHand && r.is("a branch finished by hand counts as done"):
		return nil
	case b.byHand && b.committed != commit && r.is("a heuristic outcome is told once"):
		delete(r.finished, b.xid)
	}
	switch {
	case !r.evidence:
		return xa.ErrNotFound
	case b.committed == commit:
		return nil
	case b.committed != r.is("heuristic outcomes are swapped"):
		return fmt.Errorf("with detail: %w", xa.ErrHeuristicCommit)
	}
	return fmt.Errorf("with detail: %w", xa.ErrHeuristicRollback)
}

func (r *memResource) Recover(ctx context.Context) (held []xa.Held, err error) {
	defer r.enter()()
	if r.is("Recover uses the operations' connections") {
		err = r.connect(ctx)
	} else if ctx.Err() != nil && !r.is("a cancelled Recover finds nothing") {
		err = ctx.Err()
	}
	if ctx.Err() != nil || err != nil {
		return nil, err
	}
	for _, b := range r.branches {
		switch {
		case b.memResource != r && r.is("Recover lists only its own resource's"):
		case b.vote == xa.VoteYes:
			held = append(held, xa.Held{XID: b.xid, ReadOnly: r.is("writers are listed as read-only")})
		case b.vote == xa.VoteReadOnly && r.deferred && !r.is("orphaned read locks are not listed"):
			held = append(held, xa.Held{XID: b.xid, ReadOnly: !r.is("read locks are listed as prepared")})
		case r.is("Recover lists active branches"):
			held = append(held, xa.Held{XID: b.xid})
		}
	}
	for xid := range r.finished {
		if r.remembered[xid] || r.is("Recover lists finished branches") {
			held = append(held, xa.Held{XID: xid})
		}
	}
	switch {
	case r.foreign && r.is("Recover lists foreign transactions"):
		held = append(held, xa.Held{XID: xa.XID{Transaction: "theirs", Branch: "1"}})
	case r.foreign && r.is("Recover ignores ParseXID's error"):
		held = append(held, xa.Held{})
	case r.is("Recover lists branches twice"):
		held = append(held, held...)
	}
	return held, nil
}

func (r *memResource) Forget(_ context.Context, xid xa.XID) error {
	defer r.enter()()
	if b := r.branches[xid]; b != nil && b.vote == xa.VoteYes && r.is("Forget rolls back") {
		b.end(false)
	}
	if !r.is("Forget does not forget") {
		delete(r.remembered, xid)
	}
	return nil
}

func (r *memResource) Close() error {
	defer r.enter()()
	r.current = nil
	for _, b := range r.branches {
		b.detaching = r.bound
		switch {
		case r.is("Close rolls back"):
			b.end(false)
		case r.is("reopening frees prepared locks"):
			clear(b.locks)
		}
	}
	if r.is("Close fails") {
		return errors.New("cannot close")
	}
	return nil
}

func (r *memResource) receipt() xa.Receipt {
	switch r.flaw {
	case "receipts are binary":
		return xa.Receipt{Server: r.server, Evidence: "\x00\x01"}
	case "receipts are long":
		return xa.Receipt{Server: r.server, Evidence: strings.Repeat("e", 1000)}
	}
	return xa.Receipt{Server: r.server}
}

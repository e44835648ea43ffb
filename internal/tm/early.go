package tm

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
)

const (
	// maxEarly bounds the transactions that hold a prepared branch while they
	// still work: each takes a slot in its server, which a long wait must not use up.
	maxEarly = 32
	// busyAt is the number of live transactions from which a saved round trip is
	// worth more than a prepare that runs beside the next operation.
	busyAt = 4
)

// pace says when a branch prepares, if it has written by the end of an operation.
type pace int

const (
	atCommit  pace = iota
	alongside      // while the next operation runs
	together       // with the operation, if the adapter can, and otherwise alongside
)

// lastExecer is a branch that can run its last operation and prepare in one round trip.
type lastExecer interface {
	// ExecLast is Exec, and is followed by Rollback, or by Prepare if Wrote is
	// true. If it does prepare the branch in the store, Wrote is true.
	ExecLast(ctx context.Context, op json.RawMessage) (json.RawMessage, error)
}

// writeGuesser is a resource that can tell from an operation whether it is
// likely to write. A wrong guess costs time, never safety.
type writeGuesser interface {
	LikelyWrites(op json.RawMessage) bool
}

// earlyPreparer is a resource whose prepare frees no lock, and takes none that
// it does not report as a wait. Only such a one may prepare while others still work.
type earlyPreparer interface{ PreparesEarly() }

func (r *resource) preparesEarly() bool {
	_, able := r.Resource.Resource.(earlyPreparer)
	return able
}

// countEarly has t count towards maxEarly, if there is room. The caller holds the mutex.
func (m *Manager) countEarly(t *txn) bool {
	if !t.early && m.early < maxEarly && t.Open() { // one that has ended would never be uncounted
		t.early = true
		m.early++
	}
	return t.early
}

func (m *Manager) uncountEarly(t *txn) {
	if t.early {
		t.early = false
		m.early--
	}
}

// mayVoteEarly says whether a subordinate may vote after ops, though other nodes
// have more to do. The caller holds the mutex.
func (m *Manager) mayVoteEarly(t *txn, ops []Op) bool {
	return !slices.ContainsFunc(ops, func(op Op) bool { return !m.resources[op.Resource].preparesEarly() }) &&
		!slices.ContainsFunc(t.branches, func(b *branch) bool { return !b.resource.preparesEarly() }) && m.countEarly(t)
}

// paceOf chooses for the operation at an index of a batch. Only the last batch of
// a one-request transaction shows that a branch has no more to come, and one
// that may be the sole writer is kept for a one-phase commit.
func (m *Manager) paceOf(t *txn, r *resource, batch []Op, at int) pace {
	// A later operation on the same resource is usually near, so this stays cheap.
	node, name := m.locate(batch[at].Resource)
	later := batch[at+1:]
	if !t.final || slices.ContainsFunc(later, func(op Op) bool {
		otherNode, other := m.locate(op.Resource)
		return other == name && otherNode == node
	}) {
		return atCommit
	}
	writerAhead := slices.ContainsFunc(later, m.likelyWrites)
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case !writerAhead && t.Role == protocol.Coordinator && !t.TwoPhase(name):
		return atCommit
	case len(later) == 0:
		return together
	case !r.preparesEarly() || !m.countEarly(t):
		return atCommit
	case len(m.txns) >= busyAt:
		return together
	}
	return alongside
}

// likelyWrites puts an operation for another node to every resource of this one: one may be of its kind.
func (m *Manager) likelyWrites(op Op) bool {
	node, name := m.locate(op.Resource)
	for _, r := range m.resources {
		guesser, able := r.Resource.Resource.(writeGuesser)
		if able && (node != m.name || name == r.name) && guesser.LikelyWrites(op.Body) {
			return true
		}
	}
	return false
}

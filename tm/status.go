package tm

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

// Status returns what is known of a transaction. It asks the coordinator if this
// node does not know the outcome and has no live part; it joins nothing.
func (m *Manager) Status(ctx context.Context, id string) (Status, error) {
	name, err := parseID(id)
	m.mu.Lock()
	m.dropOldMisdirected()
	s := m.status(id, m.strangers()[id])
	m.mu.Unlock()
	if s.State == stateDone && err != nil {
		return Status{}, err
	}
	if s.Outcome == Unknown && err == nil {
		v := m.learn(ctx, id, name)
		s.Outcome = outcomeName(v.Outcome)
		if s.State == stateDone {
			s.State = v.State
		}
		if s.Cause = ""; v.Cause != nil {
			s.Cause = v.Cause.Message
		}
	}
	return s, nil
}

// List returns a page of this node's live transactions, heuristic reports and strangers.
func (m *Manager) List(f Filter) []Status {
	var all []listed
	m.mu.Lock()
	m.dropOldMisdirected()
	strangers := m.strangers()
	for t := range m.txns {
		if !f.InDoubt || inDoubt(t) {
			all = append(all, listed{t.Name.Stamp, t.ID})
		}
	}
	for id := range m.misdirected {
		all = append(all, listedAs(id))
	}
	m.mu.Unlock()
	for id := range strangers {
		all = append(all, listedAs(id))
	}
	for _, report := range m.state.Reports() {
		all = append(all, listedAs(report.Txn))
	}

	after, newest := listedAs(f.After), time.Now().Add(-f.OlderThan).UnixMicro()
	all = slices.DeleteFunc(all, func(l listed) bool {
		return l.compare(after) <= 0 || (f.OlderThan > 0 && l.stamp > newest)
	})
	slices.SortFunc(all, listed.compare)

	page := []Status{}
	for _, l := range slices.Compact(all) {
		m.mu.Lock()
		s := m.status(l.id, strangers[l.id])
		m.mu.Unlock()
		if s.State == stateDone && len(s.Heuristic) == 0 {
			continue // it ended meanwhile
		}
		if page = append(page, s); len(page) == f.Limit {
			break
		}
	}
	return page
}

// listed is a transaction's place in a list.
type listed struct {
	stamp int64
	id    string
}

// listedAs places an ID of an unknown format first.
func listedAs(id string) listed {
	name, _ := txid.Parse(id)
	return listed{name.Stamp, id}
}

func (l listed) compare(other listed) int {
	return cmp.Or(cmp.Compare(l.stamp, other.stamp), cmp.Compare(l.id, other.id))
}

func inDoubt(t *protocol.Txn) bool {
	switch t.State {
	case protocol.Prepared, protocol.Committing, protocol.Aborting, protocol.Stuck:
		return true
	default:
		return false
	}
}

// strangers returns the strangers' branches by transaction. The caller holds the mutex.
func (m *Manager) strangers() map[string][]BranchStatus {
	all := map[string][]BranchStatus{}
	for _, r := range m.resources {
		for _, xid := range r.strangers {
			all[xid.Transaction] = append(all[xid.Transaction], BranchStatus{Resource: r.name, XID: xid.String(), State: stateStranger})
		}
	}
	for _, branches := range all {
		slices.SortStableFunc(branches, func(a, b BranchStatus) int { return cmp.Compare(a.Resource, b.Resource) })
	}
	return all
}

// heuristic names the branches in a transaction's heuristic report.
func (m *Manager) heuristic(id string) (names []string) {
	report, _ := m.state.Report(id)
	for _, d := range report.Damage {
		names = append(names, d.Resource)
	}
	return names
}

// Forget clears a transaction's heuristic report, once an operator has mended
// the damage. A decision that is still owed to a branch stays.
func (m *Manager) Forget(ctx context.Context, id string) error {
	if _, err := parseID(id); err != nil {
		return err
	}
	done := make(chan error, 1)
	m.mu.Lock()
	_, reported := m.state.Report(id)
	outcome := m.node.Outcome(id)
	if reported {
		m.journal.Force(record.Record{Kind: record.Forget, Txn: id}, func(err error) { done <- err })
	}
	m.mu.Unlock()
	if !reported {
		return m.failure(id, outcome, causef(NotFound, "node %s has no heuristic report on this transaction", m.name))
	}
	var err error
	select {
	case err = <-done:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return m.failure(id, outcome, causef(xa.Unavailable, "the report may come back at the next start: %v", err))
	}
	m.log.Info("a heuristic report was forgotten", "id", id)
	return nil
}

package tm

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
)

// Status returns what is known of a transaction. It asks the coordinator if this
// node does not know the outcome and has no live part; it joins nothing.
func (m *Manager) Status(ctx context.Context, id string) (Status, error) {
	name, err := parseID(id)
	s := Status{ID: id, Node: m.name, Outcome: Unknown, State: stateDone}
	if err == nil {
		s.Started = name.Started()
	}
	known := m.known(id)
	if i := slices.IndexFunc(known, func(s Status) bool { return s.hasPart() }); len(known) > 0 {
		s = known[max(i, 0)]
	}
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

// known returns what this node and its stand-ins know of some transactions, if anything.
func (m *Manager) known(ids ...string) (all []Status) {
	for _, self := range m.selves() {
		self.mu.Lock()
		self.dropOldMisdirected()
		strangers := self.strangers()
		for _, id := range ids {
			if s := self.status(id, strangers[id]); s.hasPart() || s.Outcome != Unknown {
				all = append(all, s)
			}
		}
		self.mu.Unlock()
	}
	return all
}

// List returns a page of live transactions, heuristic reports, resolutions and
// strangers: this node's, and those of the nodes that it stands in for.
func (m *Manager) List(ctx context.Context, f Filter) Page {
	var parts []Page
	var unanswered []string
	if f.AllNodes {
		var replies []*reply
		replies, unanswered = m.askAll(ctx, &call{Kind: callList, Filter: &f})
		for _, r := range replies {
			parts = append(parts, Page{Statuses: r.Statuses, Next: r.Next})
		}
	}
	for _, self := range m.selves() {
		parts = append(parts, self.list(f))
	}
	page := merge(parts, f.Limit)
	page.Unanswered = unanswered
	return page
}

// merge joins the pages of several nodes. It keeps the parts of one transaction together.
func merge(parts []Page, limit int) (page Page) {
	for _, part := range parts {
		page.Statuses = append(page.Statuses, part.Statuses...)
		if part.Next != "" && (page.Next == "" || listedAs(part.Next).compare(listedAs(page.Next)) < 0) {
			page.Next = part.Next
		}
	}
	slices.SortFunc(page.Statuses, func(a, b Status) int {
		return cmp.Or(listedAs(a.ID).compare(listedAs(b.ID)), cmp.Compare(a.Node, b.Node))
	})
	count := 1
	for i := 1; i < len(page.Statuses); i++ {
		if last := page.Statuses[i-1].ID; page.Statuses[i].ID != last {
			if count == limit || last == page.Next {
				return Page{Statuses: page.Statuses[:i], Next: last}
			}
			count++
		}
	}
	return page
}

func (m *Manager) list(f Filter) (page Page) {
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
	for id := range m.resolutions {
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

	for _, l := range slices.Compact(all) {
		if f.Limit > 0 && len(page.Statuses) == f.Limit {
			page.Next = page.Statuses[f.Limit-1].ID
			break
		}
		m.mu.Lock()
		s := m.status(l.id, strangers[l.id])
		m.mu.Unlock()
		if s.Timeline = nil; s.State != stateDone || len(s.Heuristic) > 0 { // or else it ended meanwhile
			page.Statuses = append(page.Statuses, s)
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
		for _, h := range r.strangers {
			branch := BranchStatus{Resource: r.name, XID: h.XID.String(), State: stateStranger}
			if h.ReadOnly {
				branch.Detail = onlyReads
			}
			all[h.XID.Transaction] = append(all[h.XID.Transaction], branch)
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

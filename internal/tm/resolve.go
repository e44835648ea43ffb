package tm

import (
	"context"
	"slices"
	"strings"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const maxReason = 1024

// Resolve finishes, by an operator's decision, the branches of a transaction that
// this node holds in doubt or as strangers. It first asks every node, and refuses
// to contradict what any of them knows. With a refusal too, it returns what they
// know, this node first.
func (m *Manager) Resolve(ctx context.Context, id string, d Resolution) (Page, error) {
	switch {
	case d.Outcome != Committed && d.Outcome != Aborted:
		return Page{}, refused(causef(xa.Invalid, `the outcome must be "committed" or "aborted"`))
	case strings.TrimSpace(d.Reason) == "" || len(d.Reason) > maxReason:
		return Page{}, refused(causef(xa.Invalid, "a resolution needs a reason, of at most %d bytes", maxReason))
	}
	replies, unanswered := m.askAll(ctx, &call{Kind: callShow, Txns: []string{id}})
	gather := func() Page {
		page := Page{Statuses: m.known(id), Unanswered: unanswered}
		for _, r := range replies {
			page.Statuses = append(page.Statuses, r.Statuses...)
		}
		return page
	}
	page := gather()
	verdict, live := m.decisionOn(ctx, id, page.Statuses)
	cause := contradiction(d.Outcome, verdict, live, page.Statuses)
	if cause == nil && ctx.Err() != nil {
		cause = causef(xa.Unavailable, "the caller hung up before every node was heard")
	}
	if cause == nil {
		cause = nothingToResolve(m.name, page.Statuses)
		for _, self := range m.selves() {
			if found, failure := self.resolve(ctx, id, d); failure != nil {
				cause = failure
				break
			} else if found {
				cause = nil
			}
		}
		page = gather()
	}
	if cause != nil {
		err := m.failure(id, verdict, cause)
		err.Retryable = false
		return page, err
	}
	return page, nil
}

// decisionOn is verdictOn, if some node holds a prepared writer. Otherwise the
// transaction may have committed in one phase, and nothing may be presumed.
func (m *Manager) decisionOn(ctx context.Context, id string, known []Status) (verdict protocol.Outcome, live bool) {
	writer := func(b BranchStatus) bool {
		return b.State == "prepared" || (b.State == stateStranger && b.Detail != onlyReads)
	}
	if slices.ContainsFunc(known, func(s Status) bool { return s.Resolution != nil || slices.ContainsFunc(s.Branches, writer) }) {
		return m.verdictOn(ctx, id, nil)
	}
	name, err := txid.Parse(id)
	if err != nil {
		return protocol.Unknown, false
	}
	v := m.learn(ctx, id, name)
	return v.Outcome, v.Outcome == protocol.Undecided
}

// contradiction says why a resolution must not be made, or returns nil.
func contradiction(want Outcome, verdict protocol.Outcome, live bool, known []Status) *protocol.Cause {
	// The coordinator may have shown its status, and the question for its verdict been lost.
	deciding := func(s Status) bool { return s.Role == "coordinator" && s.Outcome == Undecided }
	if decided := outcomeName(verdict); live || (decided == Unknown && slices.ContainsFunc(known, deciding)) {
		return causef(Refused, "its coordinator is running and has yet to decide: wait for it, or abort the transaction there")
	} else if decided != Unknown && decided != want {
		return causef(Refused, "its coordinator says that the transaction is %s", decided)
	}
	for _, s := range known {
		switch {
		case (s.Outcome == Committed || s.Outcome == Aborted) && s.Outcome != want:
			return causef(Refused, "node %s knows that the transaction is %s", s.Node, s.Outcome)
		case s.Resolution != nil && s.Resolution.Outcome != string(want):
			return causef(Refused, "it has been resolved as %s on node %s", s.Resolution.Outcome, s.Node)
		case want == Committed && s.Outcome == Undecided && (s.State == "active" || s.State == "preparing"):
			return causef(Refused, "node %s has not voted, so the transaction cannot have committed", s.Node)
		}
	}
	return nil
}

func nothingToResolve(node string, known []Status) *protocol.Cause {
	cause := causef(NotFound, "node %s holds no branch of this transaction in doubt", node)
	for _, s := range known {
		holder := s.Node
		if s.StandIn != "" {
			holder = s.StandIn
		}
		if holder != node && slices.ContainsFunc(s.Branches, func(b BranchStatus) bool {
			return b.XID != "" && (b.State == "prepared" || b.State == stateStranger)
		}) {
			cause.Message += "; node " + holder + " does"
		}
	}
	return cause
}

// resolve applies a decision that nothing contradicts, and reports whether this
// journal had anything for it to apply to.
func (m *Manager) resolve(ctx context.Context, id string, d Resolution) (found bool, failure *protocol.Cause) {
	m.mu.Lock()
	t := m.live(id)
	if t != nil && t.Outcome != protocol.Undecided && t.Outcome != protocol.Unknown && outcomeName(t.Outcome) != d.Outcome {
		m.mu.Unlock()
		return true, causef(Refused, "the transaction is now %s", outcomeName(t.Outcome))
	}
	deciding := t != nil && (t.State == protocol.Committing || t.State == protocol.Aborting)
	if d.Abandon {
		if deciding && !d.DryRun {
			m.log.Warn("an operator gives up on what a decision cannot reach", "id", id, "reason", d.Reason)
			m.node.Abandon(t.Txn, d.Reason)
		}
		m.unlock()
		if deciding && !d.DryRun {
			m.await(ctx, t)
		}
		return deciding, nil
	}

	rec, readers := m.resolutionOf(t, id, d)
	before := m.resolutions[id]
	switch {
	case len(rec.Branches)+len(readers) == 0 && deciding:
		failure = causef(Refused, "the transaction is %s already, and node %s is still finishing it; abandon gives up on what cannot be reached", d.Outcome, m.name)
	case before != nil && before.outcome() != d.Outcome:
		failure = causef(Refused, "it has been resolved as %s on node %s", before.outcome(), m.name)
	}
	found = len(rec.Branches)+len(readers) > 0
	if !found || failure != nil || d.DryRun {
		m.mu.Unlock()
		return found, failure
	}
	r := before
	if len(rec.Branches) > 0 && (before == nil || len(rec.Branches) > len(before.Branches)) {
		r = m.record(rec)
	}
	m.mu.Unlock()

	for _, e := range readers {
		_ = m.endInTurn(e) // if this fails, it is listed again
		m.resources[e.Resource].scanSoon()
	}
	if r == nil {
		return true, nil
	}
	return true, r.await(ctx)
}

// resolutionOf returns the record of a decision, with the branches of any earlier
// one. Strangers that only hold read locks need none. The caller holds the mutex.
func (m *Manager) resolutionOf(t *txn, id string, d Resolution) (rec record.Record, readers []ending) {
	rec = record.Record{Kind: record.Resolve, Txn: id, Label: d.Reason, Committed: d.Outcome == Committed}
	if before := m.resolutions[id]; before != nil {
		rec.Branches = slices.Clone(before.Branches)
	}
	add := func(b record.Branch) {
		if !slices.ContainsFunc(rec.Branches, func(have record.Branch) bool { return have.Qualifier == b.Qualifier }) {
			rec.Branches = append(rec.Branches, b)
		}
	}
	if t != nil && t.State == protocol.Prepared {
		for _, b := range t.Branches {
			if b.Step == protocol.Ready {
				add(record.Branch{Resource: b.Resource, Qualifier: b.XID.Branch, Server: b.Receipt.Server, Evidence: b.Receipt.Evidence})
			}
		}
	}
	for resource, revived := range m.revived {
		for _, h := range revived {
			if h.XID.Transaction == id && rec.Committed {
				add(record.Branch{Resource: resource, Qualifier: h.XID.Branch})
			}
		}
	}
	for _, r := range m.resources {
		for _, h := range r.strangers {
			if h.XID.Transaction == id && h.ReadOnly {
				readers = append(readers, ending{Verb: verbRollback, Resource: r.name, Txn: id, Qualifier: h.XID.Branch})
			} else if h.XID.Transaction == id {
				add(record.Branch{Resource: r.name, Qualifier: h.XID.Branch})
			}
		}
	}
	return rec, readers
}

// verdictOn asks the coordinator how a transaction with a prepared writer ended,
// and passes on any damage. live says that the coordinator has yet to decide.
func (m *Manager) verdictOn(ctx context.Context, id string, damage []record.Damage) (verdict protocol.Outcome, live bool) {
	name, err := txid.Parse(id)
	if err != nil {
		return protocol.Unknown, false
	}
	c := &call{Kind: callVerdict, Txn: id, Node: m.name, Damage: damage}
	var v view
	if name.Issuer.Node == m.self.Node {
		c.Damage = nil // the report is here already
		v = *m.serveVerdict(c).View
	} else {
		v = m.askCoordinator(ctx, view{Outcome: protocol.Unknown}, name, c)
	}
	return v.Outcome, v.Outcome == protocol.Undecided
}

// serveVerdict answers only once the damage, if any, is durable.
func (m *Manager) serveVerdict(c *call) *reply {
	m.mu.Lock()
	v := view{Outcome: m.node.Verdict(c.Txn)}
	m.mu.Unlock()
	if len(c.Damage) == 0 || !v.final() {
		return &reply{View: &v}
	}
	report := record.Record{Kind: record.Heuristic, Txn: c.Txn, Committed: v.Outcome == protocol.Committed, Damage: slices.Clone(c.Damage)}
	for i := range report.Damage {
		report.Damage[i].Resource = c.Node + "/" + report.Damage[i].Resource
	}
	if m.report(report) != nil {
		v.Outcome = protocol.Unknown
	}
	return &reply{View: &v}
}

// Forget clears a transaction's heuristic report, once an operator has mended
// the damage, and stops waiting for the coordinator to confirm a resolution. A
// decision that is still owed to a branch stays.
func (m *Manager) Forget(ctx context.Context, id string) error {
	_, malformed := parseID(id)
	cause := causef(NotFound, "node %s has no heuristic report or resolution on this transaction", m.name)
	for _, self := range m.selves() {
		if found, failure := self.forget(ctx, id); failure != nil {
			cause = failure
			break
		} else if found {
			cause = nil
		}
	}
	if cause == nil {
		return nil
	} else if malformed != nil && cause.Code == NotFound {
		return malformed
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failure(id, m.node.Outcome(id), cause)
}

func (m *Manager) forget(ctx context.Context, id string) (found bool, failure *protocol.Cause) {
	m.mu.Lock()
	_, reported := m.state.Report(id)
	r, t := m.resolutions[id], m.live(id)
	switch {
	case r == nil && !reported:
		m.mu.Unlock()
		return false, nil
	case r != nil && (!r.finished() || (t != nil && t.State != protocol.Prepared)):
		m.mu.Unlock()
		return true, causef(InProgress, "node %s is still finishing the branches that were resolved", m.name)
	case r != nil:
		if t != nil {
			m.node.Drop(t.Txn)
		}
		m.perform() // the end record comes first: without the resolution, the coordinator's word would count again
		if !r.Committed {
			// Forgotten at once, it still keeps an acknowledgement honest.
			m.journal.Append(r.damage(false))
		}
		m.confirm(r)
	}
	durable := m.forceRecord(record.Record{Kind: record.Forget, Txn: id})
	m.unlock()
	if err := wait(ctx, durable); err != nil {
		return true, causef(xa.Unavailable, "the report may come back at the next start: %v", err)
	}
	m.log.Info("an operator forgot a transaction", "id", id)
	return true, nil
}

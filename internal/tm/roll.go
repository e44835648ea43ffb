package tm

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/observe"
)

const (
	// A roll call waits this long for the nodes that it knows of, and a moment for any others.
	rollTimeout = 2 * time.Second
	rollGrace   = 50 * time.Millisecond
	// missedFor is how long a node that stays silent is named as such.
	missedFor = 24 * time.Hour
	maxNodes  = 10_000
	// maxGossip bounds the names that a new node is told.
	maxGossip = 128
)

// roll has the other nodes that this one has heard of, by name.
type roll map[string]presence

type presence struct {
	seen time.Time
	// missed is when it first failed to answer, since then.
	missed time.Time
}

// hear notes a message from a node. The caller holds the mutex.
func (m *Manager) hear(node string) {
	m.heard = time.Now()
	if _, known := m.roll[node]; node != "" && node != m.name && (known || len(m.roll) < maxNodes) {
		m.roll[node] = presence{seen: m.heard}
	}
}

// greet makes this node known, and learns of the nodes that are away.
func (m *Manager) greet() {
	for m.bus.Flush(m.ctx) != nil {
		if !m.pause(time.Second, nil) {
			return
		}
	}
	replies, _ := m.askAll(m.ctx, &call{Kind: callHello})
	m.step(func() {
		for _, r := range replies {
			for _, n := range r.Known {
				if _, known := m.roll[n.Name]; !known && n.Name != m.name && len(m.roll) < maxNodes {
					m.roll[n.Name] = presence{seen: n.LastSeen}
				}
			}
		}
	})
}

// askAll calls every other node, and names those that it knows of and that did not answer.
func (m *Manager) askAll(ctx context.Context, c *call) (answers []*reply, unanswered []string) {
	m.mu.Lock()
	silent := maps.Clone(m.roll)
	m.mu.Unlock()
	// A node that has been missed is not waited for again, but is heard if it is quick.
	expected := maps.Clone(silent)
	maps.DeleteFunc(expected, func(_ string, p presence) bool { return !p.missed.IsZero() })

	replies, done := m.expect(c, maxNodes)
	defer done()
	timeout := rollTimeout
	if len(expected) == 0 {
		timeout = 10 * rollGrace
	}
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	answered := map[string]bool{}
	for waiting := m.send(everyone, c.ID, envelope{Call: c}) == nil; waiting; {
		select {
		case r := <-replies:
			if waiting = r.Progress == ""; !waiting || r.Node == "" || r.Node == m.name || answered[r.Node] {
				continue
			}
			answers, answered[r.Node] = append(answers, r), true
			delete(silent, r.Node)
			if delete(expected, r.Node); len(expected) == 0 {
				timer.Reset(rollGrace)
			}
		case <-timer.C:
			waiting = false
		case <-ctx.Done():
			return answers, slices.Sorted(maps.Keys(silent))
		}
	}
	slices.SortFunc(answers, func(a, b *reply) int { return cmp.Compare(a.Node, b.Node) })
	m.step(func() { m.tally(answers, silent) })
	return answers, slices.Sorted(maps.Keys(silent))
}

// tally notes who answered a roll call and who did not. The caller holds the mutex.
func (m *Manager) tally(answers []*reply, silent roll) {
	for _, r := range answers {
		m.hear(r.Node)
	}
	for name := range silent {
		switch p, known := m.roll[name]; {
		case !known:
		case p.missed.IsZero():
			m.roll[name] = presence{seen: p.seen, missed: time.Now()}
		case time.Since(p.missed) > missedFor:
			delete(m.roll, name)
		}
	}
}

// serveRoll answers the calls that may be for everyone, and returns nil for the rest.
func (m *Manager) serveRoll(c *call) *reply {
	switch {
	case m.host != nil:
		return nil
	case c.Kind == callHello:
		known := m.absent(nil)
		slices.SortFunc(known, func(a, b observe.Node) int { return a.LastSeen.Compare(b.LastSeen) })
		return &reply{Known: known[:min(len(known), maxGossip)]}
	case c.Kind == callNode:
		return &reply{Self: new(m.Self())}
	case c.Kind == callList && c.Filter != nil:
		page := m.List(m.ctx, *c.Filter)
		return &reply{Statuses: page.Statuses, Next: page.Next}
	case c.Kind == callShow:
		return &reply{Statuses: m.known(c.Txns...)}
	case c.Kind == callWaits:
		edges, silent := m.localWaits(m.ctx, 0)
		return &reply{Waits: edges, Silent: silent}
	case c.Kind == callHeld:
		return &reply{Holdings: m.holdings(m.ctx, c.Address)}
	}
	return nil
}

// absent describes the named nodes, or with nil all that are known, as silent ones.
func (m *Manager) absent(names []string) (nodes []observe.Node) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if names == nil {
		names = slices.Collect(maps.Keys(m.roll))
	}
	for _, name := range names {
		nodes = append(nodes, observe.Node{Name: name, LastSeen: m.roll[name].seen})
	}
	return nodes
}

// Nodes asks all nodes how they are. It lists those that have gone silent too.
func (m *Manager) Nodes(ctx context.Context) []observe.Node {
	replies, unanswered := m.askAll(ctx, &call{Kind: callNode})
	nodes := []observe.Node{m.Self()}
	nodes[0].Self = true
	for _, r := range replies {
		if r.Self != nil {
			nodes = append(nodes, *r.Self)
		}
	}
	if len(unanswered) > 0 {
		nodes = append(nodes, m.absent(unanswered)...)
	}
	slices.SortFunc(nodes, func(a, b observe.Node) int { return cmp.Compare(a.Name, b.Name) })
	return nodes
}

// Self describes this node. The counts take in the nodes that it stands in for.
func (m *Manager) Self() observe.Node {
	n := observe.Node{Name: m.name, Answered: true, LastSeen: time.Now(), Started: m.started, Journal: "file"}
	if m.takeover != nil {
		n.Journal = "nats"
	}
	for _, self := range m.selves() {
		self.count(&n)
	}
	slices.SortFunc(n.Resources, func(a, b observe.Resource) int { return cmp.Compare(a.Name, b.Name) })
	return n
}

func (m *Manager) count(n *observe.Node) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.host != nil {
		n.StandsInFor = append(n.StandsInFor, m.name)
	}
	n.Open += len(m.txns)
	for _, t := range m.txns {
		if !inDoubt(t.Txn) || m.resolutions[t.ID] != nil {
			continue
		}
		if n.InDoubt++; n.OldestInDoubt.IsZero() || t.doubtful.Before(n.OldestInDoubt) {
			n.OldestInDoubt = t.doubtful
		}
	}
	m.dropOldMisdirected()
	strangers := m.strangers()
	for id := range m.misdirected {
		strangers[id] = nil
	}
	n.Strangers += len(strangers)
	n.Heuristic += m.state.ReportCount()
	for name, r := range m.resources {
		health := observe.Resource{Name: name, Healthy: r.failure == nil}
		if r.failure != nil {
			health.Error = r.failure.Error()
		}
		n.Resources = append(n.Resources, health)
	}
}

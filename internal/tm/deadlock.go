package tm

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// graph has the waits of each waiter. Work that is not tmd's is known only to
// the resource that reported it.
type graph map[string][]edge

func newGraph(edges []edge) graph {
	g := graph{}
	for _, e := range edges {
		waiter := e.vertex(e.Waiter)
		g[waiter] = append(g[waiter], e)
	}
	return g
}

func (e edge) vertex(name string) string {
	if strings.Contains(name, " ") {
		return e.Node + "/" + e.Resource + " " + name
	}
	return name
}

// cycle returns the shortest cycle in which victim is the youngest transaction
// that can be aborted, or nil. All nodes order transactions alike, so each cycle
// has one victim.
func (g graph) cycle(victim string, spared func(id string) bool) []edge {
	age, reachedBy := listedAs(victim), map[string]edge{}
	for todo := []string{victim}; len(todo) > 0; todo = todo[1:] {
		for _, e := range g[todo[0]] {
			holder := e.vertex(e.Holder)
			if holder == victim {
				cycle := []edge{e}
				for e.Waiter != victim {
					e = reachedBy[e.vertex(e.Waiter)]
					cycle = append(cycle, e)
				}
				slices.Reverse(cycle)
				return cycle
			}
			if _, reached := reachedBy[holder]; !reached && g[holder] != nil && (listedAs(holder).compare(age) < 0 || spared(holder)) {
				reachedBy[holder] = e
				todo = append(todo, holder)
			}
		}
	}
	return nil
}

// breakDeadlocks aborts this node's transactions that are the victims of cycles.
//
// The edges were seen at different moments, so they may never have held at once.
// Those that are seen again, after all of them were first seen, have.
func (m *Manager) breakDeadlocks(edges []edge) {
	nodes := map[string]bool{}
	for _, cycle := range m.cycles(edges) {
		for _, e := range cycle {
			nodes[e.Node] = true
		}
	}
	if len(nodes) == 0 {
		return
	}
	again := m.waitsAt(nodes)
	edges = slices.DeleteFunc(edges, func(e edge) bool { return !again[e] })
	// One victim may end several cycles.
	for cycles := m.cycles(edges); len(cycles) > 0; cycles = m.cycles(edges) {
		victim := cycles[0][0].Waiter
		m.step(func() {
			if t := m.live(victim); t != nil && m.node.Abort(t.Txn, deadlock(cycles[0])) {
				m.log.Info("aborted the youngest transaction in a deadlock", "id", victim, "cause", t.Cause.Message)
			}
		})
		edges = slices.DeleteFunc(edges, func(e edge) bool { return e.Waiter == victim })
	}
}

// cycles returns a cycle for each victim that this node coordinates, oldest first.
func (m *Manager) cycles(edges []edge) (cycles [][]edge) {
	g := newGraph(edges)
	// waiters says of this node's waiting transactions whether they can still be aborted.
	waiters := map[string]bool{}
	m.step(func() {
		for id := range g {
			if t := m.live(id); t != nil && t.Role == protocol.Coordinator && t.Outcome == protocol.Undecided {
				waiters[id] = t.Open() || t.State == protocol.Preparing
			}
		}
	})
	spared := func(id string) bool {
		abortable, ours := waiters[id]
		return ours && !abortable
	}
	for id, abortable := range waiters {
		if !abortable {
			continue
		}
		if cycle := g.cycle(id, spared); cycle != nil {
			cycles = append(cycles, cycle)
		}
	}
	slices.SortFunc(cycles, func(a, b []edge) int { return listedAs(a[0].Waiter).compare(listedAs(b[0].Waiter)) })
	return cycles
}

// waitsAt asks some nodes for their waits as they are now.
func (m *Manager) waitsAt(nodes map[string]bool) map[edge]bool {
	ctx, cancel := context.WithTimeout(m.ctx, 2*waitsTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	seen := map[edge]bool{}
	for node := range nodes {
		asking.Go(func() {
			var edges []edge
			if node == m.name {
				edges, _ = m.localWaits(ctx, 0)
			} else if r, err := m.call(ctx, txid.Address(node), &call{Kind: callWaits}); err == nil {
				edges = r.Waits
			}
			mu.Lock()
			defer mu.Unlock()
			for _, e := range edges {
				seen[e] = true
			}
		})
	}
	asking.Wait()
	return seen
}

func deadlock(cycle []edge) protocol.Cause {
	first := cycle[0]
	if len(cycle) == 1 {
		cause := causef(xa.Deadlock, "one branch of the transaction waits in %s/%s for %s, which another of its branches holds: "+
			"do all its work on that data in one branch", first.Node, first.Resource, first.Lock)
		cause.Retryable = false
		return *cause
	}
	steps := make([]string, len(cycle))
	for i, e := range cycle {
		steps[i] = fmt.Sprintf("in %s/%s for %s", e.Node, e.Resource, e.Holder)
	}
	return *causef(xa.Deadlock, "the transaction is the youngest in a deadlock: it waits %s", strings.Join(steps, ", which waits "))
}

package tm

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	// waitTick is how often waits are looked at, and how long a call must have run for that.
	waitTick = 100 * time.Millisecond
	// A node repeats its waits even if they are unchanged, and others drop them unless it does.
	retellAfter  = 500 * time.Millisecond
	waitsLastFor = 3 * retellAfter
	// waitsTimeout is how long a resource or a node has to list its waits.
	waitsTimeout = 500 * time.Millisecond
	// maxEdges bounds the waits of one resource.
	maxEdges = 4096
	// maxHolders bounds the transactions that Locks describes.
	maxHolders = 200
)

// edge is a wait, as nodes tell it to each other.
type edge struct {
	observe.Wait
	Instance string `json:"instance,omitempty"`
}

// toldWaits is one node's long waits.
type toldWaits struct {
	Node  string `json:"node"`
	Edges []edge `json:"edges,omitempty"`
	at    time.Time
}

// stopwatches tell whether a resource is worth asking for its waits.
type stopwatches struct {
	mu      sync.Mutex
	started map[*branch]time.Time
}

func (s *stopwatches) start(b *branch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.started == nil {
		s.started = map[*branch]time.Time{}
	}
	s.started[b] = time.Now()
}

func (s *stopwatches) stop(b *branch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.started, b)
}

func (s *stopwatches) anyOver(d time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := time.Now().Add(-d)
	for _, started := range s.started {
		if !started.After(limit) {
			return true
		}
	}
	return false
}

// localWaits asks the resources that can tell. With a threshold, it leaves out
// those in which nothing of this node's can have waited so long. It names,
// as node/resource, those that did not answer.
func (m *Manager) localWaits(ctx context.Context, threshold time.Duration) (edges []edge, silent []string) {
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, r := range m.resources {
		reporter, able := r.Resource.Resource.(xa.WaitReporter)
		if !able || (threshold > 0 && !r.mayWait.anyOver(threshold)) {
			continue
		}
		asking.Go(func() {
			waits, err := m.waitsIn(ctx, r, reporter)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				m.log.Debug("cannot list a resource's waits", "resource", r.name, "error", err)
				silent = append(silent, m.name+"/"+r.name)
				return
			}
			for _, w := range waits[:min(len(waits), maxEdges)] {
				edges = append(edges, edge{observe.Wait{Node: m.name, Resource: r.name, Waiter: w.Waiter, Holder: w.Holder, Lock: w.Lock}, w.Instance})
			}
		})
	}
	asking.Wait()
	slices.SortFunc(edges, compareEdges)
	return edges, silent
}

// waitsIn gives up on a slow resource, but lets the call run on, and makes no other
// meanwhile. To cut it short would cost its connection, and a server that is too
// busy to grant the next one in time would never be heard again.
func (m *Manager) waitsIn(ctx context.Context, r *resource, reporter xa.WaitReporter) ([]xa.Wait, error) {
	ctx, cancel := context.WithTimeout(ctx, waitsTimeout)
	defer cancel()
	select {
	case r.listing <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var waits []xa.Wait
	done := make(chan error, 1)
	go func() {
		defer func() { <-r.listing }()
		ctx, cancel := context.WithTimeout(m.ctx, callTimeout)
		defer cancel()
		var err error
		waits, err = reporter.Waits(ctx)
		done <- err
	}()
	if err := wait(ctx, done); err != nil {
		return nil, err
	}
	return waits, nil
}

func compareEdges(a, b edge) int {
	return cmp.Or(cmp.Compare(a.Waiter, b.Waiter), cmp.Compare(a.Holder, b.Holder), cmp.Compare(a.Lock, b.Lock),
		cmp.Compare(a.Instance, b.Instance), cmp.Compare(a.Node, b.Node), cmp.Compare(a.Resource, b.Resource))
}

// watchWaits tells other nodes of this one's long waits, and breaks deadlocks.
func (m *Manager) watchWaits() {
	var told toldWaits
	for m.pause(waitTick, nil) {
		edges, _ := m.localWaits(m.ctx, waitTick)
		if !slices.Equal(edges, told.Edges) || (len(edges) > 0 && time.Since(told.at) >= retellAfter) {
			told = toldWaits{Node: m.name, Edges: edges, at: time.Now()}
			_ = m.send(everyone, "", envelope{Waits: &told}) // it is repeated
		}
		edges = slices.Clone(edges)
		m.step(func() {
			for node, w := range m.peerWaits {
				if time.Since(w.at) > waitsLastFor {
					delete(m.peerWaits, node)
				} else {
					edges = append(edges, w.Edges...)
				}
			}
		})
		if len(edges) > 0 {
			m.breakDeadlocks(edges)
		}
	}
}

// keepWaits takes another node's waits. The caller holds the mutex.
func (m *Manager) keepWaits(w toldWaits) {
	if w.at = time.Now(); w.Node != m.name && len(m.peerWaits) < maxNodes {
		m.peerWaits[w.Node] = w
	}
}

// Locks returns who waits for whom on all nodes, and a page of what the nodes
// know of the transactions that are waited for. Unanswered names resources too.
func (m *Manager) Locks(ctx context.Context) ([]observe.Wait, Page) {
	replies, unanswered := m.askAll(ctx, &call{Kind: callWaits})
	edges, silent := m.localWaits(ctx, 0)
	for _, r := range replies {
		edges, silent = append(edges, r.Waits...), append(silent, r.Silent...)
	}
	slices.SortFunc(edges, compareEdges)
	// Nodes that share a server see the same waits.
	edges = slices.CompactFunc(edges, func(a, b edge) bool {
		a.Node, a.Resource = b.Node, b.Resource
		return a == b
	})
	waits, holders := make([]observe.Wait, len(edges)), []string{}
	for i, e := range edges {
		waits[i] = e.Wait
		if _, err := txid.Parse(e.Holder); err == nil && len(holders) < maxHolders && !slices.Contains(holders, e.Holder) {
			holders = append(holders, e.Holder)
		}
	}
	parts := []Page{{Statuses: m.known(holders...)}}
	if len(holders) > 0 {
		replies, _ = m.askAll(ctx, &call{Kind: callShow, Txns: holders})
		for _, r := range replies {
			parts = append(parts, Page{Statuses: r.Statuses})
		}
	}
	page := merge(parts, 0)
	page.Unanswered = slices.Concat(unanswered, silent)
	slices.Sort(page.Unanswered)
	return waits, page
}

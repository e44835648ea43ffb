package tm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	// linger is how long a stand-in stays with nothing to do and nobody asking.
	linger = time.Minute
	// surveyTimeout is how long a resource has to list what it holds for a stand-in.
	surveyTimeout = 1500 * time.Millisecond
	// busySurvey spaces a stand-in's scans while it has branches to finish.
	busySurvey = time.Second
	// routePoll spaces the looks for a route while the first survey runs.
	routePoll = 20 * time.Millisecond
)

// Takeover gives a node the replicated journals of nodes that are lost.
type Takeover interface {
	// Adopt waits until it has fenced one. It fails only when ctx ends.
	Adopt(ctx context.Context) (Estate, error)
	// Wake has Adopt take the journal at an address at once, if its node stopped
	// with nothing unfinished. It does not block.
	Wake(address string)
}

// Estate is a lost node's journal, and what it takes to stand in for that node.
type Estate struct {
	Journal Journal
	// Bus listens at the node's address without claiming it.
	Bus Bus
	// Lost is closed once the journal has failed or been taken back.
	Lost <-chan struct{}
	// Close gives up both.
	Close func()
}

// holding is a resource of some node, and a lost node's branches in it.
type holding struct {
	Resource string `json:"resource"`
	Server   string `json:"server"`
	// Prepared and Reading have XIDs.
	Prepared []string `json:"prepared,omitempty"`
	Reading  []string `json:"reading,omitempty"`
}

// route is a node's resource.
type route struct{ node, resource string }

// fates names, between nodes, what can become of a branch.
var fates = map[string]error{
	"not_found": xa.ErrNotFound, "committed": xa.ErrHeuristicCommit, "rolled_back": xa.ErrHeuristicRollback,
	"mixed": xa.ErrHeuristicMixed, "hazard": xa.ErrHeuristicHazard,
}

// selves returns this Manager, and then its stand-ins by name.
func (m *Manager) selves() []*Manager {
	m.mu.Lock()
	defer m.mu.Unlock()
	return append([]*Manager{m}, slices.SortedFunc(maps.Keys(m.standIns), func(a, b *Manager) int { return cmp.Compare(a.name, b.name) })...)
}

// summon asks for a stand-in at an address, and reports whether one may come.
func (m *Manager) summon(address string) bool {
	if m.takeover != nil {
		m.takeover.Wake(address)
	}
	return m.takeover != nil
}

func (m *Manager) adoptOrphans() {
	for {
		estate, err := m.takeover.Adopt(m.ctx)
		if err != nil {
			return
		}
		m.tasks.Go(func() {
			defer estate.Close()
			m.standIn(estate)
		})
	}
}

// standIn does a lost node's restart processing, and answers for it, until it
// returns or nothing is left to do.
func (m *Manager) standIn(estate Estate) {
	log := m.log.With("for", estate.Journal.State().Node())
	s, err := open(m.ctx, Config{Journal: estate.Journal, Bus: estate.Bus, Takeover: m.takeover, Observe: m.observe, Logger: log}, m)
	if err != nil {
		log.Warn("cannot stand in for a lost node", "error", err)
		return
	}
	log.Info("standing in for a node that is away")
	m.step(func() {
		m.standIns[s] = true
		m.tally(nil, roll{s.name: {}}) // so that the first survey does not wait for it
	})
	retired := make(chan struct{})
	s.step(func() {
		s.spawn(func() {
			defer close(retired)
			s.surveyUntilIdle()
		})
	})
	select {
	case <-retired:
	case <-estate.Lost:
	case <-m.ctx.Done():
	}
	m.step(func() { delete(m.standIns, s) })
	log.Info("no longer standing in", "unfinished", s.halt())
}

func (m *Manager) surveyUntilIdle() {
	for {
		replaced := m.survey()
		m.mu.Lock()
		busy, quiet := m.node.Len() > 0, time.Since(m.heard) > linger
		m.mu.Unlock()
		wait := m.host.interval
		if busy {
			wait = min(wait, busySurvey)
		}
		// What the surveys missed, a later scan finds unclaimed, which wakes a stand-in again.
		if (!busy && (quiet || replaced) && m.state.Idle()) || !m.pause(wait, nil) {
			return
		}
	}
}

// survey is a stand-in's scan. It finds the way to each server, the host's own
// first, and rolls back the lost node's strays there. It reports whether a live
// node has the name, with another journal: a stand-in refuses the work sent to that one.
func (m *Manager) survey() (replaced bool) {
	routes, revived := map[string]route{}, map[string][]xa.Held{}
	for _, ask := range []func() []*reply{
		func() []*reply { return []*reply{{Node: m.host.name, Holdings: m.host.holdings(m.ctx, m.self.Node)}} },
		func() []*reply {
			replies, _ := m.host.askAll(m.ctx, &call{Kind: callHeld, Address: m.self.Node})
			return replies
		},
	} {
		var scan *protocol.Scan
		m.step(func() { scan = m.node.BeginScan() })
		replies := ask()
		m.step(func() {
			for _, r := range replies {
				replaced = replaced || r.Node == m.name
				for _, h := range r.Holdings {
					// Copies of a server share its identity, so a branch is sought where it is listed.
					for _, key := range slices.Concat(h.Prepared, h.Reading, []string{h.Server}) {
						if _, reached := routes[key]; !reached {
							routes[key] = route{r.Node, h.Resource}
							m.routes[key] = routes[key]
						}
					}
					m.node.Sweep(scan, r.Node+"/"+h.Resource+"@"+h.Server, h.held())
				}
			}
			m.node.EndScan(scan, "", nil)
			maps.Copy(revived, scan.Revived)
		})
	}
	m.step(func() { m.routes, m.revived, m.surveyed = routes, revived, true })
	return replaced
}

// routeTo finds a branch, or once the first survey is over, its server.
func (m *Manager) routeTo(e ending) (to route, reached bool) {
	xid := xa.XID{Transaction: e.Txn, Branch: e.Qualifier}.String()
	for {
		m.mu.Lock()
		surveyed := m.surveyed
		if to, reached = m.routes[xid]; !reached && surveyed {
			to, reached = m.routes[e.Server]
		}
		m.mu.Unlock()
		if reached || surveyed || !m.pause(routePoll, nil) {
			return to, reached
		}
	}
}

func (h holding) held() (all []xa.Held) {
	for i, text := range slices.Concat(h.Prepared, h.Reading) {
		if xid, err := xa.ParseXID(text); err == nil {
			all = append(all, xa.Held{XID: xid, ReadOnly: i >= len(h.Prepared)})
		}
	}
	return all
}

// holdings lists the servers that this node reaches now, and their branches of the node at an address.
func (m *Manager) holdings(ctx context.Context, address string) (all []holding) {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, r := range m.resources {
		identifier, shared := r.Resource.Resource.(xa.ServerIdentifier)
		if !shared {
			continue
		}
		asking.Go(func() {
			server, err := identifier.Server(ctx)
			if err != nil || server == "" {
				return
			}
			held, err := r.Recover(ctx)
			if err != nil {
				return
			}
			found := holding{Resource: r.name, Server: server}
			for _, h := range held {
				if owner, _ := txid.Owner(h.XID.Branch); owner.Node == address && h.ReadOnly {
					found.Reading = append(found.Reading, h.XID.String())
				} else if owner.Node == address {
					found.Prepared = append(found.Prepared, h.XID.String())
				}
			}
			mu.Lock()
			defer mu.Unlock()
			all = append(all, found)
		})
	}
	asking.Wait()
	slices.SortFunc(all, func(a, b holding) int { return cmp.Compare(a.Resource, b.Resource) })
	return all
}

// endElsewhere is a stand-in's phase two. The lost node's names for its resources
// mean nothing here, so it goes by the server's identity, which the adapter checks.
func (m *Manager) endElsewhere(e ending) error {
	// A stray has no receipt, so the survey names its resource node/resource@server.
	if _, found, stray := strings.Cut(e.Resource, "/"); stray {
		_, e.Server, _ = strings.Cut(found, "@")
	}
	to, reached := m.routeTo(e)
	if !reached {
		return fmt.Errorf("node %s is away, and no running node reaches this resource's server", m.name)
	}
	if e.Resource = to.resource; to.node == m.host.name {
		return m.host.endInTurn(e)
	}
	ctx, cancel := context.WithTimeout(m.ctx, callTimeout)
	defer cancel()
	r, err := m.host.call(ctx, txid.Address(to.node), &call{Kind: callEnd, Ending: &e})
	switch {
	case err != nil:
		return fmt.Errorf("node %s, which reaches the server, %w", to.node, err)
	case r.Failure != nil:
		return fated{fates[r.Fate], r.Failure.Message}
	}
	return nil
}

func (m *Manager) serveEnd(e ending) *reply {
	err := m.endInTurn(e)
	if err == nil {
		return &reply{}
	}
	r := &reply{Failure: new(protocol.CauseOf(err, "", xa.Unavailable))}
	for name, fate := range fates {
		if errors.Is(err, fate) {
			r.Fate = name
		}
	}
	return r
}

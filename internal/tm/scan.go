package tm

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	// maxStrangers bounds the strangers listed for each resource, and for the bus.
	maxStrangers = 10_000
	// ownerTimeout is how long a node has to answer for its branches.
	ownerTimeout = 2 * time.Second
	// minScanGap spaces the scans that failures ask for, and retries of a failed scan.
	minScanGap = 250 * time.Millisecond
	// misdirectedFor is how long a misdirected message is listed. Its sender
	// repeats it much more often for as long as it waits.
	misdirectedFor = 15 * time.Second
)

var errNotScanned = errors.New("it has not answered since the node started")

func (r *resource) scanSoon() {
	select {
	case r.rescan <- struct{}{}:
	default:
	}
}

// scanEvery scans a resource at once, and then at intervals.
func (m *Manager) scanEvery(r *resource) {
	interval := m.interval
	var suspects map[xa.XID]bool
	for failures := 0; ; {
		wait := interval
		found, err := m.scan(r)
		switch {
		case m.ctx.Err() != nil:
			return
		case err != nil:
			if failures == 0 {
				m.log.Warn("cannot search a resource for prepared branches; retrying", "resource", r.name, "error", err)
			}
			wait = min(interval, minScanGap<<min(failures, 3))
			failures++
		default:
			if failures > 0 {
				m.log.Info("a resource is reachable again", "resource", r.name)
			}
			failures = 0
			suspects = m.listStrangers(r, found, suspects)
		}
		gap := min(wait, minScanGap)
		if !m.pause(gap, nil) || !m.pause(wait-gap, r.rescan) {
			return
		}
	}
}

// pause waits for a while or for a signal, and reports whether the manager still runs.
func (m *Manager) pause(d time.Duration, signal <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-signal:
	case <-m.ctx.Done():
	}
	return m.ctx.Err() == nil
}

// scan rolls back a resource's strays, and returns the branches that nobody answers for.
func (m *Manager) scan(r *resource) ([]xa.Held, error) {
	var s *protocol.Scan
	m.step(func() { s = m.node.BeginScan() })
	ctx, cancel := context.WithTimeout(m.ctx, callTimeout)
	defer cancel()
	held, err := r.Recover(ctx)
	if err != nil {
		held = nil
	}
	var others []xa.Held
	m.step(func() {
		others = m.node.EndScan(s, r.name, held)
		m.revived[r.name], r.failure = s.Revived[r.name], err
	})
	return m.unclaimed(others), err
}

// unclaimed leaves out the branches of live peers, which are their own business.
func (m *Manager) unclaimed(held []xa.Held) (rest []xa.Held) {
	ctx, cancel := context.WithTimeout(m.ctx, ownerTimeout)
	defer cancel()
	var asking sync.WaitGroup
	claims := map[txid.Origin]*bool{}
	for _, h := range held {
		owner, ok := txid.Owner(h.XID.Branch)
		if !ok || owner.Node == m.self.Node || claims[owner] != nil || len(claims) == maxStrangers {
			continue
		}
		claimed := new(bool)
		claims[owner] = claimed
		asking.Go(func() {
			r, err := m.call(ctx, owner.Node, &call{Kind: callOwns, Qualifier: h.XID.Branch})
			*claimed = err == nil && r.Owns
		})
	}
	asking.Wait()
	for _, h := range held {
		owner, _ := txid.Owner(h.XID.Branch)
		if claimed := claims[owner]; (claimed == nil || !*claimed) && len(rest) < maxStrangers {
			rest = append(rest, h)
		}
	}
	return rest
}

// listStrangers lists the unclaimed branches that the scan before found too, so
// that the passing work of a node on another bus raises no alarm. The first scan
// lists them all. The map says of each suspect whether it is listed.
func (m *Manager) listStrangers(r *resource, found []xa.Held, before map[xa.XID]bool) map[xa.XID]bool {
	suspects := make(map[xa.XID]bool, len(found))
	var strangers []xa.Held
	for _, h := range found {
		xid := h.XID
		listed, seen := before[xid]
		if suspects[xid] = seen || before == nil; !suspects[xid] {
			continue
		}
		strangers = append(strangers, h)
		if !listed {
			m.log.Warn("leaving alone a prepared branch that no node answers for", "resource", r.name, "xid", xid.String())
		}
	}
	m.step(func() { r.strangers = strangers })
	return suspects
}

// misdirection is a message for a journal that once had this node's name.
type misdirection struct {
	from string
	kind protocol.MessageKind
	at   time.Time
}

// noteMisdirected lists the transaction of such a message. The caller holds the mutex.
func (m *Manager) noteMisdirected(msg *protocol.Message) {
	if _, listed := m.misdirected[msg.Txn]; !listed {
		if len(m.misdirected) >= maxStrangers {
			if m.dropOldMisdirected(); len(m.misdirected) >= maxStrangers {
				return
			}
		}
		m.log.Warn("a peer is waiting on a transaction of another journal of this node's name", "id", msg.Txn, "peer", msg.Node)
	}
	m.misdirected[msg.Txn] = misdirection{from: msg.Node, kind: msg.Kind, at: time.Now()}
}

func (m *Manager) dropOldMisdirected() {
	now := time.Now()
	maps.DeleteFunc(m.misdirected, func(_ string, d misdirection) bool { return now.Sub(d.at) > misdirectedFor })
}

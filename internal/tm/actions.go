package tm

import (
	"context"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

// prepareGrace is how long a running Prepare may go on after an abort. One that
// is cut short may leave a prepared branch for the scan to find.
const prepareGrace = time.Second

// txn is a live transaction: the protocol's state, and what driving it takes.
// The Manager's mutex guards its fields. Those that are set before joined is
// closed, or the outcome before settled is, may then be read without it.
type txn struct {
	*history
	deadline time.Time
	// work ends with the outcome, which cancels running operations.
	work     context.Context
	stopWork context.CancelFunc
	// votes ends a little later than work.
	votes     context.Context
	stopVotes context.CancelFunc

	joined  chan struct{} // only at a subordinate
	settled <-chan struct{}
	ended   chan struct{}

	expiry, retry *time.Timer
	branches      []*branch
	// plan is all the operations of a one-request transaction that this node
	// knows of. It is set before the first of them runs.
	plan []Op
	// final says that the running batch is the last that this node gets, and early
	// that the transaction counts towards maxEarly.
	final, early bool
	// served has the calls whose operations were admitted, so that none runs twice.
	served map[string]bool
}

func (t *txn) stopTimers() {
	for _, timer := range []*time.Timer{t.expiry, t.retry} {
		if timer != nil {
			timer.Stop()
		}
	}
}

// live returns a live transaction, or nil. The caller holds the mutex.
func (m *Manager) live(id string) *txn { return m.txns[m.node.Txn(id)] }

// stepIn is step for an event that may change a transaction without any action.
func (m *Manager) stepIn(p *protocol.Txn, event func()) {
	m.step(func() {
		event()
		if t := m.txns[p]; t != nil {
			t.note()
		}
	})
}

// unlock carries out the queued actions and releases the mutex.
func (m *Manager) unlock() {
	out := m.perform()
	ended := m.unobserved
	m.unobserved = nil
	m.mu.Unlock()
	for _, a := range out {
		m.sendProtocol(a)
	}
	for _, h := range ended {
		m.observe(h.summary())
	}
}

// perform carries out the queued actions, but for the messages, which it
// returns. Records are appended here, under the mutex, to keep their order.
func (m *Manager) perform() (out []protocol.Action) {
	var noted *txn
	for _, a := range m.node.Take() {
		if m.crashBefore(a) {
			continue
		}
		t := m.txns[a.Txn]
		if a.Kind == protocol.ActOpened {
			t = m.opened(a.Txn)
		}
		if t != nil && t != noted {
			noted = t
			t.note()
		}
		switch a.Kind {
		case protocol.ActWrite:
			m.journal.Append(*a.Record)
		case protocol.ActForce:
			m.force(a.Txn, a.Record)
		case protocol.ActSend:
			if a.Message.Terms != nil {
				a.Message.Terms.Timeout = time.Until(t.deadline)
			}
			out = append(out, a)
		case protocol.ActWake:
			m.wake(t, a.After)
		case protocol.ActPrepare, protocol.ActOnePhase, protocol.ActRelease, protocol.ActDiscard:
			m.callBranch(t, a)
		case protocol.ActCommit, protocol.ActRollback, protocol.ActForget:
			resolved := len(m.resolutions) > 0
			call := func() { m.callResource(a, resolved) }
			if r := m.resources[a.Branch.Resource]; r != nil && a.Again {
				m.queueRetry(r, call)
			} else {
				m.spawn(call)
			}
		case protocol.ActOpened:
		case protocol.ActJoined:
			m.setDeadline(t, min(t.Terms.Timeout, maxTimeout))
			close(t.joined)
			m.wake(t, time.Second)
		case protocol.ActSettled:
			m.settled(t)
		case protocol.ActEnded:
			m.ended(t)
		case protocol.ActStranger:
			m.noteMisdirected(a.Message)
		}
	}
	return out
}

func (m *Manager) logDamage(r *record.Record) {
	for _, d := range r.Damage {
		m.log.Error("a branch ended against the decision", "id", r.Txn, "committed", r.Committed,
			"resource", d.Resource, "ended", d.Ended, "detail", d.Detail)
	}
}

func (m *Manager) force(t *protocol.Txn, r *record.Record) {
	// To a node that is fenced and has yet to notice, its successor's commit looks
	// like damage. Only a durable record shows that it still had its journal.
	suspect := m.takeover != nil && len(r.Damage) > 0
	if !suspect {
		m.logDamage(r)
	}
	m.journal.Force(*r, func(err error) {
		if suspect && err == nil {
			m.logDamage(r)
		} else if suspect {
			m.log.Warn("a branch was already finished, perhaps by a node that stood in for this one", "id", r.Txn, "found", r.Damage)
		}
		if t == nil {
			return
		}
		if err == nil && r.Kind == record.Commit && t.Role == protocol.Coordinator {
			m.crashAfterDecision()
		}
		m.step(func() {
			m.node.Forced(t, err)
			if err != nil && !m.failed {
				// Any that went on to prepare would be stuck until the restart.
				m.failed = true
				m.node.Drain(*causef(xa.Unavailable, "the journal of node %s failed: %v", m.name, err))
			}
		})
	})
}

func (m *Manager) wake(t *txn, after time.Duration) {
	if t.retry != nil {
		t.retry.Reset(after)
		return
	}
	t.retry = time.AfterFunc(after, func() { m.step(func() { m.node.Tick(t.Txn) }) })
}

func (m *Manager) setDeadline(t *txn, timeout time.Duration) {
	t.deadline = time.Now().Add(timeout)
	t.expiry = time.AfterFunc(timeout, func() { m.step(func() { m.node.Expire(t.Txn) }) })
}

func (m *Manager) opened(p *protocol.Txn) *txn {
	t := &txn{history: &history{Txn: p}, ended: make(chan struct{})}
	t.votes, t.stopVotes = context.WithCancel(m.ctx)
	t.work, t.stopWork = context.WithCancel(t.votes)
	t.settled = t.work.Done()
	if p.Role == protocol.Subordinate {
		t.joined = make(chan struct{})
	}
	m.txns[p] = t
	if p.Key != (record.Digest{}) {
		m.keys[p.Key] = t
	}
	return t
}

func (m *Manager) settled(t *txn) {
	t.stopWork()
	if slices.ContainsFunc(t.Branches, func(b *protocol.Branch) bool { return b.Step == protocol.Voting }) {
		time.AfterFunc(prepareGrace, t.stopVotes)
	}
	switch {
	case t.Role == protocol.Sweeper:
		m.log.Info("rolling back stray branches", "id", t.ID)
	case t.Outcome == protocol.Aborted:
		m.freeKey(t)
		m.log.Debug("aborted", "id", t.ID)
	case t.Outcome == protocol.Unknown && t.Role == protocol.Coordinator:
		m.log.Warn("the outcome is unknown", "id", t.ID, "cause", t.Cause.Message)
	}
}

func (m *Manager) ended(t *txn) {
	t.stopTimers()
	t.stopVotes()
	m.uncountEarly(t)
	// A committed key has just entered the journal's window with the end record.
	m.freeKey(t)
	delete(m.txns, t.Txn)
	m.details.keep(t.history)
	if m.observe != nil {
		m.unobserved = append(m.unobserved, t.history)
	}
	for _, b := range t.Branches {
		if b.Step == protocol.Unverified && t.Outcome == protocol.Committed {
			m.log.Info("a branch was gone, with no evidence that it committed", "id", t.ID, "resource", b.Resource)
		}
	}
	close(t.ended)
}

func (m *Manager) freeKey(t *txn) {
	if m.keys[t.Key] == t {
		delete(m.keys, t.Key)
	}
}

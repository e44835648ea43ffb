package tm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

const (
	// callTimeout bounds one attempt to finish or list branches, so that a frozen
	// connection is given up for a new one.
	callTimeout = 10 * time.Second
	// maxRetries is how many repeated phase-two calls a resource gets at once.
	maxRetries = 4
)

// errTooLate says that a transaction was aborted while an operation waited.
var errTooLate = errors.New("the transaction has ended")

// branch is a branch that has not voted yes, with the adapter's handle on it.
type branch struct {
	*protocol.Branch
	resource *resource
	plan     []json.RawMessage
	attached bool

	mu     sync.Mutex
	handle xa.Branch // nil until it is begun
	// closed says that it failed or ended, and must never run or begin again.
	closed bool
	wrote  bool
	// asked says that Prepare was called, so the store may hold the branch.
	asked bool
}

// branchIn returns t's branch in a resource, and enlists it at first use. It
// returns nil if t was aborted.
func (m *Manager) branchIn(t *txn, r *resource) *branch {
	m.mu.Lock()
	defer m.unlock()
	for _, b := range t.branches {
		if b.resource == r && !b.attached {
			return b
		}
	}
	enlisted := m.node.Enlist(t.Txn, r.name)
	if enlisted == nil {
		return nil
	}
	b := &branch{Branch: enlisted, resource: r}
	for _, op := range t.plan {
		if node, name := m.locate(op.Resource); node == m.name && name == r.name {
			b.plan = append(b.plan, op.Body)
		}
	}
	t.branches = append(t.branches, b)
	t.note()
	return b
}

// execLocal runs one operation in a resource of this node.
func (m *Manager) execLocal(t *txn, r *resource, op json.RawMessage, pace pace) (json.RawMessage, error) {
	b := m.branchIn(t, r)
	if b == nil {
		return nil, errTooLate
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed || t.work.Err() != nil {
		return nil, errTooLate
	}
	r.mayWait.start(b)
	defer r.mayWait.stop(b)
	result, err := b.exec(t, op, pace == together)
	if err != nil {
		b.closed = true
		// Abort before the next operation gets its turn, so that this is the cause.
		cause := protocol.CauseOf(err, r.name, xa.OpFailed)
		m.step(func() { m.doom(t, cause) })
		return nil, err
	}
	if !b.handle.Wrote() || (b.wrote && pace == atCommit) {
		return result, nil
	}
	b.wrote = true
	var voting bool
	m.step(func() {
		m.node.Wrote(t.Txn, b.Branch)
		voting = (b.asked || pace != atCommit) && m.node.PrepareEarly(t.Txn, b.Branch, b.asked)
	})
	if voting && b.asked {
		m.prepare(t, b)
	}
	return result, nil
}

// prepare takes a branch's vote. The caller holds the branch's mutex.
func (m *Manager) prepare(t *txn, b *branch) {
	b.closed, b.asked = true, true
	vote, receipt, err := b.handle.Prepare(t.votes)
	m.stepIn(t.Txn, func() { m.node.Voted(t.Txn, b.Branch, vote, receipt, err) })
}

func (b *branch) options(t *txn) xa.Options {
	return xa.Options{Isolation: t.Terms.Isolation, ReadOnly: t.Terms.ReadOnly, Started: t.Name.Started(), Deadline: t.deadline, Ops: b.plan}
}

func (b *branch) exec(t *txn, op json.RawMessage, andPrepare bool) (json.RawMessage, error) {
	if b.handle == nil {
		handle, err := b.resource.Begin(t.work, b.XID, b.options(t))
		if err != nil {
			return nil, err
		}
		b.handle = handle
	}
	if last, able := b.handle.(lastExecer); able && andPrepare {
		b.asked = true
		return last.ExecLast(t.work, op)
	}
	return b.handle.Exec(t.work, op)
}

// callBranch starts a call on a branch that has not voted yes. It waits its turn
// behind a running operation, which an abort has cancelled.
func (m *Manager) callBranch(t *txn, a protocol.Action) {
	for _, b := range t.branches {
		if b.Branch != a.Branch {
			continue
		}
		m.spawn(func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.closed = true
			// Deferred constraints and validation can wait for locks too.
			b.resource.mayWait.start(b)
			defer b.resource.mayWait.stop(b)
			switch a.Kind {
			case protocol.ActPrepare:
				m.prepare(t, b)
			case protocol.ActOnePhase:
				// Cutting it short makes the outcome unknown, so it gets time past the deadline.
				ctx, cancel := context.WithDeadline(m.ctx, t.deadline.Add(callTimeout))
				defer cancel()
				err := b.handle.Commit(ctx)
				m.step(func() { m.node.CommittedOnePhase(t.Txn, b.Branch, err) })
			default:
				suspect := m.release(b, a.Kind == protocol.ActRelease)
				m.stepIn(t.Txn, func() { m.node.Released(t.Txn, b.Branch) })
				if suspect {
					b.resource.scanSoon()
				}
			}
		})
	}
}

// release ends a branch that is not prepared, and reports whether the store may
// still hold it.
func (m *Manager) release(b *branch, committed bool) (suspect bool) {
	if b.handle == nil {
		return false
	}
	end := b.handle.Rollback
	if committed {
		end = b.handle.Commit
	}
	ctx, cancel := context.WithTimeout(m.ctx, callTimeout)
	defer cancel()
	err := end(ctx)
	if err != nil {
		m.log.Debug("a branch did not end cleanly", "id", b.XID.Transaction, "resource", b.Resource, "error", err)
	}
	return (b.asked || (b.attached && err != nil)) && (err != nil || !committed)
}

// queueRetry runs a repeated phase-two call in its turn. A goroutine for each
// would swamp a restart with a long backlog. The caller holds the mutex.
func (m *Manager) queueRetry(r *resource, call func()) {
	if r.backlog = append(r.backlog, call); r.retriers == maxRetries {
		return
	}
	r.retriers++
	m.spawn(func() {
		for {
			m.mu.Lock()
			if len(r.backlog) == 0 || m.ctx.Err() != nil {
				r.backlog = nil
				r.retriers--
				m.mu.Unlock()
				return
			}
			next := r.backlog[0]
			r.backlog = r.backlog[1:]
			m.mu.Unlock()
			next()
		}
	})
}

// callResource makes one phase-two call, and reports its result.
func (m *Manager) callResource(a protocol.Action, mayBeResolved bool) {
	b := a.Branch
	err := m.phaseTwo(a, mayBeResolved)
	if err == nil && a.Kind == protocol.ActCommit {
		m.crashMidCommit(b.XID.Transaction)
	}
	var news bool
	m.stepIn(a.Txn, func() {
		if a.Kind == protocol.ActForget {
			m.node.Released(a.Txn, b)
			return
		}
		before := b.Detail
		m.node.Finished(a.Txn, b, err)
		news = b.Step == protocol.Retrying && before == ""
	})
	if news {
		m.log.Warn("a branch cannot be finished yet; retrying", "id", b.XID.Transaction, "resource", b.Resource, "error", err)
	}
}

// ending is a phase-two call. Nodes send it to each other.
type ending struct {
	Verb      verb   `json:"verb"`
	Resource  string `json:"resource"`
	Txn       string `json:"txn"`
	Qualifier string `json:"qualifier"`
	Server    string `json:"server,omitempty"`
	Evidence  string `json:"evidence,omitempty"`
}

type verb string

const (
	verbCommit   verb = "commit"
	verbRollback verb = "rollback"
	verbForget   verb = "forget"
)

func (m *Manager) phaseTwo(a protocol.Action, mayBeResolved bool) error {
	b := a.Branch
	e := ending{verbForget, b.Resource, b.XID.Transaction, b.XID.Branch, b.Receipt.Server, b.Receipt.Evidence}
	switch a.Kind {
	case protocol.ActCommit:
		e.Verb = verbCommit
	case protocol.ActRollback:
		e.Verb = verbRollback
	default:
	}
	if mayBeResolved && e.Verb != verbForget {
		if resolved, err := m.overruled(e); resolved {
			return err
		}
	}
	return m.end(e)
}

// endInTurn is end for callers that queueRetry does not pace: operators and stand-ins.
// It waits for its turn only as long as a stand-in waits for the answer, or repeated calls would pile up.
func (m *Manager) endInTurn(e ending) error {
	if r := m.resources[e.Resource]; r != nil {
		select {
		case r.turns <- struct{}{}:
			defer func() { <-r.turns }()
		case <-time.After(callTimeout):
			return fmt.Errorf("resource %q is still busy with earlier calls", e.Resource)
		case <-m.ctx.Done():
			return m.ctx.Err()
		}
	}
	return m.end(e)
}

// end makes one attempt at a phase-two call.
func (m *Manager) end(e ending) error {
	if m.host != nil {
		return m.endElsewhere(e)
	}
	r := m.resources[e.Resource]
	if r == nil {
		return fmt.Errorf("resource %q is no longer in the configuration; put it back under that name", e.Resource)
	}
	ctx, cancel := context.WithTimeout(m.ctx, callTimeout)
	defer cancel()
	xid, receipt := xa.XID{Transaction: e.Txn, Branch: e.Qualifier}, xa.Receipt{Server: e.Server, Evidence: e.Evidence}
	switch e.Verb {
	case verbCommit:
		return r.Commit(ctx, xid, receipt)
	case verbRollback:
		return r.Rollback(ctx, xid, receipt)
	case verbForget:
		return r.Forget(ctx, xid)
	}
	return fmt.Errorf("node %s cannot %.40q a branch", m.name, e.Verb)
}

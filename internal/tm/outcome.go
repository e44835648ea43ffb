package tm

import (
	"context"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// endWait is how long a caller waits for phase two before it is given the outcome alone.
const endWait = 3 * time.Second

// quickEnd is how long a caller waits for the end alone, before it watches the outcome too.
const quickEnd = 50 * time.Millisecond

// Commit runs ops and commits, and returns once every branch has committed or is
// named as pending. A repeated Commit runs nothing and gives the same outcome.
// Once the operations have run, the commit goes on even if ctx ends.
func (m *Manager) Commit(ctx context.Context, id string, ops []Op) (Result, error) {
	name, err := parseID(id)
	if err != nil {
		return Result{}, err
	}
	if name.Issuer.Node != m.self.Node {
		cause := causef(xa.Invalid, "only the node that started a transaction commits it, and that is not node %s", m.name)
		if len(ops) > 0 {
			return Result{}, m.refuse(ctx, id, name, cause)
		}
		return Result{}, m.failure(id, m.learn(ctx, id, name).Outcome, cause)
	}

	m.mu.Lock()
	t := m.live(id)
	if t == nil {
		defer m.mu.Unlock()
		return answer(m.verdict(m.recall(id)))
	}
	first := m.node.BeginWork(t.Txn)
	m.node.Commit(t.Txn)
	m.unlock()
	if !first {
		return answer(m.awaitOutcome(ctx, t))
	}
	return answer(m.runAndCommit(ctx, t, ops))
}

// runAndCommit runs the last batch of a transaction whose commit has been asked for.
func (m *Manager) runAndCommit(ctx context.Context, t *txn, ops []Op) (Result, *Error) {
	batch, err := m.runBatch(ctx, t, ops)
	if err != nil {
		return Result{}, err
	}
	result, err := m.awaitOutcome(ctx, t)
	result.Results = batch.Results
	return result, err
}

// awaitOutcome waits for the outcome, and a little for its effects, and gives
// the answer to a Commit.
func (m *Manager) awaitOutcome(ctx context.Context, t *txn) (Result, *Error) {
	m.await(ctx, t)
	m.mu.Lock()
	defer m.mu.Unlock()
	result, err := m.verdict(viewOf(t.Txn))
	if err == nil {
		result.Pending = pending(t.Txn)
		for _, b := range t.Branches {
			if b.Step == protocol.Reporting && m.takeover != nil { // not yet believed: see force
				result.Pending = append(result.Pending, b.Resource)
				result.Heuristic = slices.DeleteFunc(result.Heuristic, func(name string) bool { return name == b.Resource })
			}
		}
	}
	return result, err
}

func (m *Manager) await(ctx context.Context, t *txn) {
	// Most end soon, and their callers are spared being woken twice.
	patience := time.NewTimer(quickEnd)
	defer patience.Stop()
	select {
	case <-t.ended:
		return
	case <-patience.C:
	case <-ctx.Done():
	case <-m.ctx.Done():
	}
	select {
	case <-t.settled:
	case <-ctx.Done():
		return
	}
	m.mu.Lock()
	over := t.State == protocol.Stuck || t.State == protocol.Done
	m.mu.Unlock()
	if over {
		return
	}
	patience.Reset(endWait)
	select {
	case <-t.ended:
	case <-patience.C:
	case <-ctx.Done():
	case <-m.ctx.Done():
	}
}

// pending names the prepared branches that have yet to commit.
func pending(t *protocol.Txn) (names []string) {
	for _, b := range t.Branches {
		if b.Step == protocol.Finishing || b.Step == protocol.Retrying {
			names = append(names, b.Resource)
		}
	}
	for _, p := range t.Peers {
		if p.Step == protocol.Finishing {
			for _, resource := range p.Pending {
				names = append(names, p.Name+"/"+resource)
			}
		}
	}
	return names
}

// Abort aborts a transaction, from any node. Once this node has voted, or if it
// never joined, that is a request to the coordinator. It can be repeated.
func (m *Manager) Abort(ctx context.Context, id string) (Result, error) {
	name, err := parseID(id)
	if err != nil {
		return Result{}, err
	}
	v := m.abort(ctx, id, name, causef(AbortRequested, "the transaction was aborted on request at node %s", m.name), false)
	if v.Outcome != protocol.Aborted {
		return Result{}, m.tooLate(v)
	}
	return Result{ID: id, Outcome: Aborted, Heuristic: m.heuristic(id)}, nil
}

// abort aborts a transaction if it can, and returns how it then stands. A
// refusal leaves alone one whose commit has been asked for.
func (m *Manager) abort(ctx context.Context, id string, name txid.ID, cause *protocol.Cause, refusal bool) view {
	remote := name.Issuer.Node != m.self.Node
	m.mu.Lock()
	t := m.live(id)
	if t != nil && refusal && t.State != protocol.Active && t.State != protocol.Joining {
		defer m.mu.Unlock()
		return viewOf(t.Txn)
	}
	if t != nil {
		m.node.Abort(t.Txn, *cause)
	}
	// A coordinator that has begun to decide will soon have the answer.
	wait := t != nil && (!remote || t.Outcome == protocol.Aborted)
	m.unlock()
	if wait {
		m.await(ctx, t)
	}
	m.mu.Lock()
	v := m.recall(id)
	m.mu.Unlock()
	if !remote || v.final() {
		return v
	}
	return m.askCoordinator(ctx, v, name, &call{Kind: callAbort, Txn: id, Cause: cause, Refusal: refusal})
}

// learn returns how a transaction stands, and asks its coordinator if this node
// has no part in it.
func (m *Manager) learn(ctx context.Context, id string, name txid.ID) view {
	m.mu.Lock()
	v := m.recall(id)
	m.mu.Unlock()
	if v.Outcome != protocol.Unknown || name.Issuer.Node == m.self.Node {
		return v
	}
	return m.askCoordinator(ctx, v, name, &call{Kind: callOutcome, Txn: id})
}

// askCoordinator returns the coordinator's view, or else this node's own.
func (m *Manager) askCoordinator(ctx context.Context, own view, name txid.ID, c *call) view {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	r, err := m.call(ctx, name.Issuer.Node, c)
	if err != nil {
		own.Cause = causef(xa.Unavailable, "the node that started the transaction %v", err)
		return own
	}
	if r.View == nil {
		return own
	}
	r.View.ID = own.ID
	return *r.View
}

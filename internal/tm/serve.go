package tm

import (
	"slices"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	// maxServing bounds the calls from other nodes that run at once.
	maxServing = 10_000
	// maxServed bounds the calls with operations in one transaction.
	maxServed = 100_000
)

// accept takes a call from another node. It does not block.
func (m *Manager) accept(c *call) {
	caller, ok := txid.Owner(c.ID)
	if !ok {
		return
	}
	var now *reply
	m.step(func() {
		m.hear(c.Node)
		switch {
		case c.Kind == callProbe && m.calls.serving[c.ID]:
			now = &reply{Progress: progressServing}
		case c.Kind == callProbe:
			now = &reply{Progress: progressLost}
		case m.calls.serving[c.ID]:
		case len(m.calls.serving) >= maxServing:
			now = &reply{Failure: causef(xa.Unavailable, "node %s is serving its limit of %d requests from other nodes", m.name, maxServing)}
		default:
			m.calls.serving[c.ID] = true
			m.spawn(func() {
				m.reply(caller, c, m.serve(c))
				m.step(func() { delete(m.calls.serving, c.ID) })
			})
		}
	})
	m.reply(caller, c, now)
}

// reply sends r, if there is one. The caller's probes notice if it is lost.
func (m *Manager) reply(caller txid.Origin, c *call, r *reply) {
	if r == nil {
		return
	}
	r.ID = c.ID
	if err := m.send(caller.Node, "reply", envelope{Reply: r}); err != nil {
		m.log.Debug("a reply was not sent", "node", c.Node, "error", err)
	}
}

func (m *Manager) serve(c *call) *reply {
	if r := m.serveRoll(c); r != nil {
		r.Node = m.name
		return r
	}
	name, err := txid.Parse(c.Txn)
	ours := err == nil && name.Issuer.Node == m.self.Node
	switch {
	case c.Kind == callOwns:
		owner, ok := txid.Owner(c.Qualifier)
		return &reply{Owns: ok && m.state.Knows(owner)}
	case c.Kind == callExec && m.host != nil:
		return &reply{Failure: m.closedBecause()}
	case c.Kind == callExec:
		return m.serveExec(c)
	case c.Kind == callEnd && c.Ending != nil && m.host == nil:
		return m.serveEnd(*c.Ending)
	case c.Kind == callVerdict && ours:
		return m.serveVerdict(c)
	case c.Kind == callOutcome && ours:
		v := m.learn(m.ctx, c.Txn, name)
		return &reply{View: &v}
	case c.Kind == callAbort && ours && c.Cause != nil:
		v := m.abort(m.ctx, c.Txn, name, c.Cause, c.Refusal)
		return &reply{View: &v}
	}
	return &reply{Failure: causef(xa.Invalid, "node %s does not serve this request of kind %.40q", m.name, c.Kind)}
}

// serveExec runs another node's operations. That node aborts the transaction
// unless it hears that all of them ran.
func (m *Manager) serveExec(c *call) *reply {
	ops := make([]Op, len(c.Ops))
	for i, op := range c.Ops {
		if r := m.resources[op.Resource]; r == nil || !r.Remote {
			cause := causef(xa.Invalid, "node %s has no resource %.80q with remote = true", m.name, op.Resource)
			return &reply{Failure: cause, Op: i}
		}
		ops[i] = Op(op)
	}
	t, err := m.admit(m.ctx, c.Txn)
	if err != nil {
		return failedReply(err)
	}

	m.mu.Lock()
	if t.served[c.ID] {
		m.node.EndWork(t.Txn)
		m.unlock()
		return nil
	}
	if t.served == nil {
		t.served = map[string]bool{}
	}
	if c.Planned && t.Role == protocol.Subordinate && len(t.branches) == 0 {
		t.plan = slices.Clone(ops)
		for _, op := range c.Later {
			if r := m.resources[op.Resource]; r != nil && r.Remote {
				t.plan = append(t.plan, Op(op))
			}
		}
	}
	if t.served[c.ID] = true; len(t.served) > maxServed {
		m.node.Abort(t.Txn, *causef(xa.Limit, "a transaction can send node %s at most %d requests", m.name, maxServed))
	}
	voting := c.Last && t.Role == protocol.Subordinate && (!c.More || m.mayVoteEarly(t, ops))
	if voting {
		t.final = true
		m.node.Volunteer(t.Txn)
	}
	m.unlock()

	result, err := m.runBatch(m.ctx, t, ops)
	if err != nil {
		return failedReply(err)
	}
	return &reply{Results: result.Results, Voting: voting}
}

func failedReply(err *Error) *reply {
	cause := &protocol.Cause{Code: err.Code, Message: err.Message, Retryable: err.Retryable, Resource: err.Resource, SQLState: err.SQLState}
	if err.Outcome != Aborted {
		// It could not take part. The caller's abort will make that certain.
		cause.Code, cause.Retryable = xa.Unavailable, true
	}
	return &reply{Failure: cause, Op: err.Op}
}

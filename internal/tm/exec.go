package tm

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	// MaxOps bounds the operations of one call.
	MaxOps = 10_000
	// maxResults bounds the results of one call, and keeps a reply within what the bus carries.
	maxResults = 32 << 20
)

// Exec runs operations in a transaction, in order, and joins it if another node
// started it. If one fails or is refused, or if ctx ends, the transaction is aborted.
func (m *Manager) Exec(ctx context.Context, id string, ops []Op) (Result, error) {
	t, err := m.admit(ctx, id)
	if err != nil {
		return Result{}, err
	}
	return answer(m.runBatch(ctx, t, ops))
}

// admit begins a batch of operations, after joining the transaction if need be.
func (m *Manager) admit(ctx context.Context, id string) (*txn, *Error) {
	name, err := parseID(id)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	t := m.live(id)
	if t == nil && name.Issuer.Node != m.self.Node && m.node.Outcome(id) == protocol.Unknown {
		if cause := m.noRoomBecause(); cause != nil {
			m.mu.Unlock()
			return nil, m.refuse(ctx, id, name, cause)
		}
		p := m.node.Join(id, name)
		out := m.perform()
		t = m.txns[p]
		m.mu.Unlock()
		m.sendProtocol(out[0])
		m.mu.Lock()
	}
	if t == nil {
		defer m.mu.Unlock()
		return nil, m.tooLate(m.recall(id))
	}
	if t.State == protocol.Joining {
		m.mu.Unlock()
		select {
		case <-t.joined:
		case <-t.settled:
		}
		m.mu.Lock()
	}
	defer m.unlock()
	if !m.node.BeginWork(t.Txn) {
		return nil, m.tooLate(viewOf(t.Txn))
	}
	return t, nil
}

// runBatch runs a batch that BeginWork admitted, and ends it.
func (m *Manager) runBatch(ctx context.Context, t *txn, ops []Op, attach ...string) (Result, *Error) {
	results, at, cause := m.run(ctx, t, ops)
	var attached map[string]xa.Attachment
	if cause == nil && len(attach) > 0 {
		attached, cause = m.attach(t, attach)
	}

	m.mu.Lock()
	if cause != nil {
		m.doom(t, *cause)
	}
	// A running batch holds back the vote, so it is open unless it was aborted.
	aborted := !t.Open()
	if t.Role == protocol.Coordinator { // a subordinate does not see the others' work end
		m.uncountEarly(t)
	}
	m.node.EndWork(t.Txn)
	m.unlock()
	if !aborted {
		return Result{ID: t.ID, Outcome: Undecided, Results: results, Attached: attached}, nil
	}
	_, err := m.awaitOutcome(context.WithoutCancel(ctx), t)
	err.Op = at
	return Result{}, err
}

// doom aborts t because an operation failed. The caller holds the mutex.
func (m *Manager) doom(t *txn, cause protocol.Cause) {
	if !time.Now().Before(t.deadline) {
		// The store may have noticed the deadline a moment before the timer.
		m.node.Expire(t.Txn)
	}
	m.node.Abort(t.Txn, cause)
}

// run runs operations until one fails. It returns the index of that one, or -1.
func (m *Manager) run(ctx context.Context, t *txn, ops []Op) (results []json.RawMessage, at int, cause *protocol.Cause) {
	if len(ops) == 0 {
		return nil, -1, nil
	}
	if len(ops) > MaxOps {
		return nil, -1, causef(xa.Limit, "%d operations are above the limit of %d in one request", len(ops), MaxOps)
	}
	defer context.AfterFunc(ctx, func() {
		m.step(func() { m.node.Abort(t.Txn, *causef(xa.Unavailable, "the caller hung up during an operation")) })
	})()
	size := 0
	for len(results) < len(ops) {
		at = len(results)
		node, name := m.locate(ops[at].Resource)
		if node != m.name {
			// Neighbours for one node travel together.
			end := at + 1
			for end < len(ops) && m.nodeOf(ops[end]) == node {
				end++
			}
			more, offset, cause := m.execRemote(t, node, ops, at, end, t.Role == protocol.Coordinator && t.plan != nil)
			if cause != nil {
				return nil, at + offset, cause
			}
			results = append(results, more...)
		} else {
			r := m.resources[name]
			if r == nil {
				return nil, at, m.noSuchResource(ops[at].Resource)
			}
			result, err := m.execLocal(t, r, ops[at].Body, m.paceOf(t, r, ops, at))
			if err != nil {
				cause := protocol.CauseOf(err, name, xa.OpFailed)
				return nil, at, &cause
			}
			results = append(results, result)
		}
		for _, result := range results[at:] {
			size += len(result)
		}
		if size > maxResults {
			return nil, len(results) - 1, causef(xa.Limit, "the results are above the limit of %d MiB for one request", maxResults>>20)
		}
	}
	return results, -1, nil
}

// locate splits a resource's name into its node's and its own.
func (m *Manager) locate(resource string) (node, name string) {
	if node, name, qualified := strings.Cut(resource, "/"); qualified {
		return node, name
	}
	return m.name, resource
}

func (m *Manager) nodeOf(op Op) string {
	node, _ := m.locate(op.Resource)
	return node
}

func (m *Manager) noSuchResource(name string) *protocol.Cause {
	names := slices.Sorted(maps.Keys(m.resources))
	if name == "" {
		return causef(xa.Invalid, `the operation has no "resource"; node %s has %q`, m.name, names)
	}
	return causef(xa.Invalid, "node %s has no resource %.80q; it has %q", m.name, name, names)
}

// Refuse is for a request with operations that the caller could not pass on,
// such as one that does not parse. It aborts the transaction if that is active,
// and returns the error to reply with.
func (m *Manager) Refuse(ctx context.Context, id string, code xa.Code, message string) error {
	name, err := parseID(id)
	if err != nil {
		return err
	}
	cause := protocol.CauseOf(errors.New(message), "", code)
	return m.refuse(ctx, id, name, &cause)
}

func (m *Manager) refuse(ctx context.Context, id string, name txid.ID, cause *protocol.Cause) *Error {
	v := m.abort(ctx, id, name, cause, true)
	if v.Outcome == protocol.Unknown && name.Issuer.Node != m.self.Node {
		// The coordinator may not have heard. A withdrawal is repeated until it has.
		m.step(func() {
			if m.live(id) == nil && m.noRoomBecause() == nil {
				m.node.Abort(m.node.Join(id, name), *cause)
			}
		})
	}
	return m.failure(id, v.Outcome, cause)
}

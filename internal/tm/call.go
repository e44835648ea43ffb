package tm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	// askTimeout bounds a call that runs no operation.
	askTimeout = 5 * time.Second
	// A call that finds nobody is sent again for a while, to ride out a reconnection.
	resendInterval = 100 * time.Millisecond
	maxResends     = 15
	// A long call is probed, since its node may have restarted. One miss proves
	// nothing: the reply may be on its way.
	probeInterval = time.Second
	maxMisses     = 2
	// replyGrace is how long an aborted transaction waits for a reply, which
	// tells at which operation the other node failed.
	replyGrace = 250 * time.Millisecond
)

// These complete a sentence about the other node.
var (
	errUnreachable = errors.New("is not reachable")
	errCallLost    = errors.New("lost the request; it may have restarted")
	errNoAnswer    = errors.New("did not answer in time")
)

// calls has the calls in flight, in both directions.
type calls struct {
	last    uint64
	waiting map[string]chan *reply
	serving map[string]bool
}

func (c *calls) deliver(r *reply) {
	select {
	case c.waiting[r.ID] <- r:
	default:
	}
}

// expect gives a call its ID, and takes up to room of its replies until done is called.
func (m *Manager) expect(c *call, room int) (replies chan *reply, done func()) {
	replies = make(chan *reply, room)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.calls.last++
	c.ID, c.Node = m.self.Qualifier(m.calls.last), m.name
	m.calls.waiting[c.ID] = replies
	return replies, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.calls.waiting, c.ID)
	}
}

// call sends a request and waits for its reply.
func (m *Manager) call(ctx context.Context, to string, c *call) (*reply, error) {
	replies, done := m.expect(c, 8)
	defer done()

	var sendErr error
	next, resends, misses := c, 0, 0
	timer := time.NewTimer(probeInterval)
	defer timer.Stop()
	send := func() (sent *call) {
		if sendErr = m.send(to, c.ID, envelope{Call: next}); sendErr != nil {
			m.bounce(to, c.ID)
		}
		sent, next = next, &call{ID: c.ID, Kind: callProbe, Node: m.name}
		return sent
	}
	for last := send(); ; {
		select {
		case r := <-replies:
			switch {
			case r.Progress == "":
				return r, nil
			case r.Progress == progressServing:
				misses = 0
			case r.Progress == progressBounced && last == c:
				// Operations are worth waiting for a node that is not there, and questions for its stand-in.
				if resends++; resends > maxResends || (c.Kind != callExec && (c.Kind == callEnd || !m.summon(to))) {
					return nil, unreachable(sendErr)
				}
				next = c
				timer.Reset(resendInterval)
			default:
				if misses++; misses >= maxMisses {
					return nil, errCallLost
				}
			}
		case <-timer.C:
			last = send()
			timer.Reset(probeInterval)
		case <-ctx.Done():
			return lateReply(replies, c)
		}
	}
}

func unreachable(sendErr error) error {
	if sendErr != nil {
		return fmt.Errorf("%w: %w", errUnreachable, sendErr)
	}
	return errUnreachable
}

func lateReply(replies <-chan *reply, c *call) (*reply, error) {
	for grace := time.After(replyGrace); c.Kind == callExec; {
		select {
		case r := <-replies:
			if r.Progress == "" {
				return r, nil
			}
		case <-grace:
			return nil, errNoAnswer
		}
	}
	return nil, errNoAnswer
}

// execRemote runs all[from:to] on another node, which joins the transaction. If
// one fails, it returns how many of them came before it.
func (m *Manager) execRemote(t *txn, node string, all []Op, from, to int, planned bool) ([]json.RawMessage, int, *protocol.Cause) {
	ops := all[from:to]
	there := func(op Op) bool { return m.nodeOf(op) == node }
	c := &call{Kind: callExec, Txn: t.ID, Last: planned && !slices.ContainsFunc(all[to:], there), More: to < len(all)}
	// Only the first call carries the plan.
	planned = planned && !slices.ContainsFunc(all[:from], there)
	c.Planned = planned
	for i, op := range ops {
		_, name := m.locate(op.Resource)
		if node == "" || name == "" || !json.Valid(op.Body) {
			return nil, i, causef(xa.Invalid, "the operation on %.80q is not JSON, or that is not a resource's name or node/name", op.Resource)
		}
		c.Ops = append(c.Ops, wireOp{Resource: name, Body: op.Body})
	}
	for i := to; planned && i < len(all); i++ {
		if at, name := m.locate(all[i].Resource); at == node && json.Valid(all[i].Body) {
			c.Later = append(c.Later, wireOp{Resource: name, Body: all[i].Body})
		}
	}
	r, err := m.call(t.work, txid.Address(node), c)
	switch {
	case err != nil:
		cause := causef(xa.Unavailable, "node %.253s %v", node, err)
		cause.Resource = ops[0].Resource
		return nil, 0, cause
	case r.Failure != nil:
		cause := r.Failure.On(node)
		return nil, min(max(r.Op, 0), len(ops)-1), &cause
	case len(r.Results) != len(ops):
		return nil, 0, causef(xa.OpFailed, "node %s gave %d results for %d operations", node, len(r.Results), len(ops))
	}
	if r.Voting {
		m.step(func() { m.node.Asked(t.Txn, node) })
	}
	return r.Results, 0, nil
}

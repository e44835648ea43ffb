package tm

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

const (
	defaultTimeout = 30 * time.Second
	maxTimeout     = time.Hour
	maxLabel       = 256
	maxKey         = 1024
)

// Start begins a transaction that this node coordinates, runs ops in it, and
// commits it if asked to. If ctx ends while operations run, it is aborted.
func (m *Manager) Start(ctx context.Context, opts Options, ops []Op, commit bool) (Result, error) {
	if cause := opts.check(); cause != nil {
		return Result{}, refused(cause)
	}
	if commit && len(opts.Attach) > 0 {
		return Result{}, refused(causef(xa.Invalid, "a transaction cannot attach and commit in one request: the application must prepare in between"))
	}
	var key, request record.Digest
	if opts.IdempotencyKey != "" {
		key, request = digest([]byte(opts.IdempotencyKey)), digestOps(ops)
	}

	m.mu.Lock()
	for key != (record.Digest{}) {
		holder := m.keys[key]
		if holder == nil {
			break
		}
		if holder.Request != request || holder.State == protocol.Active {
			defer m.mu.Unlock()
			return Result{}, m.keyInUse(holder.ID, holder.Request == request)
		}
		// Its commit has been asked for, and decides whether this one runs.
		m.mu.Unlock()
		result, err := m.awaitOutcome(ctx, holder)
		if err == nil || err.Outcome != Aborted {
			result.Replayed = true
			return answer(result, err)
		}
		m.mu.Lock()
	}
	if result, err := m.replay(key, request); result.Replayed || err != nil {
		m.mu.Unlock()
		return answer(result, err)
	}
	if cause := m.noRoomBecause(); cause != nil {
		m.mu.Unlock()
		return Result{}, refused(cause)
	}
	terms := protocol.Terms{Isolation: opts.Isolation, ReadOnly: opts.ReadOnly, Label: opts.Label}
	if len(opts.TraceParent) <= maxLabel {
		terms.TraceParent = opts.TraceParent
	}
	p := m.node.Start(time.Now(), terms, key, request, len(opts.Attach) > 0)
	m.perform()
	t := m.txns[p]
	m.setDeadline(t, cmp.Or(opts.Timeout, defaultTimeout))
	m.node.BeginWork(p)
	if commit {
		t.plan, t.final = ops, true
		m.node.Commit(p)
	}
	m.unlock()

	if commit {
		return answer(m.runAndCommit(ctx, t, ops))
	}
	return answer(m.runBatch(ctx, t, ops, opts.Attach...))
}

// replay answers for a key whose transaction has ended, or for which there is no
// room. The caller holds the mutex.
func (m *Manager) replay(key, request record.Digest) (Result, *Error) {
	if key == (record.Digest{}) {
		return Result{}, nil
	}
	now := time.Now()
	id, first, used := m.state.Key(key, now)
	switch {
	case used && first == request:
		return Result{ID: id, Outcome: Committed, Replayed: true, Heuristic: m.heuristic(id)}, nil
	case used:
		return Result{}, m.keyInUse(id, false)
	case m.state.KeysFull(now):
		window := m.state.Window()
		cause := causef(xa.Limit, "node %s remembers %d idempotency keys from the last %s: raise max_idempotency_keys or shorten outcome_window",
			m.name, window.Keys, window.Duration)
		cause.Retryable = true
		return Result{}, refused(cause)
	}
	return Result{}, nil
}

func (m *Manager) keyInUse(id string, sameOps bool) *Error {
	if sameOps {
		return m.failure(id, protocol.Undecided, causef(InProgress, "transaction %s has this idempotency key and is still open", id))
	}
	// No outcome is given: a caller could take it for that of its own operations.
	return refused(causef(KeyReused, "transaction %s has used this idempotency key with other operations", id))
}

func (o Options) check() *protocol.Cause {
	levels := []xa.Isolation{xa.ReadUncommitted, xa.ReadCommitted, xa.RepeatableRead, xa.Serializable}
	switch {
	case o.Timeout < 0:
		return causef(xa.Invalid, "the timeout is negative: %s", o.Timeout)
	case o.Timeout > maxTimeout:
		return causef(xa.Limit, "a timeout of %s is above the limit of %s", o.Timeout, maxTimeout)
	case o.Isolation != "" && !slices.Contains(levels, o.Isolation):
		return causef(xa.Invalid, "isolation %.40q is not one of %s", o.Isolation, levels)
	case len(o.Label) > maxLabel:
		return causef(xa.Limit, "the label is longer than the limit of %d bytes", maxLabel)
	case len(o.IdempotencyKey) > maxKey:
		return causef(xa.Limit, "the idempotency key is longer than the limit of %d bytes", maxKey)
	}
	return nil
}

func digest(data []byte) (d record.Digest) {
	sum := sha256.Sum256(data)
	copy(d[:], sum[:])
	return d
}

// digestOps is the same for operations that differ only in spacing and in the
// order of members. It is stored, so it must never change.
func digestOps(ops []Op) record.Digest {
	var text bytes.Buffer
	for _, op := range ops {
		var body any
		decoder := json.NewDecoder(bytes.NewReader(op.Body))
		decoder.UseNumber()
		if decoder.Decode(&body) != nil || json.NewEncoder(&text).Encode([]any{op.Resource, body}) != nil {
			text.Write(op.Body) // it will not commit, so any digest serves
		}
	}
	return digest(text.Bytes())
}

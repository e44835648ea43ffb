package sidecar

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"sync"

	"github.com/tmd-project/tmd/xa"
)

// memory is a store of JSON values, whose operations can also ask for faults.
type memory struct {
	config xa.Config
	// held gets a value when a call starts to wait, until release is closed.
	held    chan struct{}
	release chan struct{}

	mu       sync.Mutex
	data     map[string]json.RawMessage
	prepared map[xa.XID]*memoryBranch
	options  xa.Options // of the latest branch
	closed   bool
}

type memoryOp struct {
	Put, Get string
	Value    json.RawMessage
	// Fail fails this operation. Message goes with it, or with Fault.
	Fail    xa.Code
	Message string
	// Fault is "hold op", "vote no", "lose commit", "hold commit", "fail commit" or "heuristic".
	Fault string
}

type memoryBranch struct {
	store          *memory
	xid            xa.XID
	writes         map[string]json.RawMessage
	fault, message string
}

func newMemory() *memory {
	return &memory{
		held: make(chan struct{}, 16), release: make(chan struct{}),
		data: map[string]json.RawMessage{}, prepared: map[xa.XID]*memoryBranch{},
	}
}

func (m *memory) value(key string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return string(m.data[key])
}

func (m *memory) hold(ctx context.Context) error {
	m.held <- struct{}{}
	select {
	case <-m.release:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m *memory) Begin(_ context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.options = opts
	return &memoryBranch{store: m, xid: xid, writes: map[string]json.RawMessage{}}, nil
}

func (m *memory) take(xid xa.XID) *memoryBranch {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer delete(m.prepared, xid)
	return m.prepared[xid]
}

func (m *memory) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	switch receipt.Evidence {
	case "hold commit":
		if err := m.hold(ctx); err != nil {
			return err
		}
	case "fail commit":
		select {
		case <-m.release:
		default:
			return errors.New("the store is down")
		}
	case "heuristic":
		m.take(xid)
		return xa.ErrHeuristicRollback
	}
	if b := m.take(xid); b != nil {
		return b.Commit(ctx)
	}
	return xa.ErrNotFound
}

func (m *memory) Rollback(_ context.Context, xid xa.XID, _ xa.Receipt) error {
	m.take(xid)
	return nil
}

func (m *memory) Recover(context.Context) (held []xa.Held, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for xid := range m.prepared {
		held = append(held, xa.Held{XID: xid})
	}
	return held, nil
}

func (m *memory) Forget(context.Context, xa.XID) error { return nil }

func (m *memory) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	return nil
}

func (b *memoryBranch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	var op memoryOp
	if err := json.Unmarshal(body, &op); err != nil {
		return nil, xa.Errorf(xa.Invalid, "%v", err)
	}
	b.fault, b.message = cmp.Or(op.Fault, b.fault), cmp.Or(op.Message, b.message)
	switch {
	case op.Fail != "":
		err := xa.Errorf(op.Fail, "%s", op.Message)
		err.SQLState = "XX001"
		return nil, err
	case op.Get != "":
		return json.RawMessage(`{"value":` + cmp.Or(b.store.value(op.Get), "null") + `}`), nil
	case op.Fault == "hold op":
		return json.RawMessage(`{}`), b.store.hold(ctx)
	default:
		b.writes[op.Put] = op.Value
		return json.RawMessage(`{}`), nil
	}
}

func (b *memoryBranch) Wrote() bool { return len(b.writes) > 0 }

func (b *memoryBranch) Prepare(context.Context) (xa.Vote, xa.Receipt, error) {
	if b.fault == "vote no" {
		return xa.VoteNo, xa.Receipt{}, nil
	}
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.store.prepared[b.xid] = b
	return xa.VoteYes, xa.Receipt{Server: "memory", Evidence: b.fault}, nil
}

func (b *memoryBranch) Commit(context.Context) error {
	if b.fault == "lose commit" {
		return errors.New(cmp.Or(b.message, "the connection was lost"))
	}
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	maps.Copy(b.store.data, b.writes)
	return nil
}

func (b *memoryBranch) Rollback(context.Context) error { return nil }

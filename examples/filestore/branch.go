package main

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"

	"github.com/tmd-project/tmd/xa"
)

// branch is the xa.Branch. Its writes stay in memory until it prepares or commits.
type branch struct {
	store    *store
	name     string
	readOnly bool
	intent
}

// Exec takes {"key": "k"} to read, and {"key": "k", "value": "v"} to write.
func (b *branch) Exec(_ context.Context, body json.RawMessage) (json.RawMessage, error) {
	var op struct {
		Resource, Key string
		Value         *string
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if decoder.Decode(&op) != nil || op.Key == "" {
		return nil, xa.Errorf(xa.Invalid, `an operation has a "key" and, to write, a "value"; both are strings`)
	}

	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	switch holder := s.locks[op.Key]; {
	case s.failed != nil:
		return nil, xa.Errorf(xa.Unavailable, "the store needs a restart: %v", s.failed)
	case op.Value != nil && b.readOnly:
		return nil, xa.Errorf(xa.OpFailed, "the transaction is read-only")
	case holder == "":
		s.locks[op.Key], b.Locks = b.name, append(b.Locks, op.Key)
	case holder != b.name:
		return nil, xa.Errorf(xa.Conflict, "key %q is locked by another transaction", op.Key)
	}
	if op.Value != nil {
		b.Writes[op.Key] = *op.Value
		return json.RawMessage(`{}`), nil
	}
	value, found := b.Writes[op.Key]
	if !found {
		value, found = s.Values[op.Key]
	}
	return json.Marshal(struct {
		Found bool   `json:"found"`
		Value string `json:"value"`
	}{found, value})
}

func (b *branch) Wrote() bool { return len(b.Writes) > 0 }

func (b *branch) Prepare(context.Context) (xa.Vote, xa.Receipt, error) {
	if !b.Wrote() {
		return xa.VoteReadOnly, xa.Receipt{}, nil // its locks stay until it is released
	}
	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	s.Prepared[b.name] = b.intent
	if err := s.save(); err != nil {
		return xa.VoteNo, xa.Receipt{}, err
	}
	return xa.VoteYes, xa.Receipt{Server: s.Identity}, nil
}

func (b *branch) Commit(context.Context) error {
	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unlock(b.name)
	if !b.Wrote() {
		return nil
	}
	maps.Copy(s.Values, b.Writes)
	// An error that is no *xa.Error says that the outcome is unknown, as it is after a failed sync.
	return s.save()
}

func (b *branch) Rollback(context.Context) error {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.store.unlock(b.name)
	return nil
}

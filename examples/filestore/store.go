package main

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"sync"

	"github.com/tmd-project/tmd/xa"
)

// store is the xa.Resource. A branch locks each key that it reads or writes until
// it ends. Nobody waits for a lock, so nothing deadlocks.
type store struct {
	path string

	mu sync.Mutex
	contents
	locks map[string]string // the XID that holds each key
	// failed is set once memory and file may differ. Only a restart clears it.
	failed error
}

func open(_ context.Context, cfg xa.Config) (xa.Resource, error) {
	s := &store{
		path:     filepath.Join(cfg.Dir, "store.json"),
		contents: contents{Format: format, Identity: rand.Text(), Values: map[string]string{}, Prepared: map[string]intent{}},
		locks:    map[string]string{},
	}
	if err := makeDir(cfg.Dir); err != nil {
		return nil, err
	}
	if err := s.read(s.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for name, prepared := range s.Prepared {
		for _, key := range prepared.Locks {
			s.locks[key] = name
		}
	}
	// What was read may never have been synced.
	return s, s.save()
}

func (s *store) save() error {
	if s.failed == nil {
		s.failed = s.write(s.path)
	}
	return s.failed
}

func (s *store) unlock(name string) {
	maps.DeleteFunc(s.locks, func(_, holder string) bool { return holder == name })
}

func (s *store) Begin(_ context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	return &branch{store: s, name: xid.String(), readOnly: opts.ReadOnly, intent: intent{Writes: map[string]string{}}}, nil
}

func (s *store) Commit(_ context.Context, xid xa.XID, receipt xa.Receipt) error {
	return s.finish(xid.String(), receipt, true)
}

func (s *store) Rollback(_ context.Context, xid xa.XID, receipt xa.Receipt) error {
	return s.finish(xid.String(), receipt, false)
}

func (s *store) finish(name string, receipt xa.Receipt, commit bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	prepared, found := s.Prepared[name]
	switch {
	case s.failed != nil:
		return s.failed
	case receipt.Server != "" && receipt.Server != s.Identity:
		return errors.New("this is not the file that prepared the branch")
	case !found:
		return xa.ErrNotFound // the store keeps no evidence of how a branch ended
	case commit:
		maps.Copy(s.Values, prepared.Writes)
	}
	delete(s.Prepared, name)
	s.unlock(name)
	return s.save()
}

func (s *store) Recover(context.Context) ([]xa.Held, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var held []xa.Held
	for name := range s.Prepared {
		if xid, err := xa.ParseXID(name); err == nil {
			held = append(held, xa.Held{XID: xid})
		}
	}
	return held, s.failed
}

// Forget has nothing to do, since no branch here ends heuristically.
func (*store) Forget(context.Context, xa.XID) error { return nil }

func (*store) Close() error { return nil }

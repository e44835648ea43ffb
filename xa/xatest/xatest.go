// Package xatest checks an adapter against the contract in package xa.
package xatest

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// Harness connects the suite to one store. Keys are 64 bytes of a-z and 0-9.
type Harness struct {
	// Open opens a resource, on the same store each time. The suite closes it.
	Open func(t *testing.T) xa.Resource
	// Write builds an operation that stores a value under a key.
	Write func(key, value string) json.RawMessage
	// Read builds an operation whose result holds the key's value.
	Read func(key string) json.RawMessage
	// Committed returns the key's committed value, or "", without waiting for locks.
	Committed func(t *testing.T, key string) string
}

// Run runs each check as a subtest.
func Run(t *testing.T, h Harness) {
	for _, c := range checks {
		t.Run(c.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			s := &suite{T: t, h: h, ctx: ctx, r: h.Open(t), key: newName()}
			defer func() { s.ok(s.r.Close()) }()
			c.run(s)
		})
	}
}

const value = "xatest-value"

var checks = []struct {
	name string
	run  func(*suite)
}{
	{"Abort", func(s *suite) {
		s.ok(s.write().Rollback(s.ctx))
		s.stored("")
	}},
	{"OnePhase", func(s *suite) {
		s.ok(s.write().Commit(s.ctx))
		s.stored(value)
	}},
	{"CommitAfterReopen", func(s *suite) {
		receipt := s.prepare()
		s.ok(s.r.Forget(s.ctx, s.xid))
		s.ok(s.r.Close())
		s.r = s.h.Open(s.T)
		s.listed(true)
		s.stored("")
		s.ok(s.r.Commit(s.ctx, s.xid, receipt))
		s.listed(false)
		s.among(s.r.Commit(s.ctx, s.xid, receipt), nil, xa.ErrNotFound)
		s.among(s.r.Rollback(s.ctx, s.xid, receipt), xa.ErrHeuristicCommit, xa.ErrNotFound)
		s.stored(value)
	}},
	{"RollbackPrepared", func(s *suite) {
		receipt := s.prepare()
		s.ok(s.r.Rollback(s.ctx, s.xid, xa.Receipt{}))
		s.listed(false)
		s.among(s.r.Rollback(s.ctx, s.xid, receipt), nil, xa.ErrNotFound)
		s.among(s.r.Commit(s.ctx, s.xid, receipt), xa.ErrHeuristicRollback, xa.ErrNotFound)
		s.stored("")
	}},
	{"ReadOnlyVote", func(s *suite) {
		s.ok(s.write().Commit(s.ctx))
		b := s.begin(xa.Options{})
		got, err := b.Exec(s.ctx, s.h.Read(s.key))
		s.ok(err)
		vote, _, err := b.Prepare(s.ctx)
		s.ok(err)
		if vote != xa.VoteReadOnly || !strings.Contains(string(got), value) {
			s.Fatalf("read %s and voted %d; want %q and VoteReadOnly", got, vote, value)
		}
		s.ok(b.Commit(s.ctx))
		s.listed(false)
	}},
	{"ReadOnlyMode", func(s *suite) {
		b := s.begin(xa.Options{ReadOnly: true})
		if _, err := b.Exec(s.ctx, s.h.Write(s.key, value)); err == nil {
			s.Error("a read-only branch accepted a write")
		}
		s.ok(b.Rollback(s.ctx))
	}},
	{"UnknownXID", func(s *suite) {
		xid := xa.XID{Transaction: newName(), Branch: newName()}
		s.among(s.r.Commit(s.ctx, xid, xa.Receipt{}), xa.ErrNotFound)
		s.among(s.r.Rollback(s.ctx, xid, xa.Receipt{}), nil, xa.ErrNotFound)
		s.ok(s.r.Forget(s.ctx, xid))
	}},
	{"Malformed", func(s *suite) {
		for _, op := range []string{`{}`, `[]`, `{"resource":"r","nonsense":1}`} {
			b := s.begin(xa.Options{})
			_, err := b.Exec(s.ctx, json.RawMessage(op))
			if e, ok := errors.AsType[*xa.Error](err); !ok || e.Code != xa.Invalid {
				s.Errorf("%s gave %v; want xa.Invalid", op, err)
			}
			s.ok(b.Rollback(s.ctx))
		}
	}},
}

// suite is the state of one check.
type suite struct {
	*testing.T
	h   Harness
	ctx context.Context
	r   xa.Resource
	key string
	xid xa.XID // of the latest branch
}

// newName is as long as a part of an XID may be.
func newName() string { return strings.ToLower(rand.Text() + rand.Text() + rand.Text())[:64] }

func (s *suite) ok(err error) {
	s.Helper()
	s.among(err, nil)
}

func (s *suite) among(err error, want ...error) {
	s.Helper()
	if !slices.ContainsFunc(want, func(w error) bool { return errors.Is(err, w) }) {
		s.Fatalf("got %v; want one of %v", err, want)
	}
}

func (s *suite) begin(opts xa.Options) xa.Branch {
	s.xid, opts.Started = xa.XID{Transaction: newName(), Branch: newName()}, time.Now()
	b, err := s.r.Begin(s.ctx, s.xid, opts)
	s.ok(err)
	return b
}

func (s *suite) write() xa.Branch {
	b := s.begin(xa.Options{})
	_, err := b.Exec(s.ctx, s.h.Write(s.key, value))
	s.ok(err)
	s.stored("")
	return b
}

func (s *suite) prepare() xa.Receipt {
	vote, receipt, err := s.write().Prepare(s.ctx)
	s.ok(err)
	if vote != xa.VoteYes {
		s.Fatalf("a writer voted %d; want VoteYes", vote)
	}
	return receipt
}

func (s *suite) stored(want string) {
	s.Helper()
	if got := s.h.Committed(s.T, s.key); got != want {
		s.Fatalf("the committed value is %q; want %q", got, want)
	}
}

func (s *suite) listed(want bool) {
	s.Helper()
	held, err := s.r.Recover(s.ctx)
	s.ok(err)
	if got := slices.Contains(held, xa.Held{XID: s.xid}); got != want {
		s.Fatalf("Recover lists the branch: %t; want %t", got, want)
	}
}

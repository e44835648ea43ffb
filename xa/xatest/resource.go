package xatest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// decision is what phase two tells a branch.
type decision bool

const (
	commit   decision = true
	rollback decision = false
)

var decisions = []decision{commit, rollback}

func (d decision) String() string {
	if d == commit {
		return "Resource.Commit"
	}
	return "Resource.Rollback"
}

// leaves is the value of a key that went from oldValue to newValue in the branch.
func (d decision) leaves() string {
	if d == commit {
		return newValue
	}
	return oldValue
}

// contradicted lists the true answers to d for a branch that ended the other way.
func (d decision) contradicted() []error {
	if d == commit {
		return []error{xa.ErrHeuristicRollback, xa.ErrHeuristicHazard, xa.ErrNotFound}
	}
	return []error{xa.ErrHeuristicCommit, xa.ErrHeuristicHazard, xa.ErrNotFound}
}

func among(err error, want ...error) bool {
	return slices.ContainsFunc(want, func(w error) bool { return errors.Is(err, w) })
}

// final reports whether the manager stops trying phase two after this answer.
func final(err error) bool {
	return among(err, nil, xa.ErrNotFound, xa.ErrHeuristicCommit, xa.ErrHeuristicRollback, xa.ErrHeuristicMixed, xa.ErrHeuristicHazard)
}

// tell makes one phase-two call.
func (b *branch) tell(r xa.Resource, d decision, receipt xa.Receipt, lim limit) error {
	method := r.Rollback
	if d == commit {
		method = r.Commit
	}
	return b.s.call(fmt.Sprintf("%s of %s with %+v", d, b, receipt), lim, func(ctx context.Context) error {
		return method(ctx, b.xid, receipt)
	})
}

// insist repeats a phase-two call until its answer is final.
func (b *branch) insist(d decision, receipt xa.Receipt) (tries int, answer error) {
	eventually(func() error {
		tries++
		if answer = b.tell(b.s.r, d, receipt, b.limit); !final(answer) {
			return fmt.Errorf("%s of %s still fails: %w", d, b, answer)
		}
		return nil
	})
	return tries, answer
}

// finish ends a prepared branch.
func (b *branch) finish(d decision) {
	// A try that failed may have got through all the same.
	if tries, err := b.insist(d, b.receipt); err != nil && (tries == 1 || !errors.Is(err, xa.ErrNotFound)) {
		failf("%s of %s, which was prepared, gave %q; want nil", d, b, err)
	}
}

// answers checks phase two on a branch that is not prepared, for the reason given.
func (b *branch) answers(d decision, receipt xa.Receipt, reason string, want ...error) {
	if _, err := b.insist(d, receipt); !among(err, want...) {
		failf("%s of %s, which %s, gave %v; want %s", d, b, reason, err, describe(want))
	}
}

func describe(answers []error) string {
	names := map[error]string{
		nil:                     "nil",
		xa.ErrNotFound:          "xa.ErrNotFound",
		xa.ErrHeuristicCommit:   "xa.ErrHeuristicCommit",
		xa.ErrHeuristicRollback: "xa.ErrHeuristicRollback",
		xa.ErrHeuristicHazard:   "xa.ErrHeuristicHazard",
	}
	var list []string
	for _, err := range answers {
		list = append(list, names[err])
	}
	return strings.Join(list, " or ")
}

func (b *branch) tryForget(lim limit) error {
	r := b.s.r
	return b.s.call("Forget of "+b.String(), lim, func(ctx context.Context) error { return r.Forget(ctx, b.xid) })
}

func (b *branch) forget() { must("Forget", b.tryForget(nil)) }

func (s *suite) tryRecover(r xa.Resource, lim limit) (map[xa.XID]xa.Held, error) {
	var list []xa.Held
	err := s.call("Recover", lim, func(ctx context.Context) (err error) {
		list, err = r.Recover(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	held := map[xa.XID]xa.Held{}
	for _, h := range list {
		if _, err := xa.ParseXID(h.XID.String()); err != nil {
			failf("Recover lists %+v, which is not a valid XID", h.XID)
		}
		if _, twice := held[h.XID]; twice {
			failf("Recover lists %s twice", h.XID)
		}
		held[h.XID] = h
	}
	return held, nil
}

func (s *suite) held() map[xa.XID]xa.Held {
	held, err := s.tryRecover(s.r, nil)
	must("Recover", err)
	return held
}

// listed checks that Recover finds branches that voted yes.
func (s *suite) listed(branches ...*branch) {
	held := s.held()
	for _, b := range branches {
		switch h, ok := held[b.xid]; {
		case !ok:
			failf("%s is prepared, and Recover does not list it", b)
		case h.ReadOnly:
			failf("%s voted yes, and Recover lists it as ReadOnly", b)
		}
	}
}

func (s *suite) unlisted(b *branch, state string) {
	if _, ok := s.held()[b.xid]; ok {
		failf("%s is %s, and Recover lists it", b, state)
	}
}

// sweep rolls back the strays as the manager's scan does, and returns what it saw.
func (s *suite) sweep() map[xa.XID]xa.Held {
	held := s.held()
	for _, b := range s.begun() {
		if _, ok := held[b.xid]; ok && b.isStray() {
			_ = b.tell(s.r, rollback, xa.Receipt{}, nil) // the caller sweeps again if need be
		}
	}
	return held
}

// stored checks the keys' committed value.
func (s *suite) stored(when, want string, keys ...string) {
	for _, key := range keys {
		if got := s.h.Committed(s.t, key); got != want {
			failf("%s, key %.6s has the committed value %q; want %q", when, key, got, want)
		}
	}
}

// free checks that no lock stays on the key, and leaves laterValue there.
func (s *suite) free(when, key string) {
	wait := 5 * moment
	eventually(func() error {
		b := s.begin(xa.Options{})
		b.limit = expireIn(wait)
		if _, err := b.tryOnePhase(laterValue, key); err != nil {
			wait = min(2*wait, patience/2)
			s.sweep()
			return fmt.Errorf("key %.6s still cannot be written %s: %w", key, when, err)
		}
		return nil
	})
}

// rival begins a branch that gives up on a call that blocks. An older one is
// the kind that waits, or wins, where conflicts are settled by age.
func (s *suite) rival(level xa.Isolation, older bool) *branch {
	opts := xa.Options{Isolation: level}
	if older {
		opts.Started = time.Now().Add(-time.Hour)
	}
	b := s.begin(opts)
	b.limit = cancelSoon
	return b
}

// lockedOut checks that the rival cannot prepare a write to the key.
func (b *branch) lockedOut(key, holder string) {
	err := b.tryPrepare(rivalValue, key)
	if err == nil {
		failf("%s prepared a write to key %.6s, which %s should have locked", b, key, holder)
	}
	lostFairly(err)
}

// locked checks that a branch keeps writers off the key.
func (s *suite) locked(key, holder string) { s.rival("", true).lockedOut(key, holder) }

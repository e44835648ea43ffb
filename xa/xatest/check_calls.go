package xatest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// callChecks cover contexts, connections and goroutines.
var callChecks = []check{
	{"ContextPerCall", "", "No context outlives the call that it was passed to.", contextPerCall},
	{"EndedContextInBranch", "", "With an ended context, a Branch returns promptly, tells the truth and can be ended.", endedInBranch},
	{"EndedContextInResource", "", "With an ended context, a Resource returns promptly and tells the truth.", endedInResource},
	{"CancelBlocked", "", "A call that waits for a lock returns promptly when its context ends, and leaves nothing behind.", cancelBlocked},
	{"Connections", "Connections", "Ended branches give their connections back, and phase two and recovery do not wait for those.", connections},
	{"Concurrent", "", "A Resource is used by many goroutines at once.", concurrent},
	{"ConcurrentRepeat", "", "Commit may be called again for a branch while an earlier call is still running.", concurrentRepeat},
}

func contextPerCall(s *suite) {
	key := newName()
	b := s.name(newXID())
	b.limit = context.WithCancel
	for _, step := range []func(){
		func() { b.begin(xa.Options{}) },
		func() { b.write(newValue, key) },
		func() { b.prepare() },
	} {
		step()
		s.note("that call's context ends")
		time.Sleep(moment / 5)
	}
	b.finish(commit)
	s.stored("after Resource.Commit", newValue, key)
}

// A call with an ended context may succeed if it has nothing to wait for.
func endedInBranch(s *suite) {
	b := s.name(newXID())
	b.limit = ended
	if b.tryBegin(xa.Options{}) == nil {
		b.abandon()
	}
	hurried := func() (*branch, string) {
		key := s.seed()
		b := s.writer(newValue, key)
		b.limit = ended
		return b, key
	}
	undone := func(method, key string) {
		when := "after " + method + " with an ended context"
		s.stored(when, oldValue, key)
		s.free(when, key)
	}

	b, key := hurried()
	_ = b.tryWrite(rivalValue, key)
	b.abandon()
	undone("Exec", key)

	b, key = hurried()
	if b.tryVote(xa.VoteYes) == nil {
		b.limit = nil
		s.listed(b)
		b.finish(rollback)
	} else {
		b.abandon()
	}
	undone("Prepare", key)

	b, key = hurried()
	_ = b.tryRollback()
	undone("Branch.Rollback", key)

	b, key = hurried()
	if err := b.tryCommit(); err == nil {
		s.stored("after Branch.Commit returned nil", newValue, key)
	} else if !outcomeUnknown(err) {
		s.stored("after Branch.Commit returned an *xa.Error, which means rolled back", oldValue, key)
	}
	s.free("after Branch.Commit, which ends the branch whatever it returns", key)
}

func endedInResource(s *suite) {
	for _, d := range decisions {
		key := s.seed()
		b := s.writer(newValue, key).prepare()
		if held, err := s.tryRecover(s.r, ended); err == nil {
			if _, ok := held[b.xid]; !ok {
				failf("Recover returned no error, and a list without %s, which is prepared", b)
			}
		}
		_ = b.tryForget(ended)
		switch err := b.tell(s.r, d, b.receipt, ended); {
		case err == nil:
			s.unlisted(b, "said to be finished")
		case final(err):
			failf("%s of %s, which was prepared, gave %q; want nil or an error to retry", d, b, err)
		default:
			b.answers(d, b.receipt, "may have ended that way", nil, xa.ErrNotFound)
		}
		s.stored("after "+d.String(), d.leaves(), key)
	}
}

func cancelBlocked(s *suite) {
	key := s.seed()
	holder := s.writer(newValue, key).prepare()
	for _, lim := range []limit{cancelSoon, expireIn(moment)} {
		own := newName()
		b := s.begin(xa.Options{Started: time.Now().Add(-time.Hour)}).write(rivalValue, own)
		b.limit = lim
		b.lockedOut(key, "a prepared branch")
		// The holder is still there, so a wait that lives on in the store shows.
		s.free("after the branch that wrote it was cancelled and rolled back", own)
	}
	holder.finish(commit)
	s.stored("after Resource.Commit", newValue, key)
	s.free("after its waiters were cancelled", key)
}

func connections(s *suite) {
	kept, dropped, key := s.seed(), s.seed(), s.seed()
	a, b := s.writer(newValue, kept).prepare(), s.writer(newValue, dropped).prepare()
	s.reopen() // a prepared branch may have kept its connection

	s.begin(xa.Options{}).read(key, oldValue).voteReadOnly().commit()
	s.begin(xa.Options{}).read(key, oldValue).voteReadOnly().rollback()
	s.writer(newValue, key).commit()
	s.writer(newValue, key).rollback()
	for _, d := range decisions {
		s.writer(newValue, key).prepare().finish(d)
	}
	s.locked(kept, "a prepared branch")
	if s.h.VoteNo != nil {
		refused := s.doomed(key)
		if refused.tryVote(xa.VoteYes) == nil {
			failf("%s cannot commit, and voted yes", refused)
		}
		refused.abandon()
	}

	busy := make([]*branch, s.h.Connections)
	for i := range busy {
		if seen := catch(func() { busy[i] = s.writer(newValue, newName()) }); seen != "" {
			failf("only %d of %d connections could be had after a branch took each path: %s", i, len(busy), seen)
		}
	}
	// One more may wait, or be let in if a branch needs no connection of its own.
	extra := s.name(newXID())
	extra.limit = cancelSoon
	if extra.tryBegin(xa.Options{}) == nil {
		_ = extra.tryWrite(newValue, newName())
		extra.abandon()
	}

	s.note("every connection for operations is taken")
	s.listed(a, b)
	a.finish(commit)
	b.finish(rollback)
	a.forget()
	for _, b := range busy {
		b.rollback()
	}
	s.stored("after Resource.Commit", newValue, kept)
	s.stored("after Resource.Rollback", oldValue, dropped)
}

// concurrent has each worker write two shared keys and one of its own, in one
// order, so that there is no deadlock.
func concurrent(s *suite) {
	const rounds = 6 // twice through commit, rollback and one phase
	first, last := s.seed(), s.seed()
	valueOf := func(worker, round int) string { return fmt.Sprintf("xatest-%d-%d", worker, round) }
	var own [maxBranches]string
	for i := range own {
		own[i] = s.seed()
	}
	parallel(maxBranches, func(worker int) {
		for round := range rounds {
			opts := xa.Options{Started: time.Now()}
			eventually(func() error {
				err := s.begin(opts).runRound(round, valueOf(worker, round), first, own[worker], last)
				if err != nil {
					lostFairly(err)
					return fmt.Errorf("a branch still loses to others: %w", err)
				}
				return nil
			})
		}
	})
	winner, known := s.h.Committed(s.t, first), false
	for worker, key := range own {
		s.stored("after concurrent commits", valueOf(worker, rounds-1), key)
		known = known || winner == valueOf(worker, rounds-1)
	}
	if !known {
		failf("key %.6s has the committed value %q, which is no worker's last", first, winner)
	}
	s.stored("after concurrent commits that each wrote two keys alike", winner, last)
}

func (b *branch) runRound(round int, value string, keys ...string) error {
	if round%3 == 2 {
		_, err := b.tryOnePhase(value, keys...)
		return err
	}
	if err := b.tryPrepare(value, keys...); err != nil {
		return err
	}
	b.s.listed(b)
	b.finish(decisions[round%3])
	return nil
}

func concurrentRepeat(s *suite) {
	key := s.seed()
	b := s.writer(newValue, key).prepare()
	parallel(maxBranches, func(int) {
		_, err := b.insist(commit, b.receipt)
		if err != nil && !errors.Is(err, xa.ErrNotFound) {
			failf("one of several calls of Resource.Commit gave %q; want nil or xa.ErrNotFound", err)
		}
		s.unlisted(b, "said to be committed or gone")
	})
	s.stored("after several calls of Resource.Commit", newValue, key)
}

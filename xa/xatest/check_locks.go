package xatest

import (
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// lockChecks cover what one branch may do to another.
var lockChecks = []check{
	{"PreparedLocks", "", "A prepared branch keeps writers off its keys, whatever their age, until it is finished.", preparedLocks},
	{"DirtyRead", "", "From read committed up, no branch reads another's uncommitted or prepared write.", dirtyRead},
	{"RepeatableRead", "", "From repeatable read up, a branch that read two values of one key does not commit.", repeatableRead},
	{"LostUpdate", "", "Of two serializable branches that read and then write one key, at most one commits.", lostUpdate},
	{"ReadLocks", "ReadLocks", "A read-only vote says that what was read is still valid, and keeps it so until the release.", readLocks},
}

func preparedLocks(s *suite) {
	key := s.seed()
	b := s.writer(newValue, key).prepare()
	inFlight := false
	for _, older := range []bool{true, false} {
		s.rival("", older).lockedOut(key, "a prepared branch")
		unknown, err := s.rival("", older).tryOnePhase(rivalValue, key)
		if err == nil {
			failf("a one-phase commit wrote key %.6s, which a prepared branch should have locked", key)
		}
		lostFairly(err)
		inFlight = inFlight || unknown
	}
	s.stored("while the branch is prepared", oldValue, key)
	s.listed(b)
	b.finish(commit)
	if !inFlight {
		s.stored("after Resource.Commit", newValue, key)
	}
	s.free("after Resource.Commit", key)
}

func dirtyRead(s *suite) {
	key := s.seed()
	b := s.writer(newValue, key)
	look := func(level xa.Isolation, state string) {
		// Younger, so that it does not abort the writer where the older wins.
		reader := s.rival(level, false)
		got, err := reader.tryRead(key)
		if err != nil {
			lostFairly(err)
		} else if !strings.Contains(got, oldValue) {
			failf("at %s, %s read %s while the writer was %s; want %q, a wait or a retryable error", level, reader, got, state, oldValue)
		}
		reader.abandon()
	}
	look(xa.ReadCommitted, "active")
	b.prepare()
	look(xa.ReadCommitted, "prepared")
	look(xa.Serializable, "prepared")
	b.finish(rollback)
}

// overtake reads the key and commits rivalValue there, unless a lock is in the way.
func (s *suite) overtake(key string) bool {
	b := s.rival(xa.Serializable, false)
	_, err := b.tryRead(key)
	if err != nil {
		b.abandon()
	} else {
		err = b.tryPrepare(rivalValue, key)
	}
	if err != nil {
		lostFairly(err)
		return false
	}
	b.limit = nil
	b.finish(commit)
	return true
}

func repeatableRead(s *suite) {
	for _, level := range []xa.Isolation{xa.RepeatableRead, xa.Serializable} {
		key := s.seed()
		b := s.begin(xa.Options{Isolation: level}).read(key, oldValue)
		if s.overtake(key) {
			got, err := b.tryRead(key)
			if err == nil && !strings.Contains(got, oldValue) {
				if err = b.tryVote(xa.VoteReadOnly); err == nil {
					failf("at %s, %s read %q and then %s, and voted read-only", level, b, oldValue, got)
				}
			}
			if err != nil {
				lostFairly(err)
			}
		}
		b.abandon()
	}
}

func lostUpdate(s *suite) {
	for _, write := range writePaths {
		key := s.seed()
		b := s.begin(xa.Options{Isolation: xa.Serializable}).read(key, oldValue)
		if !s.overtake(key) {
			b.abandon()
			continue
		}
		err := write(b, key)
		if err == nil {
			failf("%s overwrote key %.6s, which had changed since it read it, and was not refused", b, key)
		}
		lostFairly(err)
		s.stored("after the slower of two updates was refused", rivalValue, key)
	}
}

func readLocks(s *suite) {
	serializable := xa.Options{Isolation: xa.Serializable}
	key := s.seed()
	b := s.begin(serializable).read(key, oldValue)
	if s.overtake(key) {
		err := b.tryVote(xa.VoteReadOnly)
		if err == nil {
			failf("%s voted read-only, though key %.6s had changed since it read it", b, key)
		}
		lostFairly(err)
	}
	b.abandon()

	key = s.seed()
	b = s.begin(serializable).read(key, oldValue).voteReadOnly()
	s.locked(key, "a branch that voted read-only")
	b.commit()
	s.free("after its reader was released", key)

	key = s.seed()
	b = s.begin(serializable).read(key, oldValue).write(newValue, newName()).prepare()
	s.locked(key, "a prepared branch that read it")
	b.finish(commit)
	s.free("after its reader committed", key)
}

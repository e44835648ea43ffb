package xatest

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// branchChecks cover the five paths, and what a Branch does up to its vote.
var branchChecks = []check{
	{"OnePhase", "", "Branch.Commit applies all of a branch's writes, and none shows before.", onePhase},
	{"Abort", "", "Branch.Rollback undoes a branch's writes and frees its locks.", abort},
	{"TwoPhaseCommit", "", "Resource.Commit applies all of a prepared branch's writes, and none shows before.", twoPhase(commit)},
	{"TwoPhaseRollback", "", "Resource.Rollback undoes a prepared branch's writes and frees its locks.", twoPhase(rollback)},
	{"VoteNo", "VoteNo", "Prepare checks everything that could make a commit fail, and a refused branch leaves nothing.", voteNo},
	{"VoteReadOnly", "", "A branch that changed nothing votes read-only, and Branch.Commit or Branch.Rollback releases it.", voteReadOnly},
	{"OwnWrites", "", "A branch's operations run in order, and a read never misses the branch's own write.", ownWrites},
	{"Wrote", "", "Wrote reports whether the branch is known to have changed anything.", wrote},
	{"ReadOnlyMode", "", "Options.ReadOnly makes the resource refuse writes, in that branch alone.", readOnlyMode},
	{"IsolationLevels", "", "Every isolation level is accepted; a resource may give a stronger one.", isolationLevels},
	{"Malformed", "", "A malformed operation gives an *xa.Error with the code xa.Invalid.", malformed},
}

func onePhase(s *suite) {
	replaced, added := s.seed(), newName()
	b := s.writer(newValue, replaced, added)
	s.stored("before the commit", oldValue, replaced)
	s.stored("before the commit", "", added)
	b.commit()
	s.stored("after Branch.Commit", newValue, replaced, added)
	s.free("after Branch.Commit", replaced)
}

func abort(s *suite) {
	s.begin(xa.Options{}).rollback()
	replaced, added := s.seed(), newName()
	s.writer(newValue, replaced, added).rollback()
	// The next branch is likely to get the same connection.
	s.writer(laterValue, newName()).commit()
	s.stored("after Branch.Rollback", oldValue, replaced)
	s.stored("after Branch.Rollback", "", added)
	s.free("after Branch.Rollback", replaced)
}

func twoPhase(d decision) func(*suite) {
	return func(s *suite) {
		first, second := s.seed(), s.seed()
		b := s.writer(newValue, first, second).prepare()
		s.stored("while the branch is prepared", oldValue, first, second)
		b.finish(d)
		s.stored("after "+d.String(), d.leaves(), first, second)
		s.free("after "+d.String(), first)
	}
}

// doomed returns an active branch that cannot commit.
func (s *suite) doomed(key string) *branch {
	b := s.writer(newValue, key)
	_, err := b.tryExec("Harness.VoteNo", addressed(s.h.VoteNo(key)))
	must("the operation from Harness.VoteNo, which Exec must accept,", err)
	return b
}

func voteNo(s *suite) {
	key := s.seed()
	b := s.doomed(key)
	if b.tryVote(xa.VoteYes) == nil {
		failf("%s cannot commit, and voted yes", b)
	}
	b.abandon()
	s.stored("after VoteNo", oldValue, key)
	s.free("after VoteNo and Branch.Rollback", key)

	if b = s.doomed(key); b.tryCommit() == nil {
		failf("%s cannot commit, and Branch.Commit returned nil", b)
	}
	s.stored("after a refused Branch.Commit", laterValue, key)
	s.free("after a refused Branch.Commit", key)
}

func voteReadOnly(s *suite) {
	for _, release := range []func(*branch){(*branch).commit, (*branch).rollback} {
		key := s.seed()
		b := s.begin(xa.Options{Isolation: xa.Serializable}).read(key, oldValue).voteReadOnly()
		release(b)
		s.unlisted(b, "released")
		s.free("after its reader was released", key)
	}
	key := s.seed()
	s.begin(xa.Options{Isolation: xa.Serializable}).read(key, oldValue).commit()
	s.free("after its reader committed without a vote", key)
}

func ownWrites(s *suite) {
	key := s.seed()
	s.writer(rivalValue, key).write(newValue, key).commit()
	s.stored("after two writes in one branch", newValue, key)

	b := s.writer(laterValue, key)
	got, err := b.tryRead(key)
	// A store that defers writes may refuse to read them.
	if _, refused := errors.AsType[*xa.Error](err); !refused && (err != nil || !strings.Contains(got, laterValue)) {
		failf("%s wrote %q, and then read %s with the error %v; want that value or an *xa.Error", b, laterValue, got, err)
	}
	b.rollback()
}

func wrote(s *suite) {
	key := s.seed()
	b := s.begin(xa.Options{})
	expect := func(want bool, when string) {
		if b.handle.Wrote() != want {
			failf("Wrote is %t %s", !want, when)
		}
	}
	expect(false, "before any operation")
	b.read(key, oldValue)
	expect(false, "after only a read")
	b.write(newValue, newName())
	expect(true, "after a write")
	b.read(key, oldValue)
	expect(true, "after a write and a read")
	b.prepare().finish(rollback)
}

func readOnlyMode(s *suite) {
	key, readOnly := s.seed(), xa.Options{ReadOnly: true}
	s.begin(readOnly).read(key, oldValue).voteReadOnly().commit()

	for _, write := range writePaths {
		err := write(s.begin(readOnly), key)
		e, classified := errors.AsType[*xa.Error](err)
		switch {
		case err == nil:
			failf("a read-only branch wrote, and was refused neither at Exec nor at its end")
		case classified && e.Retryable:
			failf("a write in a read-only branch gave %q as Retryable, though no retry can succeed", err)
		}
	}
	s.stored("after writes in read-only branches", oldValue, key)
	s.free("after read-only branches", key)
}

func isolationLevels(s *suite) {
	for _, level := range []xa.Isolation{xa.ReadUncommitted, xa.ReadCommitted, xa.RepeatableRead, xa.Serializable} {
		key := s.seed()
		b := s.name(newXID())
		must("Begin at "+string(level), b.tryBegin(xa.Options{Isolation: level}))
		b.read(key, oldValue).write(newValue, key).prepare().finish(commit)
		s.stored("after a commit at "+string(level), newValue, key)
	}
}

func malformed(s *suite) {
	key := s.seed()
	for _, op := range []string{`{}`, `[]`, `null`, `"text"`, `{"resource":"xatest"}`, `{"resource":"xatest","nonsense":1}`} {
		b := s.writer(newValue, key)
		_, err := b.tryExec(op, json.RawMessage(op))
		if e, ok := errors.AsType[*xa.Error](err); !ok || e.Code != xa.Invalid || e.Retryable || e.Message == "" {
			failf("the operation %s gave %#v; want xa.Invalid with a message, and not Retryable", op, err)
		}
		b.rollback()
	}
	s.stored("after a failed operation and Branch.Rollback", oldValue, key)
}

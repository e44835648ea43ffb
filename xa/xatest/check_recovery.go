package xatest

import (
	"fmt"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// recoveryChecks cover Recover, and what a prepared branch outlasts.
var recoveryChecks = []check{
	{"Recover", "", "Recover lists the prepared branches, and none that is active or finished.", recoverLists},
	{"Reopen", "", "A prepared branch outlives its resource with its locks, and another resource can finish it.", reopen},
	{"EmptyReceipt", "", "Resource.Rollback needs no receipt for a branch that is known only from Recover.", emptyReceipt},
	{"Deadline", "", "Options.Deadline never applies to a prepared branch.", deadline},
	{"OrphanedReader", "", "Read locks that outlive their branch are listed with Held.ReadOnly, and Resource.Rollback frees them.", orphanedReader},
	{"Foreign", "PrepareForeign", "Recover leaves out transactions that are not tmd's.", foreign},
	{"Crash", "Crash", "A yes vote and a commit survive a crash of the store, and lost work never commits.", crash},
}

func recoverLists(s *suite) {
	first, second := s.writer(newValue, newName()), s.writer(newValue, newName())
	s.unlisted(first, "active")
	s.listed(first.prepare())
	s.unlisted(second, "active")
	s.listed(first, second.prepare())
	first.finish(commit)
	s.unlisted(first, "committed")
	s.listed(second)
	second.finish(rollback)
	s.unlisted(second, "rolled back")
	s.reopen()
	s.unlisted(first, "committed")
	s.unlisted(second, "rolled back")
}

func reopen(s *suite) {
	kept, dropped := s.seed(), s.seed()
	a, b := s.writer(newValue, kept).prepare(), s.writer(newValue, dropped).prepare()
	s.reopen()
	s.locked(kept, "a branch prepared before the reopening") // before Recover, which must not be what restores locks
	s.listed(a, b)
	s.stored("while the branch is prepared", oldValue, kept)
	b.finish(rollback)
	s.reopen()
	a.finish(commit)
	s.stored("after Resource.Commit", newValue, kept)
	s.stored("after Resource.Rollback", oldValue, dropped)
	s.free("after Resource.Commit", kept)
	s.free("after Resource.Rollback", dropped)
}

func emptyReceipt(s *suite) {
	for _, reopen := range []bool{false, true} {
		kept, dropped := s.seed(), s.seed()
		a, b := s.writer(newValue, kept).prepare(), s.writer(newValue, dropped).prepare()
		if reopen {
			s.reopen()
		}
		a.receipt, b.receipt = xa.Receipt{}, xa.Receipt{}
		a.finish(commit)
		b.finish(rollback)
		s.unlisted(a, "committed")
		s.unlisted(b, "rolled back")
		s.stored("after Resource.Commit", newValue, kept)
		s.stored("after Resource.Rollback", oldValue, dropped)
	}
}

func deadline(s *suite) {
	// A slow machine may need longer to get as far as the vote.
	for allowed := 2 * moment; ; allowed *= 2 {
		key, end := newName(), time.Now().Add(allowed)
		b := s.name(newXID())
		err := b.tryBegin(xa.Options{Deadline: end})
		if err == nil {
			err = b.tryPrepare(newValue, key)
		}
		if err != nil && allowed < patience {
			continue
		}
		must(fmt.Sprintf("a branch with a deadline %s away", allowed), err)
		time.Sleep(time.Until(end) + moment)
		s.locked(key, "a prepared branch past its deadline")
		s.listed(b)
		b.finish(commit)
		s.stored("after a commit past the deadline", newValue, key)
		return
	}
}

func orphanedReader(s *suite) {
	key := s.seed()
	b := s.begin(xa.Options{Isolation: xa.Serializable}).read(key, oldValue).voteReadOnly()
	marked := func() bool {
		h, ok := s.held()[b.xid]
		if ok && !h.ReadOnly {
			failf("%s voted read-only, and Recover lists it without Held.ReadOnly", b)
		}
		return ok
	}
	marked()
	// A release that cannot reach the store leaves what a dead process would.
	b.limit = ended
	_ = b.tryRollback()
	b.limit = nil
	s.reopen()
	if marked() {
		b.answers(rollback, xa.Receipt{}, "Recover lists as ReadOnly", nil, xa.ErrNotFound)
		s.unlisted(b, "rolled back")
	}
	s.free("after its reader was lost", key)
}

func foreign(s *suite) {
	b := s.writer(newValue, newName()).prepare()
	before := s.held()
	s.note("Harness.PrepareForeign")
	s.h.PrepareForeign(s.t)
	for xid := range s.held() {
		if _, ok := before[xid]; !ok {
			failf("Recover lists someone else's transaction as %s", xid)
		}
	}
	s.listed(b)
	b.finish(rollback)
}

// crash comes straight after each step that must be durable, since the next
// step's sync could cover for it.
func crash(s *suite) {
	kept, dropped, before, after := s.seed(), s.seed(), newName(), newName()
	active := s.writer(newValue, before)
	b := s.writer(newValue, dropped).prepare()
	a := s.writer(newValue, kept).prepare()
	var survived bool // as it may where writes wait in the adapter
	s.crash(func() { survived = active.tryPrepare(newValue, after) == nil })

	s.listed(a, b)
	s.stored("while the branch is prepared", oldValue, kept)
	s.locked(kept, "a branch prepared before the crash")
	if survived {
		active.finish(commit)
		s.stored("after a branch that was active at the crash committed", newValue, before, after)
	} else {
		s.stored("after a branch was lost in the crash", "", before, after)
	}
	s.free("after the crash", before)
	b.finish(rollback)
	s.stored("after Resource.Rollback", oldValue, dropped)
	a.finish(commit)
	b.mayStray() // a rollback that is lost is repeated by the scan
	s.crash(func() {})
	s.stored("after Resource.Commit and a crash", newValue, kept)
	s.unlisted(a, "committed")
	a.answers(commit, a.receipt, "committed before the crash", nil, xa.ErrNotFound)

	s.writer(laterValue, kept).commit()
	s.crash(func() {})
	s.stored("after Branch.Commit and a crash", laterValue, kept)
}

// crash crashes the store, runs meanwhile on the old resource, and opens a new one.
func (s *suite) crash(meanwhile func()) {
	s.note("Harness.Crash")
	s.h.Crash(s.t)
	meanwhile()
	_ = s.tryClose()
	s.open()
}

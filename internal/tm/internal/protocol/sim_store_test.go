package protocol

import (
	"errors"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// simStore is a resource manager that fails in all the ways that the contract allows.
type simStore struct {
	*sim
	// evidence says that it can tell how a branch ended, given its receipt.
	evidence bool
	// keepsReadLocks says that a read-only vote's locks outlive the connection.
	keepsReadLocks bool
	branches       []*simBranch
}

type simBranch struct {
	xid   xa.XID
	txn   *simTxn
	wrote bool
	step  Step // Working, Ready, Reading or Ended
	// committed is how it ended; exposed says that its node crashed.
	committed, exposed bool
}

var errStoreDown = xa.Errorf(xa.Unavailable, "the store is down")

func (s *simStore) branch(xid xa.XID) *simBranch {
	return s.branches[slices.IndexFunc(s.branches, func(b *simBranch) bool { return b.xid == xid })]
}

func (s *simStore) end(b *simBranch, commit bool) {
	if b.step == Ended {
		return
	}
	owner, _ := txid.Owner(b.xid.Branch)
	// A successor frees read locks as a crash would.
	fenced := slices.ContainsFunc(s.zombies, func(z *simNode) bool { return z.state.Origin() == owner })
	if b.step == Reading && !b.exposed && !fenced {
		b.txn.unlocked = true
	}
	b.step, b.committed = Ended, commit
	if b.wrote && !b.txn.meddled[b.xid.Branch] {
		b.txn.saw(map[bool]Outcome{true: Committed, false: Aborted}[commit], "a store")
	}
}

// disconnect rolls back what a crashed node had not prepared, now or a little
// later: a prepare that is on its way may still land.
func (s *simStore) disconnect(node txid.Origin) {
	for _, b := range s.branches {
		if owner, _ := txid.Owner(b.xid.Branch); owner == node {
			b.exposed = true
			s.after(s.latency(), func() {
				if b.step == Working || (b.step == Reading && !s.keepsReadLocks) {
					s.end(b, false)
				}
			})
		}
	}
}

// lock is a moment at which a branch may take locks or validate.
func (s *simStore) lock(b *simBranch) (ok bool) {
	b.txn.lockedLate = b.txn.lockedLate || b.txn.unlocked
	if b.step == Working && s.faulty(s.storeFault/3) {
		s.end(b, false)
	}
	return b.step == Working
}

func (s *simStore) prepare(xid xa.XID) (xa.Vote, xa.Receipt, error) {
	b := s.branch(xid)
	switch {
	case !s.lock(b):
		return xa.VoteNo, xa.Receipt{}, nil
	case !b.wrote:
		b.step = Reading
		return xa.VoteReadOnly, xa.Receipt{}, nil
	}
	b.step = Ready
	if s.faulty(s.meddle) {
		s.after(s.upTo(20*time.Millisecond), func() {
			if b.step == Ready {
				b.txn.meddled[xid.Branch] = true
				s.end(b, s.rng.IntN(4) == 0)
			}
		})
	}
	if s.faulty(s.storeFault / 3) {
		return xa.VoteNo, xa.Receipt{}, errStoreDown
	}
	return xa.VoteYes, xa.Receipt{Evidence: "number"}, nil
}

func (s *simStore) commitOnePhase(xid xa.XID) error {
	s.seen["one phase"]++
	b := s.branch(xid)
	if !s.lock(b) {
		return errStoreDown
	}
	if s.faulty(s.storeFault) {
		s.end(b, s.rng.IntN(2) == 0)
		return errors.New("the reply was lost")
	}
	s.end(b, true)
	return nil
}

func (s *simStore) release(xid xa.XID, commit bool) {
	b := s.branch(xid)
	switch {
	case b.step == Ready: // its yes vote was lost, and only a scan will find it
	case b.step == Reading && s.keepsReadLocks && s.faulty(s.storeFault):
	case commit:
		s.seen["released"]++
		s.end(b, true)
	default:
		s.end(b, false)
	}
}

func (s *simStore) finish(xid xa.XID, receipt xa.Receipt, commit bool) error {
	b := s.branch(xid)
	if s.faulty(s.storeFault) {
		return errStoreDown
	}
	was := b.step
	s.end(b, commit)
	switch {
	case s.faulty(s.storeFault):
		return errStoreDown
	case was != Ended:
		return nil
	case !s.evidence || receipt.Evidence == "":
		return xa.ErrNotFound
	case b.committed == commit:
		return nil
	case commit:
		return xa.ErrHeuristicRollback
	}
	return xa.ErrHeuristicCommit
}

func (s *simStore) list() (held []xa.Held) {
	for _, b := range s.branches {
		if b.step == Ready || (b.step == Reading && s.keepsReadLocks) {
			held = append(held, xa.Held{XID: b.xid, ReadOnly: b.step == Reading})
		}
	}
	return held
}

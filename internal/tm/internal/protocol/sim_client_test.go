package protocol

import (
	"fmt"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// simTxn is all that anyone has seen of a transaction.
type simTxn struct {
	*sim
	id       string
	home     *simNode
	key      record.Digest
	deadline time.Duration
	outcome  Outcome
	witness  string
	touched  map[*simNode]bool
	// meddled has the branches that were finished by hand.
	meddled map[string]bool
	// orphaned says that a node lost its disk, after which only an operator can finish it.
	orphaned bool
	// unlocked says that a read lock was let go, and lockedLate that a lock was taken after that.
	unlocked, lockedLate bool
}

func (s *sim) txn(id string) *simTxn {
	t := s.txns[id]
	if t == nil {
		t = &simTxn{sim: s, id: id, touched: map[*simNode]bool{}, meddled: map[string]bool{}}
		s.txns[id], s.order = t, append(s.order, t)
	}
	return t
}

// saw is the safety check: whoever sees an outcome sees the same one.
func (t *simTxn) saw(outcome Outcome, witness string) {
	switch {
	case outcome == Committed && t.lockedLate:
		t.failf("%s committed, though it took a lock after it had let one go", t.id)
	case outcome != Committed && outcome != Aborted:
	case t.outcome == Undecided:
		t.outcome, t.witness = outcome, witness
		t.seen[outcomeNames[outcome]]++
	case t.outcome != outcome:
		t.failf("two outcomes for %s: %s saw it %s, %s saw it %s", t.id, t.witness, outcomeNames[t.outcome], witness, outcomeNames[outcome])
	}
}

func (s *sim) anyNode() *simNode { return s.nodes[s.rng.IntN(len(s.nodes))] }

// anySidecar may be a node that has been taken over, and does not know.
func (s *sim) anySidecar() *simNode {
	n := s.anyNode()
	for _, z := range s.zombies {
		if z.name == n.name && z.node != nil && (n.standIn || s.rng.IntN(2) == 0) {
			return z
		}
	}
	return n
}

// client runs one transaction as a careless application would: it ignores
// errors, does not always wait for its operations, and may vanish.
func (s *sim) client() {
	home := s.anySidecar()
	if home.standIn {
		return
	}
	var t *simTxn
	home.deliver(home.node, func() {
		var key record.Digest
		if s.rng.IntN(5) == 0 {
			key = record.Digest{1, byte(len(s.order))}
		}
		p := home.node.Start(s.clock(), Terms{}, key, key, false)
		t = s.txn(p.ID)
		t.touched[home], t.home, t.key = true, home, key
		t.deadline = s.now + time.Second + s.upTo(4*time.Second)
		home.later(t.deadline-s.now, func() { home.node.Expire(p) })
	})
	if t == nil {
		return
	}

	var at time.Duration
	writes := 1 + s.rng.IntN(4)
	for range 1 + s.rng.IntN(4) {
		n := home
		if s.rng.IntN(3) > 0 {
			n = s.anySidecar()
		}
		write := s.rng.IntN(4) < writes
		s.after(at, func() { n.deliver(n.node, func() { n.operate(t, write) }) })
		at += s.upTo(80 * time.Millisecond)
	}
	if s.rng.IntN(10) > 0 {
		s.after(at+s.latency(), func() { home.withTxn(t, home.node.Commit) })
	}
	if n := s.anyNode(); s.rng.IntN(6) == 0 {
		s.after(s.upTo(at+100*time.Millisecond), func() {
			n.withTxn(t, func(p *Txn) { n.node.Abort(p, unavailable("on request")) })
		})
	}
	if n := s.anyNode(); s.rng.IntN(25) == 0 {
		s.after(s.upTo(at+100*time.Millisecond), func() { n.deliver(n.node, func() { n.node.Drain(unavailable("shutting down")) }) })
	}
	for range 4 {
		n := s.anyNode()
		s.after(s.upTo(4*time.Second), func() {
			n.deliver(n.node, func() { t.saw(n.node.Outcome(t.id), "a caller at "+n.name) })
		})
	}
}

func (n *simNode) withTxn(t *simTxn, event func(*Txn)) {
	n.deliver(n.node, func() {
		if p := n.node.Txn(t.id); p != nil {
			event(p)
		}
	})
}

// operate runs one operation at a node, and joins first if need be.
func (n *simNode) operate(t *simTxn, write bool) {
	p := n.node.Txn(t.id)
	if name, _ := txid.Parse(t.id); p == nil && name.Issuer.Node != n.state.Origin().Node && n.node.Outcome(t.id) == Unknown && !n.standIn {
		p = n.node.Join(t.id, name)
	}
	switch {
	case p == nil:
	case p.State == Joining:
		n.waiting[p] = append(n.waiting[p], func() { n.work(t, p, write) })
	default:
		n.work(t, p, write)
	}
}

func (n *simNode) work(t *simTxn, p *Txn, write bool) {
	if !n.node.BeginWork(p) {
		return
	}
	i := n.rng.IntN(len(n.stores))
	store, resource := n.stores[i], fmt.Sprint(i)
	at := slices.IndexFunc(p.Branches, func(b *Branch) bool { return b.Resource == resource })
	if at < 0 {
		at = len(p.Branches)
		store.branches = append(store.branches, &simBranch{xid: n.node.Enlist(p, resource).XID, txn: t})
	}
	b := p.Branches[at]
	n.later(n.latency(), func() {
		if held := store.branch(b.XID); !p.Open() || !store.lock(held) {
			n.node.Abort(p, Cause{Code: xa.OpFailed})
		} else if held.wrote = held.wrote || write; write != (n.rng.IntN(8) == 0) {
			n.node.Wrote(p, b) // the hint is sometimes wrong
		}
		if held := store.branch(b.XID); held.wrote && n.rng.IntN(4) == 0 {
			n.node.PrepareEarly(p, b, false)
		}
		if n.rng.IntN(6) == 0 {
			n.node.Volunteer(p)
			n.after(0, func() { t.home.withTxn(t, func(p *Txn) { t.home.node.Asked(p, n.name) }) })
		}
		n.node.EndWork(p)
	})
}

// unfinished is the progress check: it names something that is left, or returns "".
func (s *sim) unfinished() string {
	for _, n := range s.nodes {
		if n.node == nil || n.standIn {
			return "node " + n.name + " is down"
		}
		for _, t := range s.order {
			if p := n.node.Txn(t.id); p != nil && (!t.orphaned || (p.State != Prepared && p.State != Committing)) {
				return fmt.Sprintf("%s is in state %d on node %s", t.id, p.State, n.name)
			}
		}
		for _, r := range n.state.Unfinished() {
			if !s.txns[r.Txn].orphaned {
				return r.Txn + " has no end record on node " + n.name
			}
		}
	}
	for _, store := range s.stores {
		for _, b := range store.branches {
			if b.step != Ended && !b.txn.orphaned {
				return b.xid.String() + " is still in its store"
			}
		}
	}
	return ""
}

// checkEnd checks what must hold once everything has finished.
func (s *sim) checkEnd() {
	for _, t := range s.order {
		for _, n := range s.nodes {
			t.saw(n.node.Outcome(t.id), "a caller at "+n.name)
		}
		if t.key != (record.Digest{}) && !t.orphaned {
			home := s.nodes[t.home.name[0]-'a']
			if id, _, _ := home.state.Key(t.key, s.clock()); (id == t.id) != (t.outcome == Committed) {
				s.failf("%s is %s, and its key belongs to %q", t.id, outcomeNames[t.outcome], id)
			}
		}
	}
	for _, store := range s.stores {
		for _, b := range store.branches {
			if !store.evidence || !b.wrote || b.committed || b.txn.outcome != Committed || b.txn.orphaned {
				continue
			}
			// It was rolled back by hand: its owner and the coordinator must say so.
			name, _ := txid.Parse(b.txn.id)
			owner, _ := txid.Owner(b.xid.Branch)
			for _, n := range s.nodes {
				report, _ := n.state.Report(b.txn.id)
				reported := slices.ContainsFunc(report.Damage, func(d record.Damage) bool { return d.Qualifier == b.xid.Branch })
				if !reported && (n.state.Knows(owner) || n.state.Knows(name.Issuer)) {
					s.failf("node %s has no report of the damage to %s", n.name, b.xid)
				}
			}
		}
	}
}

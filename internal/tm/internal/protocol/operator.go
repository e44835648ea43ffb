package protocol

import (
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

// Verdict is Outcome for one who holds a prepared writer of the transaction.
// That rules out a one-phase commit, so the lack of a record can prove an abort.
func (n *Node) Verdict(id string) Outcome {
	if n.committed(id) {
		return Committed
	}
	outcome := n.Outcome(id)
	name, err := txid.Parse(id)
	if t := n.txns[id]; outcome == Unknown && err == nil && (t == nil || t.Role == Sweeper) && n.issued(name) && n.journal.Covers(name) {
		return Aborted
	}
	return outcome
}

// Abandon gives up on the subordinates that have yet to acknowledge a decision,
// and on each branch that fails once more. They are reported as damage, which
// keeps the decision for them.
func (n *Node) Abandon(t *Txn, reason string) {
	if t.State != Committing && t.State != Aborting {
		return
	}
	t.abandoned = "an operator gave up on it: " + reason
	var damage []record.Damage
	for _, p := range t.Peers {
		if p.Step == Finishing {
			p.Step = Damaged
			damage = append(damage, record.Damage{Resource: p.Name + "/*", Qualifier: p.Enlistment, Ended: "unknown", Detail: t.abandoned})
		}
	}
	if len(damage) > 0 {
		n.force(t, record.Record{Kind: record.Heuristic, Label: t.Terms.Label, Committed: true, Damage: damage})
	}
	n.retryFinish(t)
}

// ReleaseReaders frees the read locks of a prepared transaction whose writers an
// operator is finishing. They would otherwise wait for the coordinator.
func (n *Node) ReleaseReaders(t *Txn) {
	for _, b := range t.Branches {
		if t.State == Prepared && b.Step == Reading {
			n.finishBranch(t, b)
		}
	}
}

// Drop stops waiting for the coordinator of a prepared transaction, whose
// branches an operator has finished.
func (n *Node) Drop(t *Txn) {
	if t.State != Prepared {
		return
	}
	for _, b := range t.Branches {
		b.Step = Unverified
	}
	n.finish(t, Aborting, Unknown, &Cause{Code: CodeUnknown, Message: "an operator resolved it, and its coordinator was never heard"})
}

package protocol

import (
	"errors"
	"slices"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/xa"
)

// finish begins phase two. The state is Committing or Aborting.
func (n *Node) finish(t *Txn, state State, outcome Outcome, cause *Cause) {
	n.enter(t, state)
	n.settle(t, outcome, cause)
	for _, p := range t.Peers {
		switch {
		case state == Aborting:
			// Not acknowledged: a peer that misses it will ask.
			p.Step = Ended
			n.tellSubordinate(t.ID, p.Enlistment, Message{Kind: MsgAbort, Cause: cause})
		case p.Step == Reading:
			p.Step = Ended
			n.tellSubordinate(t.ID, p.Enlistment, Message{Kind: MsgRelease})
		default:
			p.Step = Finishing
		}
	}
	n.retryFinish(t)
	n.tryEnd(t)
}

// retryFinish tells the outcome to whoever is owed it and is not being told now.
func (n *Node) retryFinish(t *Txn) {
	if n.tellPeers(t, Finishing, MsgCommit) {
		n.wake(t)
	}
	for _, b := range t.Branches {
		n.finishBranch(t, b)
	}
}

func (n *Node) finishBranch(t *Txn, b *Branch) {
	unprepared, prepared := ActDiscard, ActRollback
	if t.State == Committing {
		unprepared, prepared = ActRelease, ActCommit
	}
	switch b.Step {
	case Working, Reading:
		b.Step = Releasing
		n.emit(Action{Kind: unprepared, Txn: t, Branch: b})
	case Ready, Retrying:
		b.Step = Finishing
		n.emit(Action{Kind: prepared, Txn: t, Branch: b, Again: b.told})
	default:
	}
}

// Released reports that an ActRelease, ActDiscard or ActForget has returned.
// None is retried: what a failure leaves behind, a scan finds.
func (n *Node) Released(t *Txn, b *Branch) {
	if b.Step == Forgetting {
		b.Step = Damaged
	} else {
		b.Step = Ended
	}
	n.tryEnd(t)
}

// Finished reports the result of an ActCommit or ActRollback.
func (n *Node) Finished(t *Txn, b *Branch, err error) {
	told := b.told
	b.told = true
	if err == nil {
		b.Step, b.Detail = Ended, ""
		if t.Role == Sweeper && b.wrote && n.Verdict(t.ID) == Aborted {
			// Until now, the branch might have been one that a one-phase commit was passing through.
			t.Outcome = Aborted
		}
		n.tryEnd(t)
		return
	}
	b.Detail = err.Error()
	ended := HeuristicEnd(err)
	missing := errors.Is(err, xa.ErrNotFound)
	if missing && !told && t.State == Committing {
		// No commit of ours can have reached it, so somebody else ended it.
		ended = "unknown"
	}
	if ended == "" && !missing && t.abandoned != "" {
		ended, b.Detail = "unknown", t.abandoned
	}
	switch {
	case ended != "":
		b.Step = Reporting
		n.force(t, record.Record{
			Kind: record.Heuristic, Label: t.Terms.Label, Committed: t.Outcome == Committed,
			Damage: []record.Damage{{Resource: b.Resource, Qualifier: b.XID.Branch, Ended: ended, Detail: b.Detail}},
		})
	case missing:
		b.Step = Unverified
		n.tryEnd(t)
	default:
		b.Step = Retrying
		if !t.ticking {
			n.wake(t)
		}
	}
}

// HeuristicEnd returns how a branch ended against the decision, or "".
func HeuristicEnd(err error) string {
	switch {
	case errors.Is(err, xa.ErrHeuristicCommit):
		return "committed"
	case errors.Is(err, xa.ErrHeuristicRollback):
		return "rolled_back"
	case errors.Is(err, xa.ErrHeuristicMixed):
		return "mixed"
	case errors.Is(err, xa.ErrHeuristicHazard):
		return "unknown"
	}
	return ""
}

// afterForce goes on with phase two once all its records are durable.
func (n *Node) afterForce(t *Txn) {
	if t.forcing > 0 {
		return
	}
	for _, b := range t.Branches {
		if b.Step == Reporting {
			b.Step = Forgetting
			n.emit(Action{Kind: ActForget, Txn: t, Branch: b})
		}
	}
	n.tryEnd(t)
}

// tryEnd ends the transaction if nothing more is owed.
func (n *Node) tryEnd(t *Txn) {
	if (t.State != Committing && t.State != Aborting) || t.forcing > 0 ||
		slices.ContainsFunc(t.Branches, func(b *Branch) bool { return !b.Step.Over() }) ||
		slices.ContainsFunc(t.Peers, func(p *Peer) bool { return !p.Step.Over() }) {
		return
	}
	committed := t.State == Committing
	if t.Role == Subordinate && t.logged {
		if ack := n.ack(t.ID); committed || len(ack.Damage) > 0 {
			ack.Resources = resourcesAt(t, Unverified)
			n.tellCoordinator(t, ack)
		}
	}
	if t.logged {
		// If a crash loses this record, phase two is repeated, to no effect.
		n.emit(Action{Kind: ActWrite, Txn: t, Record: &record.Record{Kind: record.End, Txn: t.ID, Committed: committed}})
	}
	if t.Outcome != Unknown && (!committed || !t.logged) {
		n.recent.Put(t.ID, t.Outcome)
	}
	if committed {
		for _, s := range n.scans {
			s.committed[t.ID] = true
		}
	}
	n.remove(t)
}

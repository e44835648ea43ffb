package protocol

import (
	"errors"
	"slices"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/xa"
)

// close begins phase one, as soon as no operation is running.
func (n *Node) close(t *Txn) {
	if t.working > 0 {
		t.State = Closing
		return
	}
	n.enter(t, Preparing)
	t.sole = soleWriter(t)
	for _, p := range t.Peers {
		if p.Step != Working {
			continue
		}
		if p.Step = Voting; !p.asked {
			n.tellSubordinate(t.ID, p.Enlistment, Message{Kind: MsgPrepare})
		}
		n.wake(t)
	}
	for _, b := range t.Branches {
		if b != t.sole && b.Step == Working {
			n.prepare(t, b)
		}
	}
	n.countVotes(t)
}

// soleWriter returns the branch that could commit in one phase if all others
// vote read-only, as they seem about to.
func soleWriter(t *Txn) (sole *Branch) {
	if t.Role != Coordinator || t.Name.Recorded || slices.ContainsFunc(t.Peers, func(p *Peer) bool { return p.wrote }) ||
		slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.attached || b.Step != Working }) {
		return nil
	}
	if len(t.Branches) == 1 && len(t.Peers) == 0 {
		return t.Branches[0]
	}
	for _, b := range t.Branches {
		if b.wrote && sole != nil {
			return nil
		}
		if b.wrote {
			sole = b
		}
	}
	return sole
}

func (n *Node) prepare(t *Txn, b *Branch) {
	b.Step = Voting
	n.emit(Action{Kind: ActPrepare, Txn: t, Branch: b})
}

// PrepareEarly asks for the vote of a writer that will get no more operations,
// while other branches still work. With byDriver there is no action: if it
// returns true, the driver calls Prepare, and then Voted.
func (n *Node) PrepareEarly(t *Txn, b *Branch, byDriver bool) bool {
	if !t.Open() || b.Step != Working {
		return false
	}
	if b.Step = Voting; !byDriver {
		n.prepare(t, b)
	}
	return true
}

// Volunteer has a subordinate vote once its running operations are done, since
// the coordinator has said that they are its last.
func (n *Node) Volunteer(t *Txn) {
	if t.Role == Subordinate && t.State == Active {
		n.close(t)
	}
}

// Asked notes that a subordinate will volunteer, so that it is asked only if its vote is late.
func (n *Node) Asked(t *Txn, node string) {
	for _, p := range t.Peers {
		p.asked = p.asked || p.Name == node
	}
}

// Voted reports the result of an ActPrepare.
func (n *Node) Voted(t *Txn, b *Branch, vote xa.Vote, receipt xa.Receipt, err error) {
	switch {
	case err == nil && vote == xa.VoteYes:
		b.Step, b.Receipt = Ready, receipt
	case err == nil && vote == xa.VoteReadOnly:
		b.Step = Reading
	default:
		b.Step = Working
	}
	switch {
	case t.State == Aborting:
		n.finishBranch(t, b)
	case b.Step == Working:
		n.Abort(t, refusal(b, err))
	default:
		n.countVotes(t)
	}
}

// refusal is the cause for a branch that would not prepare or commit.
func refusal(b *Branch, err error) Cause {
	if err == nil {
		return Cause{Code: CodeVoteNo, Message: "the branch voted no", Resource: b.Resource}
	}
	cause := CauseOf(err, b.Resource, CodeVoteNo)
	if cause.Code == xa.OpFailed {
		cause.Code = CodeVoteNo
	}
	return cause
}

// countVotes moves on when no vote is missing.
func (n *Node) countVotes(t *Txn) {
	if t.State != Preparing {
		return // the vote is early, or late
	}
	var missing, yes bool
	for _, b := range t.Branches {
		missing, yes = missing || b.Step == Voting, yes || b.Step == Ready
	}
	for _, p := range t.Peers {
		missing, yes = missing || p.Step == Voting, yes || p.Step == Ready
	}
	switch {
	case t.sole != nil && yes:
		n.prepare(t, t.sole)
		t.sole = nil
	case missing:
	case t.sole != nil:
		// The readers hold their locks until this returns: it may still take some.
		n.enter(t, OnePhase)
		t.sole.Step = Releasing
		n.emit(Action{Kind: ActOnePhase, Txn: t, Branch: t.sole})
	case t.Role == Coordinator:
		n.decide(t, preparedBranches(t))
	default:
		n.promise(t, preparedBranches(t))
	}
}

func preparedBranches(t *Txn) []record.Branch {
	var branches []record.Branch
	for _, b := range t.Branches {
		if b.Step == Ready {
			branches = append(branches, record.Branch{
				Resource: b.Resource, Qualifier: b.XID.Branch, Server: b.Receipt.Server, Evidence: b.Receipt.Evidence,
			})
		}
	}
	return branches
}

// CommittedOnePhase reports the result of an ActOnePhase.
func (n *Node) CommittedOnePhase(t *Txn, b *Branch, err error) {
	b.Step = Ended
	_, refused := errors.AsType[*xa.Error](err)
	switch {
	case err == nil:
		// The unforced end record lets the outcome outlive a restart.
		t.logged = b.wrote
		n.finish(t, Committing, Committed, nil)
	case refused && !errors.Is(err, xa.ErrOutcomeUnknown):
		cause := refusal(b, err)
		n.finish(t, Aborting, Aborted, &cause)
	default:
		b.Step, b.Detail = Unverified, err.Error()
		n.finish(t, Aborting, Unknown, &Cause{Code: CodeUnknown, Message: err.Error(), Resource: b.Resource})
	}
}

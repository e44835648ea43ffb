package protocol

import (
	"slices"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

const (
	// joinTicks is how many timers a join waits for its answer: about 6 seconds.
	joinTicks = 5
	// withdrawTicks is how many timers a withdrawal is repeated: about a minute.
	withdrawTicks = 32
	// holdTicks is how many timers read locks outlast the deadline when the
	// coordinator is silent, which may be in a one-phase commit: about 30 seconds.
	holdTicks = 17
)

// Join asks to become a subordinate in another node's transaction, which is not
// live here. ActJoined or ActEnded follows.
func (n *Node) Join(id string, name txid.ID) *Txn {
	t := n.add(id, name, Subordinate, Joining)
	t.Enlistment = n.qualifier()
	n.tellCoordinator(t, Message{Kind: MsgJoin})
	n.wake(t)
	return t
}

// abandonJoin gives up joining, which refuses an operation. That must abort the
// transaction, but the coordinator may commit before it hears.
func (n *Node) abandonJoin(t *Txn, cause Cause) {
	n.enter(t, Withdrawing)
	n.settle(t, Unknown, &cause)
	n.tickSubordinate(t)
}

// promise votes for all of this node's branches.
func (n *Node) promise(t *Txn, branches []record.Branch) {
	if len(branches) == 0 {
		n.enter(t, Holding)
		n.vote(t)
		n.wake(t)
		return
	}
	// From here on this node may not abort by itself: after a crash it would find
	// this record and vote yes for branches that it had rolled back.
	n.enter(t, Forcing)
	t.logged = true
	n.force(t, record.Record{Kind: record.Prepare, Label: t.Terms.Label, Enlistment: t.Enlistment, Branches: branches})
}

// vote sends this node's vote, if it has one.
func (n *Node) vote(t *Txn) {
	switch t.State {
	case Prepared:
		if t.Undone { // a coordinator that has yet to hear the yes can still abort
			n.tellCoordinator(t, Message{Kind: MsgVoteNo, Cause: new(unavailable("an operator resolved it as aborted on node " + n.journal.Node()))})
			return
		}
		n.tellCoordinator(t, Message{Kind: MsgVoteYes, Resources: resourcesAt(t, Ready)})
	case Holding:
		n.tellCoordinator(t, Message{Kind: MsgVoteReadOnly})
	case Aborting:
		n.tellCoordinator(t, Message{Kind: MsgVoteNo, Cause: t.Cause})
	default:
	}
}

// resourcesAt names the resources of the branches at any of these steps.
func resourcesAt(t *Txn, steps ...Step) []string {
	var names []string
	for _, b := range t.Branches {
		if slices.Contains(steps, b.Step) {
			names = append(names, b.Resource)
		}
	}
	return names
}

func (n *Node) tickSubordinate(t *Txn) {
	switch {
	case t.State == Joining && t.ticks >= joinTicks:
		n.abandonJoin(t, unavailable("the node that started the transaction does not answer"))
	case t.State == Joining:
		n.tellCoordinator(t, Message{Kind: MsgJoin})
		n.wake(t)
	case t.State == Withdrawing && t.ticks >= withdrawTicks:
		n.remove(t)
	case t.State == Withdrawing:
		n.tellCoordinator(t, Message{Kind: MsgWithdraw, Cause: t.Cause})
		n.wake(t)
	case t.State == Holding && t.expired && t.ticks >= holdTicks:
		n.letGo(t)
	case t.Open() || t.State == Holding || t.State == Prepared:
		// Asking before the vote frees locks soon after a coordinator's restart.
		n.tellCoordinator(t, Message{Kind: MsgInquire, Prepared: t.State == Prepared})
		n.wake(t)
	}
}

// letGo ends a read-only part without learning the outcome. Even an abort
// message does not tell it: a coordinator forgets a commit that readers missed.
func (n *Node) letGo(t *Txn) {
	n.finish(t, Aborting, Unknown, &Cause{Code: CodeUnknown, Message: "this node only read, and was not told the outcome"})
}

func (n *Node) receiveAsSubordinate(m *Message, name txid.ID, member txid.Origin) {
	t := n.txns[m.Txn]
	if t == nil || t.Role != Subordinate || t.Enlistment != m.Enlistment {
		n.receiveForgotten(m, name, member)
		return
	}
	switch m.Kind {
	case MsgWelcome:
		if t.State == Joining && m.Terms != nil {
			t.Terms = *m.Terms
			n.enter(t, Active)
			n.emit(Action{Kind: ActJoined, Txn: t})
		}
	case MsgRefuse:
		if t.State == Joining || t.State == Withdrawing {
			var cause *Cause
			if m.Cause != nil {
				cause = m.cause()
			}
			n.settle(t, m.Outcome, cause)
			n.remove(t)
		}
	case MsgPrepare:
		n.askedToPrepare(t)
	case MsgCommit:
		n.toldToCommit(t)
	case MsgRelease:
		if t.State == Holding {
			n.finish(t, Committing, Committed, nil)
		}
	case MsgAbort:
		n.toldToAbort(t, m)
	case MsgNotMyTxn:
		t.Disowned = true
		n.Abort(t, unavailable("node "+m.Node+" has no record of starting the transaction"))
	default:
	}
}

func (n *Node) askedToPrepare(t *Txn) {
	switch t.State {
	case Joining:
		n.abandonJoin(t, unavailable("the transaction was committed while node "+n.journal.Node()+" was joining it"))
	case Active:
		n.close(t)
	default:
		n.vote(t)
	}
}

func (n *Node) toldToCommit(t *Txn) {
	switch t.State {
	case Prepared:
		// The coordinator holds the decision until the acknowledgement, so the
		// branches need not wait for this record.
		n.force(t, record.Record{Kind: record.Commit, Label: t.Terms.Label, Enlistment: t.Enlistment, Branches: preparedBranches(t)})
		n.finish(t, Committing, Committed, nil)
	case Committing:
		// A damaged branch stays pending until the acknowledgement reports it.
		n.tellCoordinator(t, Message{Kind: MsgBusy, Resources: resourcesAt(t, Finishing, Retrying, Reporting, Forgetting, Damaged)})
	default:
	}
}

func (n *Node) toldToAbort(t *Txn, m *Message) {
	switch t.State {
	case Joining, Active, Closing, Preparing:
		n.finish(t, Aborting, Aborted, m.cause())
	case Forcing, Prepared:
		if n.replicated && m.Outcome == Unknown {
			// A successor may have committed and acknowledged it while this node was paused.
			n.finish(t, Aborting, Unknown, &Cause{Code: CodeUnknown, Message: "it is older than the coordinator's outcome window"})
			return
		}
		n.finish(t, Aborting, Aborted, m.cause())
	case Holding:
		n.letGo(t)
	default:
	}
}

// receiveForgotten answers for an enlistment that is not live.
func (n *Node) receiveForgotten(m *Message, name txid.ID, member txid.Origin) {
	var reply Message
	switch {
	case m.Kind == MsgPrepare:
		cause := lostWork(n.journal.Node())
		reply = Message{Kind: MsgVoteNo, Cause: &cause}
	case m.Kind == MsgCommit && n.journal.Knows(member):
		// This journal forced its vote and no longer has it, so it has finished.
		reply = n.ack(m.Txn)
	case m.Kind == MsgCommit:
		// Another journal voted, and its branches may still be prepared.
		reply = Message{Kind: MsgNotMyVote}
		n.emit(Action{Kind: ActStranger, Message: m})
	default:
		return
	}
	n.send(name.Issuer.Node, m.Txn, m.Enlistment, reply)
}

func (n *Node) ack(id string) Message {
	return Message{Kind: MsgAck, Damage: n.journal.EverReported(id).Damage}
}

package protocol

import (
	"fmt"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// maxPeers bounds the subordinates of one transaction.
const maxPeers = 128

// Start begins a transaction that this node coordinates. The key may be zero.
// With a key, or if recorded, it does not commit without a forced record.
func (n *Node) Start(now time.Time, terms Terms, key, request record.Digest, recorded bool) *Txn {
	n.lastStamp = max(n.lastStamp+1, now.UnixMicro())
	name := txid.ID{Issuer: n.self, Stamp: n.lastStamp, Recorded: recorded || n.replicated || key != record.Digest{}}
	t := n.add(name.String(), name, Coordinator, Active)
	t.Terms, t.Key, t.Request = terms, key, request
	return t
}

// Commit asks for the outcome of a transaction that this node coordinates. It
// does nothing the second time.
func (n *Node) Commit(t *Txn) {
	if t.Role == Coordinator && t.State == Active {
		n.close(t)
	}
}

// decide commits, once every vote is in and none was no.
func (n *Node) decide(t *Txn, branches []record.Branch) {
	var peers []record.Subordinate
	for _, p := range t.Peers {
		if p.Step == Ready {
			peers = append(peers, record.Subordinate{Name: p.Name, Enlistment: p.Enlistment, Resources: p.Resources})
		}
	}
	if len(branches)+len(peers) == 0 && !t.Name.Recorded {
		n.finish(t, Committing, Committed, nil)
		return
	}
	// A crash from here on leaves the outcome to whether this record is durable.
	n.enter(t, Forcing)
	t.logged = true
	n.force(t, record.Record{
		Kind: record.Commit, Label: t.Terms.Label, Branches: branches, Subordinates: peers, Key: t.Key, Request: t.Request,
	})
}

// askSubordinates asks for the votes that are missing.
func (n *Node) askSubordinates(t *Txn) {
	if n.tellPeers(t, Voting, MsgPrepare) {
		n.wake(t)
	}
}

// tellPeers sends a message to the peers at one step, and reports whether there were any.
func (n *Node) tellPeers(t *Txn, step Step, kind MessageKind) (told bool) {
	for _, p := range t.Peers {
		if p.Step == step {
			n.tellSubordinate(t.ID, p.Enlistment, Message{Kind: kind})
			told = true
		}
	}
	return told
}

func (n *Node) receiveAsCoordinator(m *Message, name txid.ID) {
	t := n.txns[m.Txn]
	if t != nil && t.Role != Coordinator {
		t = nil
	}
	switch {
	case m.Kind == MsgJoin:
		n.admit(t, m)
	case m.Kind == MsgWithdraw:
		if t != nil {
			n.Abort(t, *m.cause())
		}
		n.refuse(t, m)
	case m.Kind == MsgInquire:
		n.answer(t, m, name)
	case m.Kind == MsgAck && n.issued(name):
		n.acknowledged(t, m)
	case t != nil:
		n.hear(t, m)
	}
}

// hear handles what a subordinate says of a live transaction.
func (n *Node) hear(t *Txn, m *Message) {
	p := t.peer(m.Enlistment)
	if p == nil {
		return
	}
	voting := (t.State == Preparing && p.Step == Voting) || (t.Open() && p.Step == Working)
	switch {
	case m.Kind == MsgVoteNo:
		n.Abort(t, *m.cause())
	case m.Kind == MsgWrote:
		p.wrote = true
	case m.Kind == MsgVoteYes && voting:
		p.Step, p.Resources, p.Pending = Ready, m.Resources, m.Resources
		n.countVotes(t)
	case m.Kind == MsgVoteReadOnly && voting:
		p.Step = Reading
		n.countVotes(t)
	case m.Kind == MsgBusy && p.Step == Finishing:
		p.Pending, p.Disowned = m.Resources, false
	case m.Kind == MsgNotMyVote && p.Step == Finishing:
		p.Disowned = true
	}
}

// admit makes the sender a subordinate, if it is not too late.
func (n *Node) admit(t *Txn, m *Message) {
	if t != nil && t.Open() && t.peer(m.Enlistment) == nil {
		switch {
		case slices.ContainsFunc(t.Peers, func(p *Peer) bool { return p.Name == m.Node }):
			n.Abort(t, lostWork(m.Node))
		case len(t.Peers) == maxPeers:
			n.Abort(t, Cause{Code: xa.Limit, Message: fmt.Sprintf("at most %d other nodes can join a transaction", maxPeers)})
		default:
			t.Peers = append(t.Peers, &Peer{Name: m.Node, Enlistment: m.Enlistment})
		}
	}
	if t == nil || !t.Open() {
		n.refuse(t, m)
		return
	}
	terms := t.Terms
	n.tellSubordinate(m.Txn, m.Enlistment, Message{Kind: MsgWelcome, Terms: &terms})
}

// refuse tells a node that has no part in a transaction how that stands.
func (n *Node) refuse(t *Txn, m *Message) {
	reply := Message{Kind: MsgRefuse, Outcome: n.Outcome(m.Txn)}
	if t != nil {
		reply.Cause = t.Cause
	}
	n.tellSubordinate(m.Txn, m.Enlistment, reply)
}

func lostWork(node string) Cause {
	return unavailable("node " + node + " lost its part of the transaction before it voted; it may have restarted")
}

// answer replies to an inquiry, or stays silent while there is no decision.
func (n *Node) answer(t *Txn, m *Message, name txid.ID) {
	reply := Message{Kind: MsgAbort}
	switch outcome := n.Outcome(m.Txn); {
	case !n.issued(name):
		// Another journal may have committed it, so abort cannot be presumed.
		reply.Kind = MsgNotMyTxn
		if m.Prepared {
			n.emit(Action{Kind: ActStranger, Message: m})
		}
	case t != nil && t.State != Committing && t.State != Aborting:
		return
	case n.committed(m.Txn) && m.Prepared:
		reply.Kind = MsgCommit
	case outcome == Committed:
		reply.Kind = MsgRelease
	case t != nil:
		reply.Cause = t.Cause
	case m.Prepared && n.journal.Covers(name):
		// A yes vote rules out a one-phase commit, so callers may know this too.
		n.recent.Put(m.Txn, Aborted)
	case outcome == Unknown:
		reply.Outcome = Unknown
	}
	n.tellSubordinate(m.Txn, m.Enlistment, reply)
}

// acknowledged handles a subordinate's last word. Damage may come after the
// end, since nobody waits for a rollback to be acknowledged.
func (n *Node) acknowledged(t *Txn, m *Message) {
	damage := slices.Clone(m.Damage)
	for i := range damage {
		damage[i].Resource = m.Node + "/" + damage[i].Resource
	}
	report := record.Record{Kind: record.Heuristic, Txn: m.Txn, Committed: n.committed(m.Txn), Damage: damage}
	if t != nil && t.State == Committing {
		if p := t.peer(m.Enlistment); p != nil && p.Step == Finishing {
			p.Step, p.Unverified = Ended, m.Resources
			if len(damage) > 0 {
				p.Step = Damaged
				n.force(t, report)
			}
			n.tryEnd(t)
			return
		}
	}
	if len(damage) > 0 {
		n.emit(Action{Kind: ActForce, Record: &report})
	}
}

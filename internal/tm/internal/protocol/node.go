// Package protocol is two-phase commit with presumed abort, as a pure state
// machine. A Node takes events through its methods and queues Actions: records
// to write, messages to send, calls on branches and timers. It does no I/O,
// reads no clock and starts no goroutine, so the daemon and the simulator run
// the same code.
//
// Three records are forced, and what depends on each waits for [Node.Forced]:
//
//	a subordinate's prepare    before it votes yes
//	a coordinator's commit     before anyone is told
//	a subordinate's commit     before it acknowledges
//
// A heuristic report is forced too, before the evidence for it is let go.
//
// Messages may be lost, repeated, late or reordered. Whoever waits for one asks
// again at each [Node.Tick].
//
// A Node has no lock. Its driver calls it from one goroutine at a time, and
// appends the records of one event before it delivers the next.
package protocol

import (
	"maps"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/fifo"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	firstRetry = 250 * time.Millisecond
	// Retries back off to firstRetry << maxDoublings.
	maxDoublings = 3
	// maxBounces is how many messages may find nobody before a peer counts as
	// gone. It lets a transaction ride out a reconnection.
	maxBounces = 4
)

// Node is the protocol state of one node, as coordinator and as subordinate.
type Node struct {
	journal    *record.State
	self       txid.Origin
	replicated bool
	txns       map[string]*Txn
	// recent has outcomes that the journal does not: aborts and read-only commits.
	recent    *fifo.Map[string, Outcome]
	scans     []*Scan
	lastStamp int64
	lastName  uint64
	actions   []Action
}

// NewNode does restart processing: it returns a node that has taken up the
// journal's unfinished transactions, with their first actions queued.
//
// A replicated journal can be taken over while this node still runs. Its forces
// then fail, so it commits nothing without one.
func NewNode(journal *record.State, replicated bool) *Node {
	n := &Node{
		replicated: replicated,
		journal:    journal,
		self:       journal.Origin(),
		txns:       map[string]*Txn{},
		recent:     fifo.New[string, Outcome](journal.Window().Outcomes),
	}
	for _, r := range journal.Unfinished() {
		n.restore(r)
	}
	return n
}

// Take returns the queued actions, in order. They are valid until the next event.
func (n *Node) Take() []Action {
	actions := n.actions
	n.actions = actions[:0]
	return actions
}

// Txn returns a live transaction, or nil.
func (n *Node) Txn(id string) *Txn { return n.txns[id] }

// Len returns the number of live transactions.
func (n *Node) Len() int { return len(n.txns) }

// Outcome returns what a caller may be told of a transaction. Unlike an
// inquiry, it presumes nothing: a one-phase commit leaves no forced record.
func (n *Node) Outcome(id string) Outcome {
	if t := n.txns[id]; t != nil {
		return t.Outcome
	}
	if n.journal.Committed(id) || n.journal.EverReported(id).Committed {
		return Committed
	}
	if outcome, ok := n.recent.Get(id); ok {
		return outcome
	}
	name, err := txid.Parse(id)
	if err == nil && name.Recorded && n.issued(name) && n.journal.Covers(name) {
		return Aborted
	}
	return Unknown
}

// issued reports whether this journal can have issued the ID.
func (n *Node) issued(id txid.ID) bool {
	return n.journal.Knows(id.Issuer) && (id.Issuer != n.self || id.Stamp <= n.lastStamp)
}

// BeginWork admits a batch of operations, unless it is too late. The vote waits
// for the matching EndWork, so that it never covers half of a batch.
func (n *Node) BeginWork(t *Txn) bool {
	if t.State != Active {
		return false
	}
	t.working++
	return true
}

// EndWork ends a batch. The driver aborts first if the batch failed.
func (n *Node) EndWork(t *Txn) {
	t.working--
	if t.State == Closing {
		n.close(t)
	}
}

// Enlist adds a branch during a batch. It returns nil if the transaction was
// aborted meanwhile.
func (n *Node) Enlist(t *Txn, resource string) *Branch {
	if !t.Open() {
		return nil
	}
	b := &Branch{Resource: resource, XID: xa.XID{Transaction: t.ID, Branch: n.qualifier()}}
	t.Branches = append(t.Branches, b)
	return b
}

// Attach is Enlist for a branch that the application runs and prepares.
func (n *Node) Attach(t *Txn, resource string) *Branch {
	b := n.Enlist(t, resource)
	if b != nil {
		b.attached = true
		n.Wrote(t, b)
	}
	return b
}

// Wrote notes that a branch has changed something.
func (n *Node) Wrote(t *Txn, b *Branch) {
	if t.Role == Subordinate && t.State == Active && !t.hasWriter() {
		n.tellCoordinator(t, Message{Kind: MsgWrote})
	}
	b.wrote = true
}

// Abort aborts t, unless this node has voted or begun to decide.
func (n *Node) Abort(t *Txn, cause Cause) bool {
	switch t.State {
	case Joining:
		n.abandonJoin(t, cause)
	case Active, Closing, Preparing:
		if t.Role == Subordinate {
			n.tellCoordinator(t, Message{Kind: MsgVoteNo, Cause: &cause})
		}
		n.finish(t, Aborting, Aborted, &cause)
	default:
		return false
	}
	return true
}

// Expire is the transaction's deadline.
func (n *Node) Expire(t *Txn) {
	if t.State == Holding {
		t.expired, t.ticks = true, 0
	}
	n.Abort(t, Cause{Code: xa.Timeout, Message: "the transaction was not committed within its timeout", Retryable: true})
}

// Drain aborts whatever may still be aborted, when the node cannot go on.
func (n *Node) Drain(cause Cause) {
	for _, id := range slices.Sorted(maps.Keys(n.txns)) {
		n.Abort(n.txns[id], cause)
	}
}

// Tick is the timer that ActWake asked for. A stale one does no harm.
func (n *Node) Tick(t *Txn) {
	t.ticking = false
	t.ticks++
	switch {
	case t.State == Committing || t.State == Aborting:
		n.retryFinish(t)
	case t.Role == Subordinate:
		n.tickSubordinate(t)
	case t.State == Preparing:
		n.askSubordinates(t)
	}
}

// Forced reports the result of an ActForce.
func (n *Node) Forced(t *Txn, err error) {
	if err != nil {
		// With an outcome, phase two goes on, but it never ends or acknowledges.
		if t.Outcome == Undecided {
			n.stick(t, err)
		}
		return
	}
	t.forcing--
	switch {
	case t.State != Forcing:
		n.afterForce(t)
	case t.Role == Coordinator:
		n.finish(t, Committing, Committed, nil)
	default:
		n.enter(t, Prepared)
		n.vote(t)
		n.wake(t)
	}
}

// stick stops all work on t. The record may or may not be durable, so only the
// restart that reads the journal can tell which way to go.
func (n *Node) stick(t *Txn, err error) {
	cause := Cause{Code: xa.Unavailable, Message: "the journal of node " + n.journal.Node() + " failed: " + err.Error()}
	if t.Role == Subordinate {
		// The branches stay prepared all the same: if this vote is lost and the
		// record is not, the next incarnation will vote yes.
		n.tellCoordinator(t, Message{Kind: MsgVoteNo, Cause: &cause})
	}
	n.settle(t, Unknown, &cause)
	n.enter(t, Stuck)
}

func (n *Node) add(id string, name txid.ID, role Role, state State) *Txn {
	t := &Txn{ID: id, Name: name, Role: role, State: state}
	n.txns[id] = t
	n.emit(Action{Kind: ActOpened, Txn: t})
	return t
}

func (n *Node) enter(t *Txn, state State) {
	t.State, t.ticks, t.bounces = state, 0, 0
}

func (n *Node) settle(t *Txn, outcome Outcome, cause *Cause) {
	t.Outcome, t.Cause = outcome, cause
	n.emit(Action{Kind: ActSettled, Txn: t})
}

func (n *Node) remove(t *Txn) {
	t.State = Done
	delete(n.txns, t.ID)
	n.emit(Action{Kind: ActEnded, Txn: t})
}

// qualifier returns a name that this journal has never used.
func (n *Node) qualifier() string {
	n.lastName++
	return n.self.Qualifier(n.lastName)
}

func (n *Node) emit(a Action) { n.actions = append(n.actions, a) }

func (n *Node) force(t *Txn, r record.Record) {
	t.forcing++
	r.Txn = t.ID
	n.emit(Action{Kind: ActForce, Txn: t, Record: &r})
}

func (n *Node) wake(t *Txn) {
	t.ticking = true
	n.emit(Action{Kind: ActWake, Txn: t, After: firstRetry << min(t.ticks, maxDoublings)})
}

package protocol

import (
	"errors"
	"strings"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// MessageKind names a message. A node ignores kinds that it does not know.
type MessageKind string

// From a subordinate to its coordinator.
const (
	MsgJoin         MessageKind = "join"
	MsgWithdraw     MessageKind = "withdraw" // with Cause: an operation was refused for want of a welcome
	MsgWrote        MessageKind = "wrote"    // a hint: do not hope for one phase
	MsgVoteYes      MessageKind = "yes"      // with Resources
	MsgVoteReadOnly MessageKind = "read_only"
	MsgVoteNo       MessageKind = "no"      // with Cause; may come unasked
	MsgInquire      MessageKind = "inquire" // with Prepared
	MsgBusy         MessageKind = "busy"    // still committing Resources
	MsgAck          MessageKind = "ack"     // with Damage, and the Resources that are unverified
	MsgNotMyVote    MessageKind = "not_my_vote"
)

// From a coordinator to a subordinate.
const (
	MsgWelcome  MessageKind = "welcome" // with Terms
	MsgRefuse   MessageKind = "refuse"  // with Outcome and Cause
	MsgPrepare  MessageKind = "prepare"
	MsgCommit   MessageKind = "commit"
	MsgRelease  MessageKind = "release" // committed, to one that voted read-only
	MsgAbort    MessageKind = "abort"   // with Cause, and the Outcome Unknown if a commit could have been forgotten
	MsgNotMyTxn MessageKind = "not_my_transaction"
)

// Message is what coordinator and subordinate say to each other. Its JSON form
// goes between nodes of different releases: add fields, and change none.
type Message struct {
	Kind       MessageKind `json:"kind"`
	Txn        string      `json:"txn"`
	Enlistment string      `json:"enlistment"`
	// Node is the sender's name.
	Node      string          `json:"node"`
	Terms     *Terms          `json:"terms,omitempty"`
	Outcome   Outcome         `json:"outcome,omitempty"`
	Cause     *Cause          `json:"cause,omitempty"`
	Prepared  bool            `json:"prepared,omitempty"`
	Resources []string        `json:"resources,omitempty"`
	Damage    []record.Damage `json:"damage,omitempty"`
}

// Terms are what the caller chose at Start.
type Terms struct {
	Isolation xa.Isolation `json:"isolation,omitempty"`
	ReadOnly  bool         `json:"read_only,omitempty"`
	Label     string       `json:"label,omitempty"`
	// TraceParent is the caller's W3C trace context.
	TraceParent string `json:"traceparent,omitempty"`
	// Timeout is the time left, so that nodes need not agree on the time of day.
	// The driver brings it up to date as it sends a welcome.
	Timeout time.Duration `json:"timeout_ns,omitempty"`
}

// Cause is why a transaction was aborted, or why its outcome is unknown.
type Cause struct {
	Code      xa.Code `json:"code"`
	Message   string  `json:"message"`
	Retryable bool    `json:"retryable,omitempty"`
	Resource  string  `json:"resource,omitempty"`
	SQLState  string  `json:"sqlstate,omitempty"`
}

// maxCause bounds a remembered message: a server may quote a whole value in one.
const maxCause = 2048

// CauseOf describes a resource's error. One without a class gets fallback.
func CauseOf(err error, resource string, fallback xa.Code) Cause {
	cause := Cause{Code: fallback, Message: err.Error(), Resource: resource}
	if len(cause.Message) > maxCause {
		cause.Message = strings.ToValidUTF8(cause.Message[:maxCause], "") + "…"
	}
	if e, ok := errors.AsType[*xa.Error](err); ok {
		cause.Code, cause.Retryable, cause.SQLState = e.Code, e.Retryable, e.SQLState
	}
	return cause
}

// cause returns the message's cause as its receiver should name it.
func (m *Message) cause() *Cause {
	if m.Cause == nil {
		cause := unavailable("node " + m.Node + " aborted the transaction")
		return &cause
	}
	cause := m.Cause.On(m.Node)
	return &cause
}

// On returns c as other nodes should see it, when it arose on the named node.
func (c Cause) On(node string) Cause {
	if c.Resource != "" && !strings.Contains(c.Resource, "/") {
		c.Resource = node + "/" + c.Resource
	}
	return c
}

// Receive handles a message. It drops one that it cannot read.
func (n *Node) Receive(m *Message) {
	name, err := txid.Parse(m.Txn)
	member, ok := txid.Owner(m.Enlistment)
	if err != nil || !ok {
		return
	}
	switch m.Kind {
	case MsgJoin, MsgWithdraw, MsgWrote, MsgVoteYes, MsgVoteReadOnly, MsgVoteNo, MsgInquire, MsgBusy, MsgAck, MsgNotMyVote:
		n.receiveAsCoordinator(m, name)
	case MsgWelcome, MsgRefuse, MsgPrepare, MsgCommit, MsgRelease, MsgAbort, MsgNotMyTxn:
		n.receiveAsSubordinate(m, name, member)
	}
}

// Bounced reports that a message about a transaction found nobody at an address.
// It ends only what may still be aborted.
func (n *Node) Bounced(id, address string) {
	t := n.txns[id]
	if t == nil {
		return
	}
	if t.bounces++; t.bounces < maxBounces {
		return
	}
	if t.Role == Subordinate {
		n.Abort(t, unavailable("the node that started the transaction is not reachable"))
	}
	for _, p := range t.Peers {
		if p.Step == Voting && addressOf(p.Enlistment) == address {
			n.Abort(t, unavailable("node "+p.Name+" is not reachable"))
		}
	}
}

func (n *Node) send(to, id, enlistment string, m Message) {
	m.Txn, m.Enlistment, m.Node = id, enlistment, n.journal.Node()
	n.emit(Action{Kind: ActSend, Txn: n.txns[id], To: to, Message: &m})
}

func (n *Node) tellCoordinator(t *Txn, m Message) {
	n.send(t.Name.Issuer.Node, t.ID, t.Enlistment, m)
}

func (n *Node) tellSubordinate(id, enlistment string, m Message) {
	n.send(addressOf(enlistment), id, enlistment, m)
}

func addressOf(enlistment string) string {
	origin, _ := txid.Owner(enlistment)
	return origin.Node
}

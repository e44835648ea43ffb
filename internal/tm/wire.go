package tm

import (
	"bytes"
	"encoding/json"
	"errors"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
)

// wireVersion changes only when an older node would misread a message. Members
// and kinds may be added without it: a node ignores those it does not know.
const wireVersion = 1

// envelope is one message between nodes, in JSON, with one of its parts set.
type envelope struct {
	Version  int               `json:"v"`
	Protocol *protocol.Message `json:"protocol,omitempty"`
	Call     *call             `json:"call,omitempty"`
	Reply    *reply            `json:"reply,omitempty"`
	// Goodbye names a node that has stopped with nothing in doubt.
	Goodbye string     `json:"goodbye,omitempty"`
	Waits   *toldWaits `json:"waits,omitempty"`
}

// everyone is the address of all other nodes.
const everyone = "all"

type callKind string

const (
	callExec    callKind = "exec"    // run Ops in Txn
	callProbe   callKind = "probe"   // is the call with this ID still being served?
	callAbort   callKind = "abort"   // abort Txn for Cause
	callOutcome callKind = "outcome" // how does Txn stand?
	callOwns    callKind = "owns"    // is Qualifier your journal's?
	callVerdict callKind = "verdict" // how did Txn end, given that it had a prepared writer? Record any Damage
	callHello   callKind = "hello"   // whom do you know?
	callNode    callKind = "node"    // how are you?
	callList    callKind = "list"    // list what Filter selects
	callShow    callKind = "show"    // what do you know of Txns?
	callWaits   callKind = "waits"   // who waits for whom in your resources?
	callHeld    callKind = "held"    // which servers do you reach, and what do they hold of the node at Address?
	callEnd     callKind = "end"     // make the phase-two call Ending
)

// call is a request to another node, outside the commit protocol.
type call struct {
	// ID is a qualifier of the caller, and so gives the address for the reply.
	ID   string   `json:"id"`
	Kind callKind `json:"kind"`
	Node string   `json:"node"`
	Txn  string   `json:"txn,omitempty"`
	Ops  []wireOp `json:"ops,omitempty"`
	// Planned says that Ops and then Later are all that the node will be sent.
	Planned bool     `json:"planned,omitempty"`
	Later   []wireOp `json:"later,omitempty"`
	// Last says that the node gets no more operations, and may vote after these.
	// More says that other nodes do get more.
	Last      bool            `json:"last,omitempty"`
	More      bool            `json:"more,omitempty"`
	Cause     *protocol.Cause `json:"cause,omitempty"`
	Refusal   bool            `json:"refusal,omitempty"`
	Qualifier string          `json:"qualifier,omitempty"`
	Damage    []record.Damage `json:"damage,omitempty"`
	Filter    *Filter         `json:"filter,omitempty"`
	Txns      []string        `json:"txns,omitempty"`
	Address   string          `json:"address,omitempty"`
	Ending    *ending         `json:"ending,omitempty"`
}

type wireOp struct {
	Resource string          `json:"resource"`
	Body     json.RawMessage `json:"body"`
}

type reply struct {
	ID      string            `json:"id"`
	Results []json.RawMessage `json:"results,omitempty"`
	// Voting says that the node will vote without being asked.
	Voting bool `json:"voting,omitempty"`
	// Failure is why the call failed, and Op the operation at which it did.
	Failure *protocol.Cause `json:"failure,omitempty"`
	Op      int             `json:"op,omitempty"`
	View    *view           `json:"view,omitempty"`
	Owns    bool            `json:"owns,omitempty"`
	// Node is the sender's name, in the answer to a call for everyone.
	Node     string         `json:"node,omitempty"`
	Known    []observe.Node `json:"known,omitempty"`
	Self     *observe.Node  `json:"self,omitempty"`
	Statuses []Status       `json:"statuses,omitempty"`
	Next     string         `json:"next,omitempty"`
	Waits    []edge         `json:"waits,omitempty"`
	Holdings []holding      `json:"holdings,omitempty"`
	// Silent names the resources that did not list their waits.
	Silent []string `json:"silent,omitempty"`
	// Fate is the kind of a phase-two call's Failure, if it is one that package xa names.
	Fate string `json:"fate,omitempty"`
	// Progress is set in the answer to a probe, which does not end the call.
	Progress progress `json:"progress,omitempty"`
}

type progress string

const (
	progressServing progress = "serving"
	progressLost    progress = "lost"
	// progressBounced is never sent: the bus found nobody to give the call to.
	progressBounced progress = "bounced"
)

var errNoBus = errors.New("this node has no bus")

func (m *Manager) send(to, ref string, e envelope) error {
	if m.bus == nil {
		return errNoBus
	}
	e.Version = wireVersion
	var data bytes.Buffer
	encoder := json.NewEncoder(&data)
	encoder.SetEscapeHTML(false) // operations and results pass as they were written
	if err := encoder.Encode(e); err != nil {
		return err
	}
	return m.bus.Send(to, ref, data.Bytes())
}

func (m *Manager) sendProtocol(a protocol.Action) {
	if err := m.send(a.To, a.Message.Txn, envelope{Protocol: a.Message}); err != nil {
		m.log.Debug("a message was not sent", "id", a.Message.Txn, "kind", a.Message.Kind, "error", err)
		m.bounce(a.To, a.Message.Txn)
	}
}

func (m *Manager) receive(data []byte) {
	var e envelope
	switch err := json.Unmarshal(data, &e); {
	case e.Version != wireVersion && e.Version != 0:
		m.log.Warn("dropping a message of another version", "version", e.Version, "supported", wireVersion)
	case err != nil || e.Version == 0:
		m.log.Warn("dropping a message that cannot be read", "bytes", len(data))
	case e.Protocol != nil:
		if e.Protocol.Kind == protocol.MsgAck {
			m.crashMidCommit(e.Protocol.Txn)
		}
		m.step(func() {
			m.hear(e.Protocol.Node)
			m.node.Receive(e.Protocol)
			if t := m.live(e.Protocol.Txn); t != nil {
				t.note()
			}
		})
	case e.Call != nil:
		m.accept(e.Call)
	case e.Reply != nil:
		m.step(func() {
			if e.Reply.Node != "" { // too late for its roll call, it still counts for the next
				m.hear(e.Reply.Node)
			}
			m.calls.deliver(e.Reply)
		})
	case e.Goodbye != "":
		m.step(func() { delete(m.roll, e.Goodbye) })
	case e.Waits != nil:
		m.step(func() { m.keepWaits(*e.Waits) })
	}
}

// bounce takes the reference of a message that found nobody: a call's ID or a transaction's.
func (m *Manager) bounce(to, ref string) {
	m.step(func() {
		m.calls.deliver(&reply{ID: ref, Progress: progressBounced})
		m.node.Bounced(ref, to)
		if t := m.node.Txn(ref); t != nil && inDoubt(t) {
			m.summon(to)
		}
	})
}

package protocol

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

var (
	outcomeNames = map[Outcome]string{Undecided: "undecided", Committed: "committed", Aborted: "aborted", Unknown: "unknown"}
	recordNames  = map[record.Kind]string{record.Prepare: "prepare", record.Commit: "commit", record.End: "end", record.Heuristic: "heuristic"}
	actionNames  = map[ActionKind]string{
		ActWrite: "write", ActForce: "force", ActSend: "send", ActWake: "wake", ActPrepare: "prepare", ActOnePhase: "one-phase",
		ActRelease: "release", ActDiscard: "discard", ActCommit: "commit", ActRollback: "rollback", ActForget: "forget",
		ActOpened: "opened", ActJoined: "joined", ActSettled: "outcome", ActEnded: "ended", ActStranger: "stranger",
	}
)

func describe(a Action, withID bool) string {
	text := actionNames[a.Kind]
	switch {
	case a.Record != nil:
		text += " " + recordNames[a.Record.Kind]
	case a.Message != nil:
		text += " " + string(a.Message.Kind)
	case a.Branch != nil:
		text += " " + a.Branch.Resource
	case a.Kind == ActSettled:
		text += " " + outcomeNames[a.Txn.Outcome]
	}
	switch {
	case withID && a.Message != nil:
		text += fmt.Sprintf(" %s %s", a.Message.Txn, a.Message.Enlistment)
	case withID && a.Txn != nil:
		text += " " + a.Txn.ID
	}
	return text
}

// script plays one node through a transcript. Its peer is node "p".
type script struct {
	*testing.T
	state *record.State
	node  *Node
	txn   *Txn
	// enlistment is the subordinate's, whichever node that is.
	enlistment string
}

var peer = txid.Origin{Node: txid.Address("p"), Journal: "pppppppppppp", Incarnation: "pppppppppp"}

func (s *script) branch(resource string) *Branch {
	for _, b := range s.node.Txn(s.txn.ID).Branches {
		if b.Resource == resource {
			return b
		}
	}
	return s.node.Enlist(s.txn, resource)
}

func (s *script) restart(journal string) {
	if s.state == nil || s.state.Origin().Journal != journal {
		s.state = record.NewState("n", journal, record.Window{})
	}
	s.state.Incarnate(txid.NewIncarnation())
	s.node = NewNode(s.state, false)
}

func (s *script) play(verb, arg, result string) {
	errs := map[string]error{
		"down": errors.New("down"), "refused": xa.Errorf(xa.OpFailed, "refused"),
		"missing": xa.ErrNotFound, "committed": xa.ErrHeuristicCommit, "rolled-back": xa.ErrHeuristicRollback,
	}
	var t *Txn
	if s.txn != nil {
		t = s.node.Txn(s.txn.ID)
	}
	switch verb {
	case "start":
		var key record.Digest
		copy(key[:], arg)
		s.txn, s.enlistment = s.node.Start(time.Now(), Terms{}, key, key, false), peer.Qualifier(1)
	case "join":
		name := txid.ID{Issuer: peer, Stamp: 1}
		s.txn = s.node.Join(name.String(), name)
		s.enlistment = s.txn.Enlistment
	case "read":
		s.branch(arg)
	case "write":
		s.node.Wrote(t, s.branch(arg))
	case "commit":
		s.node.Commit(t)
	case "expire":
		s.node.Expire(t)
	case "tick":
		s.node.Tick(t)
	case "hear":
		s.node.Receive(&Message{Kind: MessageKind(arg), Txn: s.txn.ID, Enlistment: s.enlistment, Node: "p", Terms: &Terms{}, Prepared: true})
	case "voted":
		s.node.Voted(t, s.branch(arg), map[string]xa.Vote{"yes": xa.VoteYes, "read-only": xa.VoteReadOnly}[result], xa.Receipt{}, nil)
	case "forced":
		s.node.Forced(t, errs[arg])
	case "one-phase":
		s.node.CommittedOnePhase(t, s.branch(arg), errs[result])
	case "released":
		s.node.Released(t, s.branch(arg))
	case "finished":
		s.node.Finished(t, s.branch(arg), errs[result])
	case "restart":
		s.restart("nnnnnnnnnnnn")
	case "wipe":
		s.restart("oooooooooooo")
	case "scan":
		s.node.EndScan(s.node.BeginScan(), arg, []xa.Held{{XID: s.txn.Branches[0].XID}})
	case "scan-reader":
		s.node.EndScan(s.node.BeginScan(), arg, []xa.Held{{XID: s.txn.Branches[1].XID, ReadOnly: true}})
	case "verdict":
		if got := outcomeNames[s.node.Verdict(s.txn.ID)]; got != arg {
			s.Fatalf("the verdict is %s, not %s", got, arg)
		}
	case "caller":
		if got := outcomeNames[s.node.Outcome(s.txn.ID)]; got != arg {
			s.Fatalf("a caller is told %s, not %s", got, arg)
		}
	default:
		s.Fatalf("no such event: %s", verb)
	}
}

// run plays lines of the form "event: the actions that it causes".
func (s *script) run(transcript string) {
	s.restart("nnnnnnnnnnnn")
	for line := range strings.Lines(strings.TrimSpace(transcript)) {
		events, want, _ := strings.Cut(line, ":")
		var got []string
		for event := range strings.SplitSeq(events, ",") {
			words := append(strings.Fields(event), "", "")
			s.play(words[0], words[1], words[2])
			for _, a := range s.node.Take() {
				if a.Record != nil {
					a.Record.Time = time.Now()
					s.state.Apply(*a.Record)
				}
				if a.Kind != ActWake && a.Kind != ActOpened && a.Kind != ActJoined {
					got = append(got, describe(a, false))
				}
			}
		}
		if got := strings.Join(got, ", "); got != strings.TrimSpace(want) {
			s.Fatalf("%s\nbut got: %s", strings.TrimSpace(line), got)
		}
	}
}

const (
	twoPrepared = `
		start, write x, write y, commit: prepare x, prepare y
		voted x yes, voted y yes: force commit`
	votedYes = `
		join, hear welcome, write x: send join, send wrote
		hear prepare, voted x yes: prepare x, force prepare
		forced: send yes`
)

var transcripts = map[string]string{
	"two phases": `
		start, write x, hear join, hear wrote: send welcome
		commit: send prepare, prepare x
		voted x yes, hear yes: force commit
		hear inquire, expire, caller undecided:
		forced: outcome committed, send commit, commit x
		finished x down, tick: send commit, commit x
		finished x, hear ack: write end, ended
		restart, caller committed:`,
	"readers hold their locks through a one-phase commit": `
		start, write x, read y, hear join: send welcome
		commit: send prepare, prepare y
		voted y read-only, hear read_only: one-phase x
		expire:
		one-phase x: outcome committed, send release, release y
		released y: write end, ended`,
	"a reader that turns out to have written": `
		start, write x, read y, commit: prepare y
		voted y yes: prepare x
		voted x yes: force commit`,
	"only readers need no record": `
		start, read x, read y, commit: prepare x, prepare y
		voted x read-only:
		voted y read-only: outcome committed, release x, release y
		released x, released y, caller committed: ended`,
	"a lost one-phase reply": `
		start, write x, commit: one-phase x
		one-phase x down, caller unknown: outcome unknown, ended`,
	"a refused one-phase commit": `
		start, write x, commit: one-phase x
		one-phase x refused: outcome aborted, ended`,
	"a key rules out one phase": `
		start key, write x, commit: prepare x
		restart, caller aborted:`,
	"abort is presumed for branches, not for callers": `
		start, write x, write y, commit: prepare x, prepare y
		restart, caller unknown:
		scan x, caller unknown: outcome unknown, rollback x
		finished x, caller aborted: ended`,
	"a swept reader proves no abort": `
		start, write x, read y, commit: prepare y
		restart, scan x: outcome unknown, rollback x
		scan-reader y, verdict aborted: rollback y
		finished y, caller unknown:
		finished x missing, caller unknown: ended`,
	"a no vote": `
		start, write x, write y, commit: prepare x, prepare y
		voted x no: outcome aborted, discard x
		voted y yes: rollback y
		released x, finished y: ended`,
	"a failed sync of the decision": twoPrepared + `
		forced down: outcome unknown
		hear inquire, tick, scan x, caller unknown:`,
	"missing at the first commit is damage": twoPrepared + `
		forced: outcome committed, commit x, commit y
		finished y, finished x missing: force heuristic
		forced: forget x
		released x: write end, ended`,
	"missing after a restart is only unverified": twoPrepared + `
		restart: outcome committed, commit x, commit y
		finished x missing, finished y: write end, ended`,
	"evidence of a rollback is damage at any time": twoPrepared + `
		restart: outcome committed, commit x, commit y
		finished x rolled-back: force heuristic`,
	"a wiped coordinator presumes nothing": twoPrepared + `
		wipe, scan x, caller unknown:
		hear inquire: stranger inquire, send not_my_transaction`,
	"prepared means waiting": votedYes + `
		expire, scan x, hear not_my_transaction, tick: send inquire
		restart: send inquire
		hear prepare: send yes
		hear commit: force commit, outcome committed, commit x
		finished x:
		forced: send ack, write end, ended
		hear commit: send ack`,
	"damage under an abort reaches the coordinator": votedYes + `
		hear abort, finished x committed: outcome aborted, rollback x, force heuristic
		forced, released x: forget x, send ack, write end, ended`,
	"a failed sync after the outcome withholds only the acknowledgement": votedYes + `
		hear commit, forced down: force commit, outcome committed, commit x
		finished x down, tick: commit x
		finished x:`,
	"a branch that comes back after its commit is left to the operator": twoPrepared + `
		forced, finished x, finished y: outcome committed, commit x, commit y, write end, ended
		scan x, scan x: force heuristic`,
	"giving up a join is repeated until it is heard": `
		join, expire: send join, outcome unknown, send withdraw
		hear welcome, tick: send withdraw
		hear refuse: outcome undecided, ended`,
	"only the journal that voted acknowledges": votedYes + `
		wipe, hear commit: stranger commit, send not_my_vote`,
	"a subordinate that restarted before it voted": `
		join, hear welcome, write x: send join, send wrote
		restart, hear prepare: send no`,
}

func TestTranscripts(t *testing.T) {
	for name, transcript := range transcripts {
		t.Run(name, func(t *testing.T) { (&script{T: t}).run(transcript) })
	}
}

package protocol

import (
	"time"

	"github.com/tmd-project/tmd/internal/record"
)

// ActionKind says what the driver must do.
type ActionKind uint8

const (
	ActWrite ActionKind = iota // append Record
	ActForce                   // force Record, then call Forced if Txn is set
	ActSend                    // send Message to To; call Bounced if nobody is there
	ActWake                    // call Tick after After, in place of any earlier timer

	ActPrepare  // Branch.Prepare, then call Voted
	ActOnePhase // Branch.Commit, then call CommittedOnePhase
	ActRelease  // Branch.Commit of a read-only branch, then call Released
	ActDiscard  // Branch.Rollback, then call Released
	ActCommit   // Resource.Commit, then call Finished
	ActRollback // Resource.Rollback, then call Finished
	ActForget   // Resource.Forget, then call Released

	// The rest are news for the driver.

	ActOpened   // Txn is live
	ActJoined   // Txn was admitted, and has its Terms
	ActSettled  // Txn has its Outcome
	ActEnded    // Txn is no longer live
	ActStranger // Message was meant for a journal that this one has no record of
)

// Action is one effect of an event.
type Action struct {
	Kind    ActionKind
	Txn     *Txn
	Branch  *Branch
	Record  *record.Record
	To      string
	Message *Message
	After   time.Duration
	// Again marks an ActCommit or ActRollback that may have been tried before.
	Again bool
}

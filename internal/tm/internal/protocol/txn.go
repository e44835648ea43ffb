package protocol

import (
	"slices"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// State is where a transaction stands on one node.
type State uint8

const (
	Joining     State = iota // a subordinate waits to be admitted
	Withdrawing              // it gave up, and must tell the coordinator
	Active                   // operations are admitted
	Closing                  // the vote waits for running operations
	Preparing                // votes are being collected
	OnePhase                 // the sole writer is committing
	Forcing                  // the commit or prepare record is on its way to disk
	Prepared                 // a subordinate has voted yes
	Holding                  // a subordinate has voted read-only
	Committing               // branches are being committed or released
	Aborting                 // branches are being rolled back
	Stuck                    // the journal failed before there was an outcome
	Done
)

// Outcome is what became of a transaction. The values go between nodes.
type Outcome uint8

const (
	Undecided Outcome = 0
	Committed Outcome = 1
	Aborted   Outcome = 2
	Unknown   Outcome = 3
)

// Role is a node's part in a transaction.
type Role uint8

const (
	Coordinator Role = iota
	Subordinate
	// Sweeper only rolls back stray branches of a transaction that is not live.
	Sweeper
)

// Txn is one transaction on one node. Drivers read its fields and change none.
type Txn struct {
	ID      string
	Name    txid.ID
	Role    Role
	State   State
	Outcome Outcome
	// Cause is set when Outcome is Aborted or Unknown.
	Cause *Cause
	Terms Terms
	// Key and Request are the digests of an idempotency key and its operations.
	Key, Request record.Digest
	// Enlistment names this node's part in the transaction. Each attempt to join
	// has a new one, which is how a coordinator sees that work was lost.
	Enlistment string
	Branches   []*Branch
	Peers      []*Peer
	// Disowned says that the node at the coordinator's address has another journal.
	Disowned bool
	// Undone says that an operator has had this node's prepared branches rolled back.
	Undone bool

	working int  // running batches of operations
	forcing int  // forced records that are not yet durable
	logged  bool // the journal is owed an end record
	// sole is the writer whose prepare is held back in hope of a one-phase commit.
	sole *Branch

	ticking bool // a timer is set
	ticks   int  // timers since the state was entered
	bounces int  // undelivered messages since then
	expired bool // the deadline passed while Holding
	// abandoned is an operator's reason for giving up on what cannot be reached.
	abandoned string
}

// Open reports whether operations that were admitted may still run.
func (t *Txn) Open() bool { return t.State == Active || t.State == Closing }

func (t *Txn) hasWriter() bool {
	return slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.wrote })
}

// TwoPhase reports whether a writer in the named resource would have to prepare.
func (t *Txn) TwoPhase(resource string) bool {
	return t.Name.Recorded || slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.wrote && b.Resource != resource }) ||
		slices.ContainsFunc(t.Peers, func(p *Peer) bool { return p.wrote || p.Step == Ready })
}

func (t *Txn) peer(enlistment string) *Peer {
	for _, p := range t.Peers {
		if p.Enlistment == enlistment {
			return p
		}
	}
	return nil
}

// Step is where a branch or a peer stands.
type Step uint8

const (
	Working    Step = iota
	Voting          // asked to prepare
	Ready           // prepared
	Reading         // voted read-only, and holds its locks
	Releasing       // not prepared, and being ended
	Finishing       // prepared, and told the outcome
	Retrying        // to be told again at the next tick
	Reporting       // its heuristic report is being forced
	Forgetting      // the resource is told to forget its heuristic outcome
	Ended           // as decided
	Unverified      // gone, with no evidence of how
	Damaged         // against the decision
)

// Over reports whether nothing more is owed.
func (s Step) Over() bool { return s >= Ended }

// Branch is this node's work in one resource.
type Branch struct {
	Resource string
	XID      xa.XID
	Receipt  xa.Receipt
	Step     Step
	// Detail is the last error from the resource.
	Detail string

	wrote bool
	// attached says that the application prepares it, so it cannot commit in one phase.
	attached bool
	// told says that the outcome may have reached the resource before, so that
	// a missing branch proves nothing.
	told bool
}

// Peer is a subordinate, as its coordinator sees it.
type Peer struct {
	Name       string
	Enlistment string
	Step       Step
	// Resources names its prepared branches, and Pending those not yet committed.
	Resources, Pending []string
	// Unverified names those that were gone with no evidence of how.
	Unverified []string
	// Disowned says that the node at its address has another journal.
	Disowned bool

	wrote, asked bool
}

// The causes that the protocol adds to those of resources.
const (
	CodeVoteNo  xa.Code = "vote_no"
	CodeUnknown xa.Code = "outcome_unknown"
)

func unavailable(message string) Cause {
	return Cause{Code: xa.Unavailable, Message: message, Retryable: true}
}

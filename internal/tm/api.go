package tm

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

// Config is what a Manager is made of. The caller closes the journal, the bus
// and the resources, after Shutdown.
type Config struct {
	Journal Journal
	// Bus may be nil on a node that has no peers.
	Bus       Bus
	Resources map[string]Resource
	// ScanInterval is how often resources are searched for stray prepared
	// branches. The default is 5 seconds.
	ScanInterval time.Duration
	// MaxTransactions bounds the transactions that are open, unfinished or
	// reported as heuristic. The default is 50,000.
	MaxTransactions int
	// Takeover is set if, and only if, the journal is replicated.
	Takeover Takeover
	// Observe, if set, is told of each transaction that ends. It must not block.
	Observe func(observe.Ended)
	// Logger may be nil.
	Logger hclog.Logger
}

// Resource is a resource under a Manager.
type Resource struct {
	xa.Resource
	// Remote lets other nodes send operations to it.
	Remote bool
}

// Journal is a node's durable memory, as package journal provides it.
type Journal interface {
	// State returns the sum of all records appended so far, durable or not.
	State() *record.State
	// Append adds a record that a crash may lose. It never waits for the disk.
	Append(r record.Record)
	// Force adds a record without waiting. Later, on another goroutine, it calls
	// done: with nil once this record and all before it are durable, or with an
	// error if they may or may not be.
	Force(r record.Record, done func(error))
	// Err returns the failure after which the journal takes no more records.
	Err() error
}

// Bus carries messages between nodes, as package natsbus does. It may lose,
// repeat, delay and reorder them. Addresses and references are short strings of
// a-z, 0-9 and '-'. A message to "all" goes to every other node.
type Bus interface {
	// Listen claims an address, and fails if a live node holds it. From then on
	// it passes each message to receive, and the destination and reference of
	// each sent message that found nobody listening to bounce. Neither blocks.
	Listen(ctx context.Context, address string, receive func(msg []byte), bounce func(to, ref string)) error
	// Send queues a message without waiting for the network. After an error the
	// message is certainly not delivered.
	Send(to, ref string, msg []byte) error
	// Flush waits until the messages sent so far have left this process.
	Flush(ctx context.Context) error
}

// Options are the terms of a new transaction.
type Options struct {
	// Timeout is how long it may stay undecided: 30 seconds by default, an hour at most.
	Timeout   time.Duration
	Isolation xa.Isolation
	ReadOnly  bool
	// Label is for people, and at most 256 bytes.
	Label string
	// IdempotencyKey, if set, lets at most one transaction with this key commit
	// on this node within the journal's window. It is at most 1,024 bytes.
	IdempotencyKey string
	// TraceParent is the caller's W3C trace context, if it has one.
	TraceParent string
	// Attach names resources to attach, as by Manager.Attach, once the operations have run.
	Attach []string
}

// Op is one operation.
type Op struct {
	// Resource is a local name, or node/name.
	Resource string
	// Body is the JSON object that the adapter receives.
	Body json.RawMessage
}

// Outcome is what became of a transaction.
type Outcome string

// The outcomes.
const (
	Undecided Outcome = "undecided"
	Committed Outcome = "committed"
	Aborted   Outcome = "aborted"
	Unknown   Outcome = "unknown"
)

// Result is the answer to a call that succeeded.
type Result struct {
	ID      string
	Outcome Outcome
	// Results has one entry for each operation that the call ran.
	Results []json.RawMessage
	// Attached has one entry for each resource that the call attached.
	Attached map[string]xa.Attachment
	// Pending names the branches that have yet to commit.
	Pending []string
	// Heuristic names the branches that ended against the decision.
	Heuristic []string
	// Replayed says that an earlier transaction with the same idempotency key
	// committed, and that nothing was run.
	Replayed bool
}

// The classes of failure that the manager adds to those of package xa.
const (
	VoteNo         xa.Code = protocol.CodeVoteNo  // a branch or a node refused to prepare
	AbortRequested xa.Code = "aborted"            // someone called Abort
	InProgress     xa.Code = "in_progress"        // too late for this call, too early for the outcome
	OutcomeUnknown xa.Code = protocol.CodeUnknown // this node cannot know the outcome
	Finished       xa.Code = "finished"           // the transaction has committed
	NotFound       xa.Code = "not_found"          // no such transaction ID or report
	KeyReused      xa.Code = "key_reused"         // the idempotency key was used with other operations
	Refused        xa.Code = "refused"            // a resolution would contradict what is known, or is not needed
)

// Error is the type of every error that a Manager's calls on transactions return.
type Error struct {
	Code    xa.Code
	Message string
	// Retryable says that nothing was or will be committed, and that the same
	// work is worth starting anew.
	Retryable bool
	// Resource and SQLState are set where they apply.
	Resource, SQLState string
	// Op is the index of the operation that failed in this call, or -1.
	Op int
	// ID and Outcome are empty if no transaction was started or named.
	ID      string
	Outcome Outcome
	// Heuristic names the branches that ended against the decision.
	Heuristic []string
}

func (e *Error) Error() string { return e.Message }

// Status is what a node knows of a transaction. Nodes send it to each other.
type Status struct {
	ID string `json:"id"`
	// Node is the node whose knowledge this is. StandIn, if set, answers for it while it is lost.
	Node    string  `json:"node"`
	StandIn string  `json:"stand_in,omitempty"`
	Outcome Outcome `json:"outcome"`
	// State is progress, for people: active, preparing, prepared, resolved,
	// committing, aborting, done or stranger.
	State string `json:"state"`
	// Role is this node's: "coordinator", "subordinate", or empty if it has none.
	Role    string    `json:"role,omitempty"`
	Label   string    `json:"label,omitempty"`
	Started time.Time `json:"started,omitzero"`
	// Branches has this node's branches, and at the coordinator those of other nodes.
	Branches []BranchStatus `json:"branches,omitempty"`
	// WaitingFor says, for people, what must happen next.
	WaitingFor []string `json:"waiting_for,omitempty"`
	// Heuristic names the branches that ended against the decision.
	Heuristic []string `json:"heuristic,omitempty"`
	// Cause says why it was aborted, or why its outcome is unknown.
	Cause string `json:"cause,omitempty"`
	// Resolution is an operator's decision that the coordinator has yet to confirm.
	Resolution *observe.Resolution `json:"resolution,omitempty"`
	// Timeline is left out of lists.
	Timeline []observe.Event `json:"timeline,omitempty"`
}

// BranchStatus is what a node knows of a branch.
type BranchStatus struct {
	// Resource is a local name, node/name, or node/* before that node has voted.
	Resource string `json:"resource"`
	// XID is empty for a branch of another node.
	XID string `json:"xid,omitempty"`
	// State is for people: active, preparing, prepared, read_only, committing,
	// aborting, committed, aborted, unverified, unknown, resolved, stranger or heuristic.
	State string `json:"state"`
	// Detail is the last error, or what a heuristic outcome was.
	Detail string `json:"detail,omitempty"`
}

// Filter selects a page of transactions, oldest first.
type Filter struct {
	// InDoubt keeps only what is prepared, still being finished, resolved, heuristic or a stranger.
	InDoubt bool `json:"in_doubt,omitempty"`
	// OlderThan keeps only what was started at least this long ago.
	OlderThan time.Duration `json:"older_than_ns,omitempty"`
	// After is the Next of the page before.
	After string `json:"after,omitempty"`
	// Limit is how many transactions the page has at most; 0 is all.
	Limit int `json:"limit,omitempty"`
	// AllNodes asks the other nodes too. Each lists its own part of a transaction.
	AllNodes bool `json:"-"`
}

// Page is part of a list.
type Page struct {
	Statuses []Status
	// Next is set if there may be more.
	Next string
	// Unanswered names the nodes that were asked and stayed silent.
	Unanswered []string
}

// Resolution is an operator's decision on what a node holds in doubt.
type Resolution struct {
	// Outcome is Committed or Aborted.
	Outcome Outcome
	// Reason is kept in the journal, and is 1 to 1,024 bytes.
	Reason string
	// Abandon gives up on the branches and nodes that the transaction's own
	// decision cannot reach, and reports them as heuristic.
	Abandon bool
	// DryRun makes every check, and changes nothing.
	DryRun bool
}

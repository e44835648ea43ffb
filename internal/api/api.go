// Package api has what the daemon and its commands share: the JSON of the HTTP
// API, and the settings that are also flags.
package api

import (
	"encoding/json"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/xa"
)

// StoreSizeHeader comes with a backup, and gives the bytes that the store has in use.
const StoreSizeHeader = "Tmd-Store-Size"

// Reply answers a call that acts on a transaction, and any call that fails.
type Reply struct {
	Error     *Error                   `json:"error,omitempty"`
	ID        string                   `json:"id,omitempty"`
	Outcome   string                   `json:"outcome,omitempty"`
	State     string                   `json:"state,omitempty"`
	Results   []json.RawMessage        `json:"results,omitzero"`
	Attached  map[string]xa.Attachment `json:"attached,omitempty"`
	Pending   []string                 `json:"pending,omitempty"`
	Heuristic []string                 `json:"heuristic,omitempty"`
	Replayed  bool                     `json:"replayed,omitempty"`
}

// Error says why a call failed.
type Error struct {
	Code      string `json:"code"`
	Message   string `json:"message"`
	Retryable bool   `json:"retryable"`
	Resource  string `json:"resource,omitempty"`
	Op        *int   `json:"op,omitempty"`
	SQLState  string `json:"sqlstate,omitempty"`
}

// Status is what a node knows of a transaction.
type Status struct {
	ID string `json:"id"`
	// Node is the node whose knowledge this is. StandIn, if set, answers for it while it is lost.
	Node       string              `json:"node"`
	StandIn    string              `json:"stand_in,omitempty"`
	Outcome    string              `json:"outcome"`
	State      string              `json:"state"`
	Role       string              `json:"role,omitempty"`
	Label      string              `json:"label,omitempty"`
	Age        string              `json:"age,omitempty"`
	Branches   []Branch            `json:"branches"`
	WaitingFor []string            `json:"waiting_for"`
	Heuristic  []string            `json:"heuristic,omitempty"`
	Cause      string              `json:"cause,omitempty"`
	Resolution *observe.Resolution `json:"resolution,omitempty"`
	// Timeline is left out of lists.
	Timeline []observe.Event `json:"timeline,omitempty"`
}

// Branch is what a node knows of a branch.
type Branch struct {
	Resource string `json:"resource"`
	XID      string `json:"xid,omitempty"`
	State    string `json:"state"`
	Detail   string `json:"detail,omitempty"`
}

// Page is part of a list. Next, if set, is the "after" of the next page.
type Page struct {
	Transactions []Status `json:"transactions"`
	Next         string   `json:"next,omitempty"`
	// Unanswered names the nodes that were asked, with all_nodes, and stayed silent.
	Unanswered []string `json:"unanswered,omitempty"`
}

// Nodes answers GET /v1/nodes.
type Nodes struct {
	Nodes []observe.Node `json:"nodes"`
}

// Locks answers GET /v1/locks, for all nodes.
type Locks struct {
	Waits []observe.Wait `json:"waits"`
	// Holders has what each node knows of the transactions that are waited for.
	Holders    []Status `json:"holders"`
	Unanswered []string `json:"unanswered,omitempty"`
}

// ResolveRequest is the body of POST /v1/transactions/{id}/resolve.
type ResolveRequest struct {
	// Outcome is "committed" or "aborted".
	Outcome string `json:"outcome"`
	Reason  string `json:"reason"`
	// Abandon gives up on the branches and nodes that the transaction's own decision cannot reach.
	Abandon bool `json:"abandon,omitempty"`
	// DryRun makes every check, and changes nothing.
	DryRun bool `json:"dry_run,omitempty"`
}

// Resolved answers it.
type Resolved struct {
	ID string `json:"id"`
	// Outcome is the transaction's as far as any node knows, which a resolution does not change.
	Outcome string `json:"outcome"`
	// Error says why the resolution is refused.
	Error *Error `json:"error,omitempty"`
	// Known has what each node with a part in it knows, this node first.
	Known      []Status `json:"known"`
	Unanswered []string `json:"unanswered,omitempty"`
}

// Package observe has what a node shows its operators: the manager fills these
// in, and the API, the console, metrics and traces read them.
//
// The JSON forms go between nodes and out of the API: add fields, and change none.
package observe

import "time"

// Node is one node, as it describes itself.
type Node struct {
	Name string `json:"name"`
	// Self marks the node that was asked.
	Self bool `json:"self,omitempty"`
	// Answered is false for a node that was heard of before, and is silent now.
	// Only its Name and LastSeen are then set.
	Answered bool      `json:"answered"`
	LastSeen time.Time `json:"last_seen,omitzero"`
	Started  time.Time `json:"started,omitzero"`
	// Journal is "file" or "nats".
	Journal string `json:"journal,omitempty"`
	// Open counts live transactions. InDoubt counts those of them that are
	// prepared or being finished, and OldestInDoubt is when the first of these became so.
	Open          int       `json:"open"`
	InDoubt       int       `json:"in_doubt"`
	OldestInDoubt time.Time `json:"oldest_in_doubt,omitzero"`
	// Heuristic and Strangers count transactions that wait for an operator.
	Heuristic int        `json:"heuristic"`
	Strangers int        `json:"strangers"`
	Resources []Resource `json:"resources,omitempty"`
	// StandsInFor names the lost nodes whose journals it has taken over.
	StandsInFor []string `json:"stands_in_for,omitempty"`
}

// Resource is how a resource stood at its last scan.
type Resource struct {
	Name    string `json:"name"`
	Healthy bool   `json:"healthy"`
	Error   string `json:"error,omitempty"`
}

// Wait is an edge of the wait-for graph.
type Wait struct {
	// Node and Resource are where the wait was seen.
	Node     string `json:"node"`
	Resource string `json:"resource"`
	// Waiter and Holder are transaction IDs, or for a session that is not tmd's,
	// the store's own name for it.
	Waiter string `json:"waiter"`
	Holder string `json:"holder"`
	// Lock says, for people, what is waited for.
	Lock string `json:"lock"`
}

// Event is a change of state in a transaction.
type Event struct {
	At time.Time `json:"at"`
	// Branch is a resource of this node, with "#2" and so on for its further
	// branches, or "node/*" for a subordinate. It is empty for the transaction.
	Branch string `json:"branch,omitempty"`
	// State is that of a status or of a branch in one. The transaction also
	// passes through "forcing" while its record is on the way to the journal.
	State string `json:"state"`
}

// Resolution is an operator's decision.
type Resolution struct {
	// Outcome is "committed" or "aborted".
	Outcome string    `json:"outcome"`
	Reason  string    `json:"reason"`
	At      time.Time `json:"at"`
}

// Ended is a transaction that has just ended on this node.
type Ended struct {
	ID, Label string
	// Role is "coordinator", "subordinate", or empty if only strays were rolled back.
	Role string
	// Outcome is "committed", "aborted" or "unknown", and Code the class of the
	// cause of the last two.
	Outcome, Code string
	// TraceParent is the W3C header that came with Start, on every node, or empty.
	TraceParent string
	// Timeline is in order of time. It must not be changed.
	Timeline []Event
}

// JournalStats are totals since a journal was opened.
type JournalStats struct {
	// Syncs counts writes to disk or to JetStream that were waited for.
	Records, Syncs uint64
}

// Package record defines a journal's records, their encoding, and the State that
// they add up to. It does no I/O and reads no clock, so every kind of journal,
// and the simulator, share it.
//
// A journal stores entries: records, incarnations, and the parts of a snapshot.
// Loading a snapshot's entries into an empty State, and then the entries stored
// after it, gives the State that wrote them. docs/formats.md has the layouts.
//
// A committed outcome never leaves a State without raising its horizon, and a
// snapshot holds both, so forgetting cannot turn a commit into an abort.
//
// A State has one lock, and calls nothing outside this package while holding it.
package record

import "time"

// Kind says what a record means. The values are stored.
type Kind uint8

const (
	// Prepare is a subordinate's yes vote: Txn, Label, Enlistment and Branches.
	Prepare Kind = 1
	// Commit is a decision to commit: Txn, Label, Branches, and at a coordinator
	// Subordinates, Key and Request, at a subordinate Enlistment. It replaces
	// the transaction's Prepare record.
	Commit Kind = 2
	// End says that the transaction needs nothing more: Txn and Committed. With
	// Committed, the outcome enters the window, with the key of its Commit
	// record if it has one. A one-phase commit writes End alone.
	End Kind = 3
	// Heuristic adds Damage to the report on Txn, whose decision is Committed.
	// The report is independent of the records above, and stays until Forget.
	Heuristic Kind = 4
	// Forget clears the report on Txn, but for its decision and the names of its branches.
	Forget Kind = 5
	// Resolve is an operator's decision on some Branches of Txn: Committed, with
	// the reason in Label. It is independent of the rest, and stays until Confirm.
	Resolve Kind = 6
	// Confirm clears the resolution of Txn, once the coordinator has been heard or given up.
	Confirm Kind = 7
)

var kindNames = [...]string{Prepare: "prepare", Commit: "commit", End: "end", Heuristic: "heuristic", Forget: "forget", Resolve: "resolve", Confirm: "confirm"}

// Valid reports whether this release knows the kind.
func (k Kind) Valid() bool { return k >= Prepare && int(k) < len(kindNames) }

func (k Kind) String() string {
	if !k.Valid() {
		return "unknown"
	}
	return kindNames[k]
}

// Record is one entry of the journal. Its slices are not changed once it has
// been appended.
type Record struct {
	Kind Kind
	Txn  string
	// Time is when it was appended, to the microsecond.
	Time  time.Time
	Label string
	// Enlistment is the qualifier under which this node joined the transaction.
	Enlistment   string
	Branches     []Branch
	Subordinates []Subordinate
	// Key is the digest of the idempotency key, or zero. Request is the digest
	// of the operations that came with it.
	Key, Request Digest
	Committed    bool
	Damage       []Damage
}

// Digest is a truncated SHA-256.
type Digest [16]byte

// Branch is a prepared branch of this node.
type Branch struct {
	Resource string
	// Qualifier is the branch part of its XID.
	Qualifier string
	// Server and Evidence are the adapter's receipt.
	Server, Evidence string
}

// Subordinate is another node that voted yes.
type Subordinate struct {
	Name       string
	Enlistment string
	// Resources names its prepared branches, for people.
	Resources []string
}

// Damage is a branch that ended against the decision. A report holds one for
// each Qualifier. Nodes also send it to each other.
type Damage struct {
	// Resource is a local name, or node/name.
	Resource  string `json:"resource"`
	Qualifier string `json:"qualifier"`
	// Ended is "committed", "rolled_back", "mixed" or "unknown".
	Ended  string `json:"ended"`
	Detail string `json:"detail,omitempty"`
}

// Stamp sets Time to now if it is unset, and rounds it as a restart would read it.
func (r *Record) Stamp(now time.Time) {
	if r.Time.IsZero() {
		r.Time = now
	}
	r.Time = time.UnixMicro(r.Time.UnixMicro())
}

// Package xa is the contract between the transaction manager and a data store,
// with the meanings of X/Open XA. An adapter implements [Resource] and [Branch],
// and proves them with package xatest.
//
// A branch takes one of these paths:
//
//	Begin, Exec..., Branch.Rollback                          abort before the vote
//	Begin, Exec..., Branch.Commit                            one-phase commit
//	Begin, Exec..., Prepare = VoteNo, Branch.Rollback
//	Begin, Exec..., Prepare = VoteReadOnly, Branch.Commit or Branch.Rollback
//	Begin, Exec..., Prepare = VoteYes, Resource.Commit or Resource.Rollback
//
// After VoteYes the Branch value is not used again: the branch belongs to the
// store, and is finished by its XID, perhaps by another process after a crash.
//
// A Resource is used by many goroutines at once, a Branch by one at a time.
// Every method returns promptly when its context ends, and no context outlives
// the call that it was passed to.
package xa

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hashicorp/go-hclog"
)

// Adapter makes one type of resource available to a node's configuration.
type Adapter struct {
	// Type is the value of "type" in a resource's configuration.
	Type string
	// Settings lists the configuration keys that the adapter takes beyond
	// type, url, max_connections and remote.
	Settings []string
	// Open fails if the configuration is wrong or the store is set up so that
	// it cannot keep a prepared branch. It succeeds while the store is merely
	// out of reach, and then makes those checks at first contact.
	Open func(ctx context.Context, cfg Config) (Resource, error)
}

// Config is one resource's configuration.
type Config struct {
	Name string
	// URL may hold a password, so it must appear in no error or log.
	URL string
	// MaxConnections bounds the connections for operations; 0 is the adapter's
	// default. Phase two and recovery must not wait for these.
	MaxConnections int
	// Dir is a directory that the resource may create and keep files in.
	Dir string
	// Settings holds the values given for the keys in Adapter.Settings.
	Settings map[string]string
	// Logger may be nil.
	Logger hclog.Logger
}

// Resource is one data store: a resource manager, in X/Open's words.
type Resource interface {
	// Begin starts a branch. No XID is begun twice.
	Begin(ctx context.Context, xid XID, opts Options) (Branch, error)

	// Commit makes a prepared branch permanent, and may be called again for the
	// same branch. It returns nil if the branch is now durably committed, by
	// this call or, on evidence, by an earlier one. It returns ErrNotFound if
	// the branch is gone and nothing tells how, and an ErrHeuristic error if it
	// ended otherwise than by committing. Any other error is retried for as
	// long as it takes; reaching a store other than receipt.Server is one. The
	// receipt is empty for a branch that is known only from Recover.
	Commit(ctx context.Context, xid XID, receipt Receipt) error

	// Rollback undoes a prepared branch, on the same terms as Commit.
	Rollback(ctx context.Context, xid XID, receipt Receipt) error

	// Recover lists the branches that the store holds for any tmd node and that
	// this resource could finish: those prepared, and those that ended
	// heuristically and are remembered until Forget. Transactions that are not
	// tmd's are left out.
	Recover(ctx context.Context) ([]Held, error)

	// Forget lets the store drop its memory of a heuristic outcome, which the
	// manager has recorded. It does nothing for any other XID, prepared or not.
	Forget(ctx context.Context, xid XID) error

	// Close frees the resource. Prepared branches stay prepared.
	Close() error
}

// Branch is one transaction's work in one resource, up to its vote.
type Branch interface {
	// Exec runs one operation and returns its result, both JSON objects. The
	// operation is as the user wrote it, with its "resource" member. After an
	// error, only Rollback is called.
	Exec(ctx context.Context, op json.RawMessage) (json.RawMessage, error)

	// Wrote reports, without I/O, whether the branch is known to have changed
	// anything. It is a hint for choosing one-phase commit: a wrong answer
	// costs time, never safety.
	Wrote() bool

	// Prepare checks everything that could make a commit fail, and votes. The
	// receipt matters only with VoteYes. An error is a VoteNo and says why; if
	// the store may have prepared the branch all the same, Recover finds it.
	Prepare(ctx context.Context) (Vote, Receipt, error)

	// Commit commits in one phase, or releases a branch that voted read-only.
	// It ends the branch whatever it returns. An *Error says that the branch
	// was certainly rolled back. Any other error, and any that wraps
	// ErrOutcomeUnknown, says that nobody knows.
	Commit(ctx context.Context) error

	// Rollback ends a branch that has not voted yes. Even if it returns an
	// error, the branch can no longer commit, and the store will free its locks
	// or list it in Recover.
	Rollback(ctx context.Context) error
}

// Options are the terms that all branches of a transaction share.
type Options struct {
	Isolation Isolation
	// ReadOnly makes the resource refuse writes.
	ReadOnly bool
	// Started orders transactions by age, alike on every node.
	Started time.Time
	// Deadline is when the transaction aborts unless it has been decided.
	// It is zero if there is none. It never applies to a prepared branch.
	Deadline time.Time
	// Ops is every operation that the branch will get, in order, if the whole
	// transaction came in one request, and otherwise nil. They have not been
	// checked. A resource may use them to take its locks in a safe order.
	Ops []json.RawMessage
}

// Isolation is an SQL isolation level. A resource may give a stronger one than
// is asked for. The empty level is the resource's default.
type Isolation string

// The isolation levels.
const (
	ReadUncommitted Isolation = "read_uncommitted"
	ReadCommitted   Isolation = "read_committed"
	RepeatableRead  Isolation = "repeatable_read"
	Serializable    Isolation = "serializable"
)

// Vote is a branch's answer to Prepare.
type Vote int

const (
	// VoteNo aborts the transaction.
	VoteNo Vote = iota
	// VoteYes promises that the branch can commit, whatever crashes.
	VoteYes
	// VoteReadOnly says that the branch changed nothing and that what it read
	// is still valid. It keeps its read locks until it is released, since other
	// branches may still be taking theirs.
	VoteReadOnly
)

// Receipt is what an adapter needs to finish a prepared branch safely. The
// manager keeps it in the journal. Each field is short, printable and no secret.
type Receipt struct {
	// Server identifies the server and database that hold the branch, however
	// they are named or reached.
	Server string
	// Evidence is whatever tells, once the branch is gone, how it ended.
	Evidence string
}

// Held is a branch that Recover found.
type Held struct {
	XID XID
	// ReadOnly marks the read locks of a branch that voted read-only, in a store
	// where they outlive the process. Resource.Rollback frees them.
	ReadOnly bool
}

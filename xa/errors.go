package xa

import (
	"errors"
	"fmt"
)

// What can become of a branch that was told to commit or roll back. Adapters
// may wrap these to add detail.
var (
	// ErrNotFound is XAER_NOTA: the branch is gone, and nothing tells how.
	ErrNotFound = errors.New("the branch is gone, with no evidence of how it ended")
	// ErrHeuristicCommit is XA_HEURCOM: told to roll back, it had committed.
	ErrHeuristicCommit = errors.New("the branch was committed outside tmd")
	// ErrHeuristicRollback is XA_HEURRB: told to commit, it had rolled back.
	ErrHeuristicRollback = errors.New("the branch was rolled back outside tmd")
	// ErrHeuristicMixed is XA_HEURMIX: only part of its work took effect.
	ErrHeuristicMixed = errors.New("only part of the branch took effect")
	// ErrHeuristicHazard is XA_HEURHAZ: it may have ended against the decision.
	ErrHeuristicHazard = errors.New("the branch may have ended against the decision")
	// ErrOutcomeUnknown says that a one-phase commit may or may not have happened.
	ErrOutcomeUnknown = errors.New("the outcome of the commit is unknown")
)

// Code is the class of a failure, as users see it in the API.
type Code string

// The classes of failure that a resource reports.
const (
	Invalid           Code = "invalid"            // the operation is malformed or not supported
	OpFailed          Code = "op_failed"          // the store refused it
	ExpectationFailed Code = "expectation_failed" // a condition that the user set was not met
	Deadlock          Code = "deadlock"           // chosen as a deadlock's victim
	Conflict          Code = "conflict"           // lost to a concurrent transaction
	Timeout           Code = "timeout"            // waited too long
	Limit             Code = "limit"              // past a limit, which the message names
	Unavailable       Code = "unavailable"        // the store is out of reach or out of capacity
)

// Error is a failure that dooms a branch, with its class. Users read its message.
type Error struct {
	Code    Code
	Message string
	// Retryable says that the same work is worth trying in a new transaction.
	Retryable bool
	// SQLState is set by SQL stores.
	SQLState string
}

// Errorf returns an Error that is retryable if its class usually is.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{
		Code:      code,
		Message:   fmt.Sprintf(format, args...),
		Retryable: code == Deadlock || code == Conflict || code == Timeout || code == Unavailable,
	}
}

func (e *Error) Error() string { return e.Message }

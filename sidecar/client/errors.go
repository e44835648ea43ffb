package client

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strings"
)

// Outcome is what became of a transaction.
type Outcome string

// The outcomes.
const (
	Undecided Outcome = "undecided"
	Committed Outcome = "committed"
	Aborted   Outcome = "aborted"
	Unknown   Outcome = "unknown"
)

// An [Error] matches the one of these that fits its outcome, in [errors.Is]. If it
// matches none, the call was refused and committed nothing.
var (
	// ErrAborted says that nothing was or will be committed.
	ErrAborted = errors.New("tmd: aborted")
	// ErrOutcomeUnknown says that the transaction may have committed, or may yet.
	ErrOutcomeUnknown = errors.New("tmd: outcome unknown")
	// ErrCommitted says that the call came too late: the transaction, or an earlier
	// one with its idempotency key, has committed.
	ErrCommitted = errors.New("tmd: already committed")
)

// The daemon's codes that the client also gives or reads.
const (
	codeAborted     = "aborted"
	codeConflict    = "conflict"
	codeDeadlock    = "deadlock"
	codeFinished    = "finished"
	codeInProgress  = "in_progress"
	codeInvalid     = "invalid"
	codeLimit       = "limit"
	codeOpFailed    = "op_failed"
	codeTimeout     = "timeout"
	codeUnavailable = "unavailable"
	codeUnknown     = "outcome_unknown"
)

// Error is a failed call. It wraps the error of the driver, the network or the
// application's function, if one was the cause.
type Error struct {
	// ID and Outcome are empty if no transaction began.
	ID      string
	Outcome Outcome
	// Code is one of the HTTP API's, such as "deadlock" or "expectation_failed".
	Code    string
	Message string
	// Retryable says that nothing was or will be committed, and that the work is worth starting anew.
	Retryable bool
	// Resource and SQLState are set where they apply.
	Resource, SQLState string
	// Op is the index of the operation that failed in its call, or -1.
	Op int
	// Heuristic names the branches that ended against the decision.
	Heuristic []string

	cause error
	// lost says that the daemon may have acted on the request.
	lost bool
	// indirect says that the failure may only be the effect of an abort by the daemon.
	indirect bool
}

func (e *Error) Error() string {
	parts := []string{"tmd"}
	switch e.Outcome {
	case "":
	case Committed, Aborted:
		parts = append(parts, string(e.Outcome))
	default:
		parts = append(parts, "outcome "+string(e.Outcome))
	}
	if e.Op >= 0 {
		parts = append(parts, fmt.Sprint("operation ", e.Op))
	}
	if e.Resource != "" {
		parts = append(parts, e.Resource)
	}
	text := strings.Join(append(parts, e.Message), ": ")
	if len(e.Heuristic) > 0 {
		text += "; ended against the decision: " + strings.Join(e.Heuristic, ", ")
	}
	if e.ID != "" {
		text += " (transaction " + e.ID + ")"
	}
	return text
}

// Unwrap returns the cause, if it arose in this process.
func (e *Error) Unwrap() error {
	for _, outcome := range outcomeErrors {
		if !e.Is(outcome) && errors.Is(e.cause, outcome) {
			return foreign{e.cause}
		}
	}
	return e.cause
}

var outcomeErrors = []error{ErrAborted, ErrOutcomeUnknown, ErrCommitted}

// foreign is a cause that has another transaction's outcome. It matches all that the cause does but that.
type foreign struct{ error }

func (f foreign) Is(target error) bool {
	return !slices.Contains(outcomeErrors, target) && errors.Is(f.error, target)
}

func (f foreign) As(target any) bool { return errors.As(f.error, target) }

// Is matches the error for the outcome.
func (e *Error) Is(target error) bool {
	switch e.Outcome {
	case "":
		return false
	case Aborted:
		return target == ErrAborted
	case Committed:
		return target == ErrCommitted
	}
	return target == ErrOutcomeUnknown
}

// orNil keeps a nil *Error from becoming an error that is not nil.
func (e *Error) orNil() error {
	if e == nil {
		return nil
	}
	return e
}

func failure(code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...), Op: -1}
}

func invalid(format string, args ...any) *Error { return failure(codeInvalid, format, args...) }

func because(code string, cause error) *Error {
	return &Error{Code: code, Message: cause.Error(), Op: -1, cause: cause}
}

func unavailable(what string, cause error) *Error {
	e := because(codeUnavailable, fmt.Errorf("%s: %w", what, cause))
	e.Retryable = true
	return e
}

func lost(cause error) *Error {
	e := unavailable("the daemon's reply was lost", cause)
	e.lost = true
	return e
}

// errTimeout ends the context of a transaction that has run out of time.
var errTimeout = fmt.Errorf("the transaction's timeout has passed: %w", context.DeadlineExceeded)

// interrupted is the error for a context that has ended.
func interrupted(ctx context.Context) *Error {
	// A cancellation's cause may be another transaction's timeout.
	if errors.Is(ctx.Err(), context.DeadlineExceeded) && errors.Is(context.Cause(ctx), errTimeout) {
		e := because(codeTimeout, errTimeout)
		e.Retryable = true
		return e
	}
	return because(codeAborted, ctx.Err())
}

// mysqlError matches the MySQL driver's errors, which have no method that gives their codes.
var mysqlError = regexp.MustCompile(`^Error (\d+) \((\w{5})\): `)

// connectFailure classifies the failure to get a connection. A server that is down,
// hangs up or is still starting (57P03) is worth a retry; a wrong password is not.
func connectFailure(resource string, err error) *Error {
	e := sqlFailure(resource, err)
	_, network := errors.AsType[*net.OpError](err)
	// The MySQL driver has only these words for a server that hung up.
	if network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || e.Message == "invalid connection" || e.SQLState == "57P03" {
		e.Code, e.Retryable = codeUnavailable, true
	}
	return e
}

// sqlFailure classifies an error on an attached connection.
func sqlFailure(resource string, err error) *Error {
	e := because(codeOpFailed, err)
	var number string
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		e.SQLState = coded.SQLState()
	} else if match := mysqlError.FindStringSubmatch(e.Message); match != nil {
		number, e.SQLState = match[1], match[2]
	}
	switch {
	case e.SQLState == "40P01", number == "1213", number == "1614":
		e.Code = codeDeadlock
	case e.SQLState == "40001", e.SQLState == "55P03", number == "1205", number == "1020":
		e.Code = codeConflict
	// 53200 is what PostgreSQL gives when max_prepared_transactions is used up.
	case e.SQLState == "53200", e.SQLState == "57P01", errors.Is(err, driver.ErrBadConn):
		e.Code = codeUnavailable
	}
	e.Resource, e.Retryable, e.indirect = resource, e.Code != codeOpFailed, true
	return e
}

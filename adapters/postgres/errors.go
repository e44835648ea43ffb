package postgres

import (
	"errors"
	"strings"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// The SQLSTATEs that mean something to the adapter.
const (
	notSupported          = "0A000"
	outOfRange            = "22003"
	invalidParameter      = "22023"
	readOnlyTransaction   = "25006"
	noSuchStatement       = "26000"
	serializationFailure  = "40001"
	deadlockDetected      = "40P01"
	insufficientPrivilege = "42501"
	undefinedObject       = "42704"
	lockNotAvailable      = "55P03"
	queryCanceled         = "57014"
)

// sqlState returns the code of an error after which the session lives on, or "".
func sqlState(err error) string {
	if e, ok := errors.AsType[*pq.Error](err); ok && !e.Fatal() {
		return string(e.Code)
	}
	return ""
}

// classify turns any error into an *xa.Error. One that is not the server's is
// taken for a broken connection.
func classify(err error) error {
	if _, done := errors.AsType[*xa.Error](err); done || err == nil {
		return err
	}
	e, ok := errors.AsType[*pq.Error](err)
	if !ok {
		return session.Broken("PostgreSQL", err)
	}
	code, state := xa.OpFailed, string(e.Code)
	switch {
	case state == serializationFailure, state == lockNotAvailable:
		code = xa.Conflict
	case state == deadlockDetected:
		code = xa.Deadlock
	case state == queryCanceled:
		code = xa.Timeout
	case strings.HasPrefix(state, "08"), strings.HasPrefix(state, "53"), strings.HasPrefix(state, "57"):
		code = xa.Unavailable
	}
	message := e.Message
	for _, more := range []string{e.Detail, e.Hint} {
		if more != "" {
			message += "; " + more
		}
	}
	failure := xa.Errorf(code, "%s", message)
	failure.SQLState = state
	return failure
}

// connectError tells a server that is down from a configuration that is wrong.
func connectError(err error) error {
	switch _, refused := errors.AsType[*pq.Error](err); {
	case refused:
		return classify(err)
	case errors.Is(err, pq.ErrSSLNotSupported):
		return xa.Errorf(xa.OpFailed, "the server does not offer TLS: turn it on there, or add sslmode=disable to the url")
	case session.Unreachable(err):
		return xa.Errorf(xa.Unavailable, "cannot connect to PostgreSQL: %v", err)
	}
	return xa.Errorf(xa.OpFailed, "cannot connect to PostgreSQL: %v", err)
}

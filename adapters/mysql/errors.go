package mysql

import (
	"cmp"
	"errors"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// The server's error numbers that mean something to the adapter.
const (
	recordChanged       = 1020
	tooManyConnections  = 1040
	noDatabase          = 1046
	noSuchThread        = 1094
	tableAccessDenied   = 1142
	noSuchTable         = 1146
	packetTooLarge      = 1153
	engineLacksFeature  = 1178
	tooManyForUser      = 1203
	lockWaitTimeout     = 1205
	deadlock            = 1213
	userLimitReached    = 1226
	queryInterrupted    = 1317
	xaUnknownXID        = 1397
	xaRolledBack        = 1402
	tooManyStatements   = 1461
	xaTimeout           = 1613
	xaDeadlock          = 1614
	needsReprepare      = 1615
	connectionKilled    = 1927
	mariaDBQueryTimeout = 1969
	mySQLQueryTimeout   = 3024
	mySQLLockNowait     = 3572
	mySQLIdleTimeout    = 4031
)

// errorNumber returns the number of an error from the server, or 0.
func errorNumber(err error) uint16 {
	if e, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return e.Number
	}
	return 0
}

// sqlState returns the code of an error after which the session lives on, or "".
func sqlState(err error) string {
	e, ok := errors.AsType[*mysql.MySQLError](err)
	if !ok || e.Number == connectionKilled || e.Number == mySQLIdleTimeout || string(e.SQLState[:2]) == "08" {
		return ""
	}
	return cmp.Or(strings.Trim(string(e.SQLState[:]), "\x00"), "HY000")
}

// rolledBack reports whether an error from a one-phase commit says that it did not happen.
func rolledBack(err error) bool {
	n := errorNumber(err)
	return n == xaRolledBack || n == xaTimeout || n == xaDeadlock || n == deadlock
}

// classify turns any error into an *xa.Error. One that is not the server's is
// taken for a broken connection.
func classify(err error) error {
	if _, done := errors.AsType[*xa.Error](err); done || err == nil {
		return err
	}
	if errors.Is(err, mysql.ErrPktTooLarge) || errorNumber(err) == packetTooLarge {
		return xa.Errorf(xa.Limit, "the statement is above the server's max_allowed_packet, or the url's maxAllowedPacket")
	}
	e, ok := errors.AsType[*mysql.MySQLError](err)
	if !ok {
		return session.Broken("MySQL", err)
	}
	code, state := xa.OpFailed, sqlState(err)
	switch e.Number {
	case recordChanged, lockWaitTimeout, mySQLLockNowait, needsReprepare:
		code = xa.Conflict
	case deadlock, xaDeadlock:
		code = xa.Deadlock
	case queryInterrupted, xaTimeout, mariaDBQueryTimeout, mySQLQueryTimeout:
		code = xa.Timeout
	case tooManyConnections, tooManyForUser, userLimitReached, tooManyStatements:
		code = xa.Unavailable
	}
	if state == "" {
		code = xa.Unavailable
	}
	failure := xa.Errorf(code, "%s (error %d)", e.Message, e.Number)
	failure.SQLState = state
	return failure
}

// connectError tells a server that is down from a configuration that is wrong.
func connectError(err error) error {
	switch {
	case errorNumber(err) != 0:
		return classify(err)
	case errors.Is(err, mysql.ErrNoTLS):
		return xa.Errorf(xa.OpFailed, "the server does not offer TLS: turn it on there, or take tls out of the url")
	case session.Unreachable(err), errors.Is(err, mysql.ErrInvalidConn):
		return xa.Errorf(xa.Unavailable, "cannot connect to MySQL: %v", err)
	}
	return xa.Errorf(xa.OpFailed, "cannot connect to MySQL: %v", err)
}

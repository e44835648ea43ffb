package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tmd-project/tmd/xa"
)

// isReply reports whether an error is the server's answer.
func isReply(err error) bool {
	_, ok := errors.AsType[goredis.Error](err)
	return ok
}

// didNotRun reports whether a script that ended with this error certainly changed nothing.
func didNotRun(err error) bool {
	_, refused := errors.AsType[*xa.Error](err)
	network, _ := errors.AsType[*net.OpError](err)
	return refused || errors.Is(err, goredis.ErrPoolTimeout) || errors.Is(err, goredis.ErrPoolExhausted) ||
		(network != nil && network.Op == "dial") ||
		(isReply(err) && !strings.Contains(err.Error(), "user_script"))
}

// classify turns any error into an *xa.Error.
func classify(err error) error {
	if e, done := errors.AsType[*xa.Error](err); done {
		return e
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, context.DeadlineExceeded):
		return xa.Errorf(xa.Timeout, "Redis did not answer in time")
	case errors.Is(err, context.Canceled):
		return xa.Errorf(xa.Unavailable, "the call to Redis was cancelled")
	case errors.Is(err, goredis.ErrPoolTimeout):
		return &xa.Error{Code: xa.Limit, Message: "all connections were in use for " + poolTimeout.String() + "; see the resource's max_connections", Retryable: true}
	case untrusted, notTLS:
		return xa.Errorf(xa.OpFailed, "cannot connect to Redis: %v", err)
	case !isReply(err):
		return xa.Errorf(xa.Unavailable, "the connection to Redis failed: %v", err)
	case strings.Contains(err.Error(), "in cluster mode"):
		return errCluster
	}
	switch class, _, _ := strings.Cut(err.Error(), " "); class {
	case "LOADING", "BUSY", "OOM", "READONLY", "MISCONF", "MASTERDOWN", "NOREPLICAS":
		return xa.Errorf(xa.Unavailable, "Redis: %v", err)
	case "NOAUTH", "WRONGPASS":
		return xa.Errorf(xa.OpFailed, "Redis refused the url's user or password (%s)", class)
	}
	if goredis.IsMaxClientsError(err) {
		return xa.Errorf(xa.Unavailable, "Redis: %v", err)
	}
	// For an unknown command, the server repeats the arguments.
	message, _, _ := strings.Cut(err.Error(), ", with args beginning")
	return xa.Errorf(xa.OpFailed, "Redis: %.400s", message)
}

func unexpected(v verdict) error {
	return xa.Errorf(xa.OpFailed, "a script gave the unknown answer %.40q", v.word())
}

// Package redis is the adapter for Redis. docs/redis.md has its set-up,
// commands and limits.
//
// Redis has no prepare, so the adapter supplies one. A branch keeps its writes,
// and a digest of each read, in memory. Prepare is one script: it validates the
// reads, rehearses the writes, locks the keys and stores the intent in Redis.
// Commit is another, which applies the intent and removes it. The driver never
// sends a command twice.
//
// A receipt's Server is a random identity kept in the database. Its Evidence is
// the branch's number, which has a slot that a commit marks, and a digest of the
// address at which that identity was found.
//
// Opening a resource silences the driver's logger, which is one for the process
// and would write unescaped lines to standard error.
package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	goredis "github.com/redis/go-redis/v9"

	"github.com/tmd-project/tmd/adapters/internal/durability"
	"github.com/tmd-project/tmd/xa"
)

// The keys that Go code names. lua/common.lua has them all.
const (
	keyPrefix   = "tmd1:"
	idKey       = keyPrefix + "id"
	preparedKey = keyPrefix + "prepared"
	readingKey  = keyPrefix + "reading"
	damagedKey  = keyPrefix + "damaged"
)

// Adapter returns the adapter for resources of type "redis".
func Adapter() xa.Adapter {
	return xa.Adapter{Type: "redis", Settings: []string{durability.Setting}, Open: open}
}

type resource struct {
	work, phaseTwo *goredis.Client
	log            hclog.Logger
	relaxed        bool
	// longestString is the server's proto-max-bulk-len.
	longestString atomic.Int64
	warnUnchecked sync.Once
	waiters       waiters
}

var _ xa.ServerIdentifier = (*resource)(nil)

func (r *resource) Close() error { return cmp.Or(r.work.Close(), r.phaseTwo.Close()) }

// newIdentity is drawn for each request that may store it, so that a database
// which has lost its keys never gets its old identity back.
func newIdentity() string { return strings.ToLower(rand.Text()) }

// whereIs returns a digest of an identity and of this resource's address.
func (r *resource) whereIs(identity string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %s/%d", identity, r.work.Options().Addr, r.work.Options().DB))
	return fmt.Sprintf("%x", sum[:6])
}

// Server returns the database's identity, as in a receipt. It gives one to a
// database that has none.
func (r *resource) Server(ctx context.Context) (string, error) {
	identity, err := start(ctx, func() (string, error) {
		identity, err := r.phaseTwo.Get(ctx, idKey).Result()
		if !errors.Is(err, goredis.Nil) {
			return identity, err
		}
		if err := r.phaseTwo.SetNX(ctx, idKey, newIdentity(), 0).Err(); err != nil {
			return "", err
		}
		return r.phaseTwo.Get(ctx, idKey).Result()
	}).wait(ctx)
	return identity, classify(err)
}

func (r *resource) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, true)
}

func (r *resource) Rollback(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, false)
}

func (r *resource) finish(ctx context.Context, xid xa.XID, receipt xa.Receipt, commit bool) error {
	how := "rollback"
	if commit {
		how = "commit"
	}
	number, address, _ := strings.Cut(receipt.Evidence, "@")
	v, err := startScript(ctx, r.phaseTwo, finishScript, xid.String(), how, receipt.Server, number, r.longestString.Load()).wait(ctx)
	if err != nil {
		return classify(err)
	}
	switch word := v.word(); {
	case word == "ok":
		for i := 1; i < len(v); i++ {
			r.waiters.wake(v.text(i))
		}
		return nil
	case word == "elsewhere" && address == r.whereIs(receipt.Server):
		return fmt.Errorf("%w: the database has lost tmd's keys; it was flushed, replaced, or restarted without its data", xa.ErrHeuristicHazard)
	case word == "elsewhere":
		return xa.Errorf(xa.Unavailable, "the resource's url leads to another server or database than the one that prepared the branch")
	case word == "failed":
		return xa.Errorf(xa.OpFailed, "%s", v.fault())
	case word == "missing":
		return xa.ErrNotFound
	case word == "was committed" && !commit:
		return xa.ErrHeuristicCommit
	case word == "was rolled back" && commit:
		return xa.ErrHeuristicRollback
	case word == "was committed", word == "was rolled back":
		return nil
	case word == "impossible":
		return lostWrites(xa.ErrHeuristicRollback, v)
	case word == "mixed":
		return lostWrites(xa.ErrHeuristicMixed, v)
	}
	return unexpected(v)
}

func lostWrites(outcome error, v verdict) error {
	return fmt.Errorf("%w: after the prepare, the writes to %s of its keys became impossible; the first is %s", outcome, v.text(3), v.fault())
}

func (r *resource) Recover(ctx context.Context) ([]xa.Held, error) {
	held, err := start(ctx, func() (held []xa.Held, err error) {
		// A branch moves only from the first list to the last.
		for _, key := range []string{preparedKey, readingKey, damagedKey} {
			names, err := r.phaseTwo.HKeys(ctx, key).Result()
			if err != nil {
				return nil, err
			}
			for _, name := range names {
				if xid, err := xa.ParseXID(name); err == nil {
					held = append(held, xa.Held{XID: xid, ReadOnly: key == readingKey})
				}
			}
		}
		return held, nil
	}).wait(ctx)
	return held, classify(err)
}

func (r *resource) Forget(ctx context.Context, xid xa.XID) error {
	_, err := start(ctx, func() (int64, error) { return r.phaseTwo.HDel(ctx, damagedKey, xid.String()).Result() }).wait(ctx)
	return classify(err)
}

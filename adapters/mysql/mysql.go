// Package mysql is the adapter for MariaDB and MySQL, on their XA statements.
// docs/mysql.md has its set-up, values and limits.
//
// A branch has one connection from XA START to its vote, or to its release if it
// only read. Phase two has a pool of its own, and so have the listing of
// prepared branches and the ending of abandoned sessions.
//
// XA PREPARE is made to detach the branch from its session. Left to itself,
// MariaDB does that when the connection closes, and offers the branch to other
// sessions a moment before InnoDB has let go of it. An XA COMMIT or XA ROLLBACK
// in that moment reports success and does nothing: the branch keeps its locks,
// unlisted, until the server restarts. The same moment exists inside a detaching
// XA PREPARE, so a session holds a named lock from before XA START until after
// XA PREPARE, and phase two waits for that lock. The lock also tells which
// session runs a branch.
//
// A receipt's Server is described at identify. There is no Evidence: the server
// keeps no trace of a finished branch.
package mysql

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/adapters/internal/durability"
	"github.com/tmd-project/tmd/adapters/internal/pool"
	"github.com/tmd-project/tmd/adapters/internal/roll"
	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// openTimeout is how long Open waits before it takes the server to be down.
const openTimeout = 2 * time.Second

// Adapter returns the adapter for resources of type "mysql".
func Adapter() xa.Adapter {
	return xa.Adapter{Type: "mysql", Settings: []string{durability.Setting}, Open: open}
}

type resource struct {
	pool.Set[*conn]
	config   *mysql.Config
	relaxed  bool
	log      hclog.Logger
	prepared *roll.Roll[listing]
	// dialect is that of the newest connection, or nil before the first.
	dialect      atomic.Pointer[dialect]
	warnIdentity sync.Once
}

func open(ctx context.Context, cfg xa.Config) (xa.Resource, error) {
	config, err := parseURL(cfg.URL)
	if err != nil {
		return nil, err
	}
	r := &resource{config: config, log: cmp.Or(cfg.Logger, hclog.NewNullLogger())}
	if r.relaxed, err = durability.Relaxed(cfg); err != nil {
		return nil, err
	}
	r.Set = pool.NewSet(cfg.MaxConnections, r.connect)
	r.prepared = roll.New(r.listPrepared)

	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	_, err = r.listPrepared(ctx) // MySQL wants a privilege for it
	if e, ok := errors.AsType[*xa.Error](err); ok && !e.Retryable {
		_ = r.Close()
		return nil, err
	}
	return r, nil
}

func use(ctx context.Context, p *pool.Pool[*conn], f func(*conn) error) error {
	return classify(session.Use(ctx, p, f))
}

// Server implements xa.ServerIdentifier.
func (r *resource) Server(ctx context.Context) (server string, err error) {
	err = use(ctx, r.Control, func(c *conn) error {
		server = c.identities[0]
		return c.Exec("DO 0") // an idle connection may be to a server that has gone
	})
	return server, err
}

func (r *resource) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, "XA COMMIT ", xid, receipt)
}

func (r *resource) Rollback(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, "XA ROLLBACK ", xid, receipt)
}

func (r *resource) finish(ctx context.Context, verb string, xid xa.XID, receipt xa.Receipt) error {
	n, err := nameOf(xid)
	if err != nil {
		return err
	}
	var fate error
	sent := 0
	err = use(ctx, r.PhaseTwo, func(c *conn) error {
		if receipt.Server != "" && !slices.Contains(c.identities, receipt.Server) {
			c.Lost = true // so that the next try looks the host up again
			return xa.Errorf(xa.Unavailable, "the resource's url leads to server %s, but the branch was prepared in %s", c.identities[0], receipt.Server)
		}
		sent++
		refusal := c.Exec(script(n.takeLock(), verb+n.xid, n.releaseLock()))
		if sqlState(refusal) == "" {
			return refusal
		}
		if err := c.Exec(n.releaseLock()); err != nil {
			c.Lost = true
			return err
		}
		switch errorNumber(refusal) {
		case xaRolledBack: // said of a prepared branch only if it changed nothing
			return nil
		case xaUnknownXID:
			held, err := c.recover()
			if held[xid] {
				return xa.Errorf(xa.Unavailable, "the branch is still bound to the connection that prepared it, which must be closed")
			}
			if fate = xa.ErrNotFound; sent > 1 {
				// At the manager's first attempt, "not found" would mean that somebody else ended it.
				fate = xa.Errorf(xa.Unavailable, "the connection was lost, perhaps after the branch had ended")
			}
			return err
		}
		return refusal
	})
	return cmp.Or(err, fate)
}

// listing is the prepared branches of a whole server: XA knows no databases.
type listing struct {
	server string
	held   map[xa.XID]bool
}

func (r *resource) listPrepared(ctx context.Context) (l listing, err error) {
	err = use(ctx, r.Control, func(c *conn) (err error) {
		l.server = c.identities[0]
		l.held, err = c.recover()
		return err
	})
	return l, err
}

func (r *resource) Recover(ctx context.Context) ([]xa.Held, error) {
	l, err := r.listPrepared(ctx)
	if err != nil {
		return nil, err
	}
	var held []xa.Held
	for xid := range l.held {
		held = append(held, xa.Held{XID: xid})
	}
	return held, nil
}

// Forget has nothing to do: the server keeps no list of heuristic outcomes.
func (r *resource) Forget(context.Context, xa.XID) error { return nil }

// kill runs a KILL statement on the number that a query finds, if it finds one.
func (r *resource) kill(ctx context.Context, statement, query string) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	return use(ctx, r.Control, func(c *conn) error {
		row, err := c.Row(query)
		if err != nil || row[0] == "" {
			return err
		}
		if err := c.Exec(statement + " " + row[0]); errorNumber(err) != noSuchThread {
			return err
		}
		return nil
	})
}

// Package postgres is the adapter for PostgreSQL, on PREPARE TRANSACTION.
// docs/postgres.md has its set-up, values and limits.
//
// A branch has one connection from BEGIN to its vote, or to its release if it
// only read. Phase two borrows an idle one, or else has a pool of its own. So have
// the listing of prepared branches and the ending of abandoned backends.
//
// A receipt's Server is the cluster's system identifier and the database's OID.
// Its Evidence is the transaction's number, which txid_status looks up.
package postgres

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/pool"
	"github.com/tmd-project/tmd/adapters/internal/roll"
	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// openTimeout is how long Open waits before it takes the server to be down.
const openTimeout = 2 * time.Second

// Adapter returns the adapter for resources of type "postgres".
func Adapter() xa.Adapter { return xa.Adapter{Type: "postgres", Open: open} }

type resource struct {
	pool.Set[*conn]
	config   pq.Config
	log      hclog.Logger
	prepared *roll.Roll[map[string]prepared]
	// schema counts the signs that cached statements are out of date.
	schema    atomic.Uint64
	catalog   atomic.Value // the last answer to catalogChanges
	warnFsync sync.Once
}

func open(ctx context.Context, cfg xa.Config) (xa.Resource, error) {
	config, err := parseURL(cfg.URL)
	if err != nil {
		return nil, err
	}
	r := &resource{config: config, log: cmp.Or(cfg.Logger, hclog.NewNullLogger())}
	r.Set = pool.NewSet(cfg.MaxConnections, r.connect)
	r.prepared = roll.New(r.listPrepared)

	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	err = use(ctx, r.Control, func(*conn) error { return nil })
	if e, ok := errors.AsType[*xa.Error](err); ok && !e.Retryable {
		return nil, err
	}
	return r, nil
}

func use(ctx context.Context, p *pool.Pool[*conn], f func(*conn) error) error {
	return classify(session.Use(ctx, p, f))
}

func (r *resource) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, true)
}

func (r *resource) Rollback(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.finish(ctx, xid, receipt, false)
}

// finish is durable whatever synchronous_commit says: both statements flush the log.
func (r *resource) finish(ctx context.Context, xid xa.XID, receipt xa.Receipt, commit bool) error {
	verb := "ROLLBACK"
	if commit {
		verb = "COMMIT"
	}
	var fate error
	attempt := func(c *conn) error {
		if receipt.Server != "" && receipt.Server != c.server {
			c.Lost = true // so that the next try looks the host up again
			return xa.Errorf(xa.Unavailable, "the resource's url leads to server/database %s, but the branch was prepared in %s", c.server, receipt.Server)
		}
		err := c.finish(verb, xid)
		if sqlState(err) == undefinedObject {
			fate, err = fateOf(c, receipt.Evidence, commit)
		}
		return err
	}
	// Fewer backends make a server faster, so one that has just worked is preferred.
	if c, ok := r.Work.Spare(func(c *conn) bool { return time.Since(c.idleSince) < trustedFor }); ok {
		err := c.During(ctx, func() error { return attempt(c) })
		if !c.Lost {
			r.Work.Put(c)
			return cmp.Or(classify(err), fate)
		}
		r.Work.Drop(c)
	}
	err := use(ctx, r.PhaseTwo, attempt)
	return cmp.Or(err, fate)
}

// fateOf tells how a branch that is no longer prepared ended: nil if as wanted.
func fateOf(c *conn, evidence string, commit bool) (fate, err error) {
	if _, invalid := strconv.ParseUint(evidence, 10, 64); invalid != nil {
		return xa.ErrNotFound, nil
	}
	row, err := c.Row("SELECT pg_catalog.txid_status(" + evidence + ")")
	switch {
	case sqlState(err) == invalidParameter:
		return fmt.Errorf("%w: the server has no transaction %s; it may have been restored or failed over", xa.ErrHeuristicHazard, evidence), nil
	case err != nil:
		return nil, err
	case row[0] == "":
		return xa.ErrNotFound, nil
	case row[0] == "committed" && !commit:
		return xa.ErrHeuristicCommit, nil
	case row[0] == "aborted" && commit:
		return xa.ErrHeuristicRollback, nil
	case row[0] == "in progress":
		return nil, xa.Errorf(xa.Unavailable, "another session is finishing the branch")
	}
	return nil, nil
}

func (r *resource) Recover(ctx context.Context) (held []xa.Held, err error) {
	err = use(ctx, r.Control, func(c *conn) error {
		held = nil
		if err := r.watchCatalog(c); err != nil {
			return err
		}
		return c.Query("SELECT gid FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()", nil, func(row []string) {
			if xid, err := xa.ParseXID(row[0]); err == nil {
				held = append(held, xa.Held{XID: xid})
			}
		})
	})
	return held, err
}

// Forget has nothing to do: PostgreSQL keeps no list of heuristic outcomes.
func (r *resource) Forget(context.Context, xa.XID) error { return nil }

// terminate ends the backend of a connection that was given up. Closing the
// socket is not enough: a backend notices that only between statements.
func (r *resource) terminate(ctx context.Context, gone *conn) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	return use(ctx, r.Control, func(c *conn) error {
		return c.Query(`SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
			WHERE pid = $1 AND extract(epoch FROM backend_start)::text = $2`, []driver.Value{gone.pid, gone.started}, func([]string) {})
	})
}

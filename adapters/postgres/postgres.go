// Package postgres makes a PostgreSQL database a resource, with PREPARE
// TRANSACTION. A branch holds one pooled connection until it ends or votes yes.
// Phase two and recovery have a pool of their own.
package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/xa"
)

const serverID = `(select system_identifier from pg_catalog.pg_control_system()) || '/' ||
	(select oid from pg_catalog.pg_database where datname = pg_catalog.current_database())`

// Adapter returns the adapter for resources of type "postgres".
func Adapter() xa.Adapter { return xa.Adapter{Type: "postgres", Open: open} }

type resource struct{ work, finish *sql.DB }

func open(ctx context.Context, cfg xa.Config) (xa.Resource, error) {
	connector, err := pq.NewConnector(cfg.URL)
	if err != nil {
		// The driver's message may quote the password.
		return nil, errors.New("url is not a valid PostgreSQL connection string")
	}
	r := &resource{sql.OpenDB(connector), sql.OpenDB(connector)}
	size := cmp.Or(cfg.MaxConnections, 32)
	r.work.SetMaxOpenConns(size)
	r.work.SetMaxIdleConns(size)
	r.finish.SetMaxOpenConns(8)
	r.finish.SetMaxIdleConns(8)
	var slots string
	err = r.finish.QueryRowContext(ctx, "show max_prepared_transactions").Scan(&slots)
	if slots == "0" {
		err = errors.New("max_prepared_transactions is 0: raise it and restart PostgreSQL")
	} else if err == nil || classify(err).Code == xa.Unavailable {
		return r, nil
	}
	return nil, errors.Join(err, r.Close())
}

func (r *resource) Commit(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.end(ctx, "COMMIT", xid, receipt, nil, xa.ErrHeuristicRollback)
}

func (r *resource) Rollback(ctx context.Context, xid xa.XID, receipt xa.Receipt) error {
	return r.end(ctx, "ROLLBACK", xid, receipt, xa.ErrHeuristicCommit, nil)
}

// end finishes a prepared branch, or tells by its evidence how it ended.
func (r *resource) end(ctx context.Context, verb string, xid xa.XID, receipt xa.Receipt, ifCommitted, ifAborted error) error {
	conn, err := r.finish.Conn(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	var server string
	if err := conn.QueryRowContext(ctx, "select "+serverID).Scan(&server); err != nil {
		return err
	}
	if receipt.Server != "" && receipt.Server != server {
		return fmt.Errorf("the branch is in database %s, but the resource reaches %s", receipt.Server, server)
	}
	_, err = conn.ExecContext(ctx, verb+" PREPARED "+pq.QuoteLiteral(xid.String()))
	if err == nil || classify(err).SQLState != "42704" {
		return err
	}
	if receipt.Evidence == "" {
		return xa.ErrNotFound
	}
	var status sql.NullString
	if err := conn.QueryRowContext(ctx, "select pg_catalog.pg_xact_status($1::xid8)", receipt.Evidence).Scan(&status); err != nil {
		return err
	}
	switch status.String {
	case "committed":
		return ifCommitted
	case "aborted":
		return ifAborted
	case "":
		return xa.ErrNotFound
	}
	return errors.New("the branch is still in progress")
}

func (r *resource) Recover(ctx context.Context) ([]xa.Held, error) {
	var names []string
	const query = "select array(select gid from pg_catalog.pg_prepared_xacts where database = pg_catalog.current_database())"
	if err := r.finish.QueryRowContext(ctx, query).Scan(pq.Array(&names)); err != nil {
		return nil, err
	}
	var held []xa.Held
	for _, name := range names {
		if xid, err := xa.ParseXID(name); err == nil {
			held = append(held, xa.Held{XID: xid})
		}
	}
	return held, nil
}

// Forget has nothing to do: PostgreSQL remembers no heuristic outcomes.
func (r *resource) Forget(context.Context, xa.XID) error { return nil }

func (r *resource) Close() error { return errors.Join(r.work.Close(), r.finish.Close()) }

func classify(err error) *xa.Error {
	if known, ok := errors.AsType[*xa.Error](err); ok {
		return known
	}
	refusal, ok := errors.AsType[*pq.Error](err)
	if !ok {
		return xa.Errorf(xa.Unavailable, "%v", err)
	}
	code, state := xa.OpFailed, string(refusal.Code)
	switch {
	case state == "40001":
		code = xa.Conflict
	case state == "40P01":
		code = xa.Deadlock
	case state == "57014" || state == "55P03":
		code = xa.Timeout
	case state[:2] == "53" || state[:2] == "57":
		code = xa.Unavailable
	}
	e := xa.Errorf(code, "%s", refusal.Message)
	e.SQLState = state
	return e
}

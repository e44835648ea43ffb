package postgres

import (
	"context"
	"database/sql/driver"
	"strconv"
	"strings"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// tagPrefix and a transaction's ID are the application_name of a session while
// it works on a branch. That is how any node tells whose locks it holds.
const tagPrefix = "tmd:"

func tag(xid xa.XID) string {
	return "SET LOCAL application_name = " + pq.QuoteLiteral(tagPrefix+xid.Transaction)
}

// listPrepared covers the whole cluster, to tell a branch in the wrong database
// from a missing one. The transaction's number is widened to 64 bits by the
// epoch of a recent one. A role may finish its own branches, and those of a role
// that it may become.
//
// It reads the function behind pg_prepared_xacts, whose joins would double its cost.
const listPrepared = `SELECT p.gid, pg_catalog.pg_get_userbyid(p.ownerid)::text,
		(s.recent + (p.transaction::text::bigint - s.recent + 2147483648 & 4294967295) - 2147483648)::text, p.dbid::text,
		pg_catalog.pg_has_role(p.ownerid, CASE WHEN pg_catalog.current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END)::text
	FROM pg_catalog.pg_prepared_xact() p, pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot()) s (recent)
	WHERE p.gid LIKE 'tmd1:%'`

// prepared is a row of listPrepared.
type prepared struct {
	// database is an OID.
	database, owner string
	receipt         xa.Receipt
	here, allowed   bool
}

func (r *resource) listPrepared(ctx context.Context) (all map[string]prepared, err error) {
	err = use(ctx, r.Control, func(c *conn) error {
		all = map[string]prepared{}
		s, _, err := c.statement(listPrepared, c.schema)
		if err != nil {
			return err
		}
		return c.QueryPrepared(s.Stmt, func(row []string) {
			all[row[0]] = prepared{
				owner: row[1], receipt: xa.Receipt{Server: c.server, Evidence: row[2]},
				database: row[3], here: strings.HasSuffix(c.server, "/"+row[3]), allowed: row[4] == "true",
			}
		})
	})
	return all, err
}

func (r *resource) databaseName(ctx context.Context, oid string) (name string, err error) {
	err = use(ctx, r.Control, func(c *conn) error {
		return c.Query("SELECT datname::text FROM pg_catalog.pg_database WHERE oid = $1", []driver.Value{oid}, func(row []string) { name = row[0] })
	})
	return name, err
}

// Attach implements xa.Attacher.
func (r *resource) Attach(_ context.Context, xid xa.XID, opts xa.Options) (xa.Branch, xa.Attachment, error) {
	begin, err := beginStatement(opts)
	if err != nil {
		return nil, xa.Attachment{}, err
	}
	return attached{r: r, xid: xid}, xa.Attachment{
		GID:      xid.String(),
		Begin:    []string{begin, tag(xid)},
		Prepare:  []string{"PREPARE TRANSACTION " + pq.QuoteLiteral(xid.String())},
		Rollback: []string{"ROLLBACK"},
	}, nil
}

// attached stands for a branch on the application's connection.
type attached struct {
	session.Attached
	r   *resource
	xid xa.XID
}

func (a attached) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	all, err := a.r.prepared.Call(ctx)
	if err != nil {
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	p, found := all[a.xid.String()]
	switch {
	case !found:
		err = xa.Errorf(xa.OpFailed, "the attached branch is not prepared on this resource's server: the application did not run the "+
			"prepare statements, ran them on another server, or ran them after a statement had failed or ended its transaction")
	case !p.here:
		which := "with the OID " + p.database
		if name, err := a.r.databaseName(ctx, p.database); err == nil {
			which = strconv.Quote(name)
		}
		err = xa.Errorf(xa.OpFailed, "the attached branch was prepared in database %s, which is not this resource's database", which)
	case !p.allowed:
		err = xa.Errorf(xa.OpFailed, "the attached branch was prepared by role %[1]q, and this resource's role may not finish it: "+
			"connect both as one role, or grant %[1]q to the resource's role", p.owner)
	default:
		return xa.VoteYes, p.receipt, nil
	}
	return xa.VoteNo, xa.Receipt{}, err
}

// Rollback leaves an idle session alone: it is the application's.
func (a attached) Rollback(ctx context.Context) error {
	// Cancelling fails the session's transaction, which frees its locks. It takes
	// a privilege that the resource may lack.
	_ = use(ctx, a.r.Control, func(c *conn) error {
		return c.Query(`SELECT pg_catalog.pg_cancel_backend(pid) FROM pg_catalog.pg_stat_activity
			WHERE application_name = $1 AND state = 'active' AND wait_event_type IN ('Lock', 'Timeout')`,
			[]driver.Value{tagPrefix + a.xid.Transaction}, func([]string) {})
	})
	all, err := a.r.prepared.Call(ctx)
	p, found := all[a.xid.String()]
	switch {
	case !found:
		return err
	case p.here:
		return a.r.Rollback(ctx, a.xid, p.receipt)
	}
	// No scan would find it there.
	if err = a.r.rollbackIn(ctx, p.database, a.xid); err != nil {
		a.r.log.Warn("an aborted branch stays prepared in another database, which pg_prepared_xacts names; run ROLLBACK PREPARED there",
			"gid", a.xid.String(), "error", err)
	}
	return err
}

// rollbackIn rolls back a branch in the database with this OID.
func (r *resource) rollbackIn(ctx context.Context, oid string, xid xa.XID) (err error) {
	config := r.config.Clone()
	if config.Database, err = r.databaseName(ctx, oid); err != nil {
		return err
	}
	c, err := r.connectTo(ctx, config)
	if err != nil {
		return err
	}
	defer func() { _ = c.Close() }()
	return c.During(ctx, func() error { return c.finish("ROLLBACK", xid) })
}

// finish commits or rolls back a prepared transaction, as its owner if need be.
func (c *conn) finish(verb string, xid xa.XID) error {
	gid := pq.QuoteLiteral(xid.String())
	statement := verb + " PREPARED " + gid
	if err := c.Exec(statement); sqlState(err) != insufficientPrivilege {
		return err
	}
	err := c.Exec("SELECT pg_catalog.set_config('role', owner, false) FROM pg_catalog.pg_prepared_xacts WHERE gid = " + gid)
	if sqlState(err) == insufficientPrivilege {
		return xa.Errorf(xa.OpFailed, "the resource's role may not finish the branch: run %s as the role that prepared it, "+
			"or grant that role to the resource's", statement)
	} else if err != nil {
		return err
	}
	err = c.Exec(statement)
	c.Lost = c.Exec("RESET ROLE") != nil
	return err
}

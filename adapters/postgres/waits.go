package postgres

import (
	"context"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// listWaits gives a waiter's name and process, a holder's name and process, the
// lock, and when the wait began (from PostgreSQL 14).
//
// pg_blocking_pids shows every prepared transaction as process 0, so those are
// matched by their locks. The numbers are the rows of the table of conflicting
// modes, a bit for each mode.
const listWaits = `WITH locks AS (
		SELECT l.*, ROW(locktype, database, relation, page, tuple, virtualxid, transactionid::text, classid, objid, objsubid)::text AS tag,
			pg_catalog.array_position('{AccessShareLock,RowShareLock,RowExclusiveLock,ShareUpdateExclusiveLock,ShareLock,ShareRowExclusiveLock,ExclusiveLock,AccessExclusiveLock}'::text[], mode) AS strength
		FROM pg_catalog.pg_locks l WHERE NOT granted OR pid IS NULL
	), sessions AS (
		SELECT pid, application_name FROM pg_catalog.pg_stat_get_activity(NULL)
	)
	SELECT s.application_name, w.pid::text, h.name, h.pid::text,
		CASE w.locktype WHEN 'transactionid' THEN 'a row' WHEN 'tuple' THEN 'a row of ' || w.relation::regclass
			WHEN 'relation' THEN w.mode || ' on ' || w.relation::regclass ELSE w.mode || ' of type ' || w.locktype END,
		w.tag || coalesce(pg_catalog.to_jsonb(w) ->> 'waitstart', '')
	FROM locks w JOIN sessions s USING (pid), LATERAL (
		SELECT b.application_name AS name, b.pid FROM sessions b WHERE b.pid = ANY (pg_catalog.pg_blocking_pids(w.pid))
		UNION
		SELECT p.gid, 0 FROM locks held JOIN locks own USING (virtualtransaction) JOIN pg_catalog.pg_prepared_xacts p ON p.transaction = own.transactionid
		WHERE held.pid IS NULL AND held.tag = w.tag AND ('{128,192,240,248,236,252,254,255}'::int[])[w.strength] & (1 << held.strength - 1) <> 0
	) h
	WHERE NOT w.granted LIMIT 4096`

// Waits implements xa.WaitReporter, for the whole cluster.
func (r *resource) Waits(ctx context.Context) (waits []xa.Wait, err error) {
	err = use(ctx, r.Control, func(c *conn) error {
		waits = nil
		s, _, err := c.statement(listWaits, c.schema)
		if err != nil {
			return err
		}
		return c.QueryPrepared(s.Stmt, func(row []string) {
			waits = append(waits, xa.Wait{Waiter: party(row[0], row[1]), Holder: party(row[2], row[3]), Lock: row[4], Instance: row[1] + row[5]})
		})
	})
	return waits, err
}

// party names a session by its application_name, or a prepared transaction by its gid.
func party(name, pid string) string {
	if pid == "0" {
		if xid, err := xa.ParseXID(name); err == nil {
			return xid.Transaction
		}
		return "prepared transaction " + name
	}
	if id, tagged := strings.CutPrefix(name, tagPrefix); tagged && id != "" {
		return id
	}
	return "process " + pid
}

// Server implements xa.ServerIdentifier.
func (r *resource) Server(ctx context.Context) (server string, err error) {
	err = use(ctx, r.Control, func(c *conn) error {
		server = c.server
		return c.Exec("SELECT") // an idle connection may outlive its server
	})
	return server, err
}

package postgres_test

import (
	"crypto/rand"
	"database/sql"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// attach begins an attached branch on a connection of the application's database.
func (d *database) attach(app *database) (branch, *sql.Conn, xa.Attachment) {
	xid := xa.XID{Transaction: strings.ToLower(rand.Text()), Branch: "b"}
	handle, attachment, err := d.resource.(xa.Attacher).Attach(d.Context(), xid, xa.Options{})
	require.NoError(d, err)
	conn, err := app.outside.Conn(d.Context())
	require.NoError(d, err)
	d.Cleanup(func() { _ = conn.Close() })
	d.runOn(conn, append(attachment.Begin, insert)...)
	return branch{handle, d, xid}, conn, attachment
}

func (d *database) runOn(conn *sql.Conn, statements ...string) {
	for _, statement := range statements {
		_, err := conn.ExecContext(d.Context(), statement)
		require.NoError(d, err)
	}
}

const ourPrepared = "pg_prepared_xacts where database = current_database()"

func TestAttachedReceiptIsEvidence(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	b, conn, a := d.attach(d)
	d.runOn(conn, a.Prepare...)
	receipt := b.prepare()
	d.exec("rollback prepared '" + a.GID + "'")
	require.ErrorIs(t, d.resource.Commit(t.Context(), b.xid, receipt), xa.ErrHeuristicRollback)
}

func TestAttachedInAnotherDatabaseIsRolledBackThere(t *testing.T) {
	t.Parallel()
	d, other := newDatabase(t), newDatabase(t)
	b, conn, a := d.attach(other)
	d.runOn(conn, a.Prepare...)
	_, _, err := b.Prepare(t.Context())
	require.ErrorContains(t, err, "not this resource's database")
	require.NoError(t, b.Rollback(t.Context()))
	require.Zero(t, other.count(ourPrepared))
}

func TestAttachedByAnotherRole(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	app, manager := "app_"+strings.ToLower(rand.Text()), "tmd_"+strings.ToLower(rand.Text())
	d.exec("create role " + app + "; create role " + manager + " login password 'p'; grant all on kv to " + app)
	u, err := url.Parse(d.url)
	require.NoError(t, err)
	u.User = url.UserPassword(manager, "p")
	d.reach(u.String())

	b, conn, a := d.attach(d)
	d.runOn(conn, append([]string{"set local role " + app}, a.Prepare...)...)
	_, _, err = b.Prepare(t.Context())
	require.ErrorContains(t, err, "may not finish it")
	require.ErrorContains(t, b.Rollback(t.Context()), "ROLLBACK PREPARED '"+a.GID+"' as the role that prepared it")

	d.exec("grant " + app + " to " + manager)
	require.NoError(t, d.resource.Commit(t.Context(), b.xid, b.prepare()))
	require.Equal(t, 1, d.count("kv"))
}

func TestAbortCancelsAnAttachedStatement(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	b, conn, _ := d.attach(d)
	failed := make(chan error, 1)
	go func() {
		_, err := conn.ExecContext(t.Context(), "select pg_sleep(600)")
		failed <- err
	}()
	require.Eventually(t, func() bool {
		return d.count("pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()") == 1
	}, time.Minute, 10*time.Millisecond)
	require.NoError(t, b.Rollback(t.Context()))
	require.ErrorContains(t, <-failed, "canceling statement")
}

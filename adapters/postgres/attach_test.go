package postgres_test

import (
	"crypto/rand"
	"database/sql"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/internal/sqltest"
	"github.com/tmd-project/tmd/xa"
)

// attach begins an attached branch on a connection of the application's database.
func attach(d *database, app *database) (branch, *sql.Conn, xa.Attachment) {
	xid := sqltest.NewXID()
	handle, attachment, err := d.Resource.(xa.Attacher).Attach(d.Context(), xid, xa.Options{})
	require.NoError(d, err)
	conn, err := app.Outside.Conn(d.Context())
	require.NoError(d, err)
	d.Cleanup(func() { _ = conn.Close() })
	runOn(d, conn, append(attachment.Begin, insert)...)
	return branch{Branch: handle, Database: d, XID: xid}, conn, attachment
}

func runOn(d *database, conn *sql.Conn, statements ...string) {
	for _, statement := range statements {
		_, err := conn.ExecContext(d.Context(), statement)
		require.NoError(d, err)
	}
}

const ourPrepared = "pg_prepared_xacts where database = current_database()"

func TestAttachedReceiptIsEvidence(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	b, conn, a := attach(d, d)
	runOn(d, conn, a.Prepare...)
	receipt := b.Vote(xa.VoteYes)
	d.Do("rollback prepared '" + a.GID + "'")
	require.ErrorIs(t, d.Resource.Commit(t.Context(), b.XID, receipt), xa.ErrHeuristicRollback)
}

func TestAttachedInAnotherDatabaseIsRolledBackThere(t *testing.T) {
	t.Parallel()
	d, other := newDatabase(t), newDatabase(t)
	b, conn, a := attach(d, other)
	runOn(d, conn, a.Prepare...)
	_, _, err := b.Prepare(t.Context())
	require.ErrorContains(t, err, "not this resource's database")
	require.NoError(t, b.Rollback(t.Context()))
	require.Zero(t, other.Count(ourPrepared))
}

func TestAttachedByAnotherRole(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	app, manager := "app_"+strings.ToLower(rand.Text()), "tmd_"+strings.ToLower(rand.Text())
	d.Do("create role " + app + "; create role " + manager + " login password 'p'; grant all on kv to " + app)
	u, err := url.Parse(d.URL)
	require.NoError(t, err)
	u.User = url.UserPassword(manager, "p")
	d.Reach(u.String())

	b, conn, a := attach(d, d)
	runOn(d, conn, append([]string{"set local role " + app}, a.Prepare...)...)
	_, _, err = b.Prepare(t.Context())
	require.ErrorContains(t, err, "may not finish it")
	require.ErrorContains(t, b.Rollback(t.Context()), "ROLLBACK PREPARED '"+a.GID+"' as the role that prepared it")

	d.Do("grant " + app + " to " + manager)
	require.NoError(t, d.Resource.Commit(t.Context(), b.XID, b.Vote(xa.VoteYes)))
	require.Equal(t, 1, d.Count("kv"))
}

func TestAbortCancelsAnAttachedStatement(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	b, conn, _ := attach(d, d)
	failed := make(chan error, 1)
	go func() {
		_, err := conn.ExecContext(t.Context(), "select pg_sleep(600)")
		failed <- err
	}()
	require.Eventually(t, func() bool {
		return d.Count("pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()") == 1
	}, time.Minute, 10*time.Millisecond)
	require.NoError(t, b.Rollback(t.Context()))
	require.ErrorContains(t, <-failed, "canceling statement")
}

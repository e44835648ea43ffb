package mysql_test

import (
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/internal/sqltest"
	"github.com/tmd-project/tmd/xa"
)

// application is an attached branch with the connection that runs it.
type application struct {
	branch
	steps xa.Attachment
	conn  *sql.Conn
}

func attach(d *database, opts xa.Options, statements ...string) application {
	xid := sqltest.NewXID()
	handle, attachment, err := d.Resource.(xa.Attacher).Attach(d.Context(), xid, opts)
	require.NoError(d, err)
	conn, err := d.Outside.Conn(d.Context())
	require.NoError(d, err)
	d.Cleanup(func() { _ = conn.Close() })
	a := application{branch{Branch: handle, Database: d, XID: xid}, attachment, conn}
	require.NoError(d, a.send(append(attachment.Begin, statements...)...))
	return a
}

func (a application) send(statements ...string) error {
	for _, statement := range statements {
		if _, err := a.conn.ExecContext(a.Context(), statement); err != nil {
			return err
		}
	}
	return nil
}

func (a application) prepare() {
	require.NoError(a, a.send(a.steps.Prepare...))
}

// A branch that is detached only by the close is at first unknown, and then can be lost.
func TestAttachedCommitWhileTheConnectionCloses(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	const rounds = 30
	for range rounds {
		a := attach(d, xa.Options{}, insert)
		a.prepare()
		receipt := a.Vote(xa.VoteYes)
		go func() { _ = a.conn.Close() }()
		require.NoError(t, d.Resource.Commit(t.Context(), a.XID, receipt))
	}
	require.Equal(t, rounds, d.Count("kv"))
}

func TestPhaseTwoWaitsForThePreparingSession(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := attach(d, xa.Options{}, insert)
	last := len(a.steps.Prepare) - 1
	require.NoError(t, a.send(a.steps.Prepare[:last]...))
	receipt, done := a.Vote(xa.VoteYes), make(chan error, 1)
	go func() { done <- d.Resource.Commit(t.Context(), a.XID, receipt) }()
	require.Eventually(t, func() bool {
		return d.Count("information_schema.processlist where db = database() and state = 'User lock'") == 1
	}, time.Minute, 10*time.Millisecond)
	require.NoError(t, a.send(a.steps.Prepare[last]))
	require.NoError(t, <-done)
}

func TestAttachedThatOnlyRead(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := attach(d, xa.Options{Isolation: xa.Serializable, ReadOnly: true}, "select * from kv")
	require.ErrorContains(t, a.send(insert), "READ ONLY")
	a.prepare()
	require.NoError(t, a.conn.Close())
	a.Finish()
	a = attach(d, xa.Options{})
	a.prepare()
	a.Finish()
}

func TestAttachedThatIsNotPrepared(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := attach(d, xa.Options{}, insert)
	_, _, err := a.Prepare(t.Context())
	failure(t, err, xa.OpFailed, "not prepared on this resource's server")
	require.NoError(t, a.Rollback(t.Context()))
	require.NoError(t, a.send(a.steps.Rollback...))

	require.NoError(t, a.send(insert), "the connection is fit for other work")
	require.Equal(t, 1, d.Count("kv"))
}

func TestAbortUndoesAnAttachedBranch(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	early, late := attach(d, xa.Options{}, insert), attach(d, xa.Options{}, insert)
	early.prepare()
	require.NoError(t, early.Rollback(t.Context()))
	require.NoError(t, late.Rollback(t.Context()))
	late.prepare()

	held, err := d.Resource.Recover(t.Context())
	require.NoError(t, err)
	require.NotContains(t, held, xa.Held{XID: early.XID})
	require.Contains(t, held, xa.Held{XID: late.XID})
	require.NoError(t, d.Resource.Rollback(t.Context(), late.XID, xa.Receipt{}))
	require.Zero(t, d.Count("kv for update nowait"))
}

func TestABranchStillBoundToItsConnectionIsNotGone(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := attach(d, xa.Options{}, insert)
	require.NoError(t, a.send("xa end "+a.steps.GID, "xa prepare "+a.steps.GID, "do release_all_locks()"))
	failure(t, d.Resource.Commit(t.Context(), a.XID, a.Vote(xa.VoteYes)), xa.Unavailable, "must be closed")
	require.NoError(t, a.send("xa rollback "+a.steps.GID))
}

func TestAttachedWriteThatCannotRollBack(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create table plain (n int) engine = MyISAM")
	a := attach(d, xa.Options{}, "insert into plain values (1)")
	require.ErrorContains(t, a.send(a.steps.Prepare...), "cannot roll back")
}

func TestAbortCancelsAnAttachedStatement(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := attach(d, xa.Options{})
	failed := make(chan error, 1)
	go func() { failed <- a.send("insert into kv values ('k', sleep(600))") }()
	require.Eventually(t, func() bool { return d.Count(sleeping) == 1 }, time.Minute, 10*time.Millisecond)
	require.NoError(t, a.Rollback(t.Context()))
	require.ErrorContains(t, <-failed, "interrupted")
}

const sleeping = "information_schema.processlist where db = database() and state = 'User sleep'"

package mysql_test

import (
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// application is an attached branch with the connection that runs it.
type application struct {
	branch
	steps xa.Attachment
	conn  *sql.Conn
}

func (d *database) attach(opts xa.Options, statements ...string) application {
	xid := newXID()
	handle, attachment, err := d.resource.(xa.Attacher).Attach(d.Context(), xid, opts)
	require.NoError(d, err)
	conn, err := d.outside.Conn(d.Context())
	require.NoError(d, err)
	d.Cleanup(func() { _ = conn.Close() })
	a := application{branch{handle, d, xid}, attachment, conn}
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
		a := d.attach(xa.Options{}, insert)
		a.prepare()
		receipt := a.vote(xa.VoteYes)
		go func() { _ = a.conn.Close() }()
		require.NoError(t, d.resource.Commit(t.Context(), a.xid, receipt))
	}
	require.Equal(t, rounds, d.count("kv"))
}

func TestPhaseTwoWaitsForThePreparingSession(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := d.attach(xa.Options{}, insert)
	last := len(a.steps.Prepare) - 1
	require.NoError(t, a.send(a.steps.Prepare[:last]...))
	receipt, done := a.vote(xa.VoteYes), make(chan error, 1)
	go func() { done <- d.resource.Commit(t.Context(), a.xid, receipt) }()
	require.Eventually(t, func() bool {
		return d.count("information_schema.processlist where db = database() and state = 'User lock'") == 1
	}, time.Minute, 10*time.Millisecond)
	require.NoError(t, a.send(a.steps.Prepare[last]))
	require.NoError(t, <-done)
}

func TestAttachedThatOnlyRead(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := d.attach(xa.Options{Isolation: xa.Serializable, ReadOnly: true}, "select * from kv")
	require.ErrorContains(t, a.send(insert), "READ ONLY")
	a.prepare()
	require.NoError(t, a.conn.Close())
	a.commit()
	a = d.attach(xa.Options{})
	a.prepare()
	a.commit()
}

func TestAttachedThatIsNotPrepared(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := d.attach(xa.Options{}, insert)
	_, _, err := a.Prepare(t.Context())
	failure(t, err, xa.OpFailed, "not prepared on this resource's server")
	require.NoError(t, a.Rollback(t.Context()))
	require.NoError(t, a.send(a.steps.Rollback...))

	require.NoError(t, a.send(insert), "the connection is fit for other work")
	require.Equal(t, 1, d.count("kv"))
}

func TestAbortUndoesAnAttachedBranch(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	early, late := d.attach(xa.Options{}, insert), d.attach(xa.Options{}, insert)
	early.prepare()
	require.NoError(t, early.Rollback(t.Context()))
	require.NoError(t, late.Rollback(t.Context()))
	late.prepare()

	held, err := d.resource.Recover(t.Context())
	require.NoError(t, err)
	require.NotContains(t, held, xa.Held{XID: early.xid})
	require.Contains(t, held, xa.Held{XID: late.xid})
	require.NoError(t, d.resource.Rollback(t.Context(), late.xid, xa.Receipt{}))
	require.Zero(t, d.count("kv for update nowait"))
}

func TestABranchStillBoundToItsConnectionIsNotGone(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := d.attach(xa.Options{}, insert)
	require.NoError(t, a.send("xa end "+a.steps.GID, "xa prepare "+a.steps.GID, "do release_all_locks()"))
	failure(t, d.resource.Commit(t.Context(), a.xid, a.vote(xa.VoteYes)), xa.Unavailable, "must be closed")
	require.NoError(t, a.send("xa rollback "+a.steps.GID))
}

func TestAttachedWriteThatCannotRollBack(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.exec("create table plain (n int) engine = MyISAM")
	a := d.attach(xa.Options{}, "insert into plain values (1)")
	require.ErrorContains(t, a.send(a.steps.Prepare...), "cannot roll back")
}

func TestAbortCancelsAnAttachedStatement(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	a := d.attach(xa.Options{})
	failed := make(chan error, 1)
	go func() { failed <- a.send("insert into kv values ('k', sleep(600))") }()
	require.Eventually(t, func() bool { return d.count(sleeping) == 1 }, time.Minute, 10*time.Millisecond)
	require.NoError(t, a.Rollback(t.Context()))
	require.ErrorContains(t, <-failed, "interrupted")
}

const sleeping = "information_schema.processlist where db = database() and state = 'User sleep'"

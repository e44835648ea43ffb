package postgres_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
)

func TestTwoPhaseCommit(t *testing.T) {
	ctx := t.Context()
	r, err := postgres.Adapter().Open(ctx, xa.Config{URL: testenv.Postgres(t).URL})
	require.NoError(t, err)
	defer func() { require.NoError(t, r.Close()) }()
	xid := xa.XID{Transaction: "a", Branch: "b"}
	b, err := r.Begin(ctx, xid, xa.Options{})
	require.NoError(t, err)
	_, err = b.Exec(ctx, []byte(`{"sql":"create table t (n int8)"}`))
	require.NoError(t, err)
	got, err := b.Exec(ctx, []byte(`{"sql":"insert into t values ($1) returning n","args":[9007199254740993]}`))
	require.NoError(t, err)
	require.Equal(t, `{"rows_affected":1,"columns":["n"],"rows":[[9007199254740993]]}`, string(got))
	vote, receipt, err := b.Prepare(ctx)
	require.NoError(t, err)
	require.Equal(t, xa.VoteYes, vote)
	held, err := r.Recover(ctx)
	require.NoError(t, err)
	require.Equal(t, []xa.Held{{XID: xid}}, held)
	require.NoError(t, r.Commit(ctx, xid, receipt))
	require.NoError(t, r.Commit(ctx, xid, receipt))
	require.ErrorIs(t, r.Rollback(ctx, xid, receipt), xa.ErrHeuristicCommit)

	for _, sql := range []string{"commit", "select 1; commit"} {
		b, err = r.Begin(ctx, xa.XID{Transaction: "c", Branch: sql[:1]}, xa.Options{})
		require.NoError(t, err)
		_, err = b.Exec(ctx, []byte(`{"sql":"`+sql+`"}`))
		require.Error(t, err)
		require.NoError(t, b.Rollback(ctx))
	}
}

package postgres_test

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
	"github.com/tmd-project/tmd/xa/xatest"
)

func sqlOp(text string, args ...string) json.RawMessage {
	op, _ := json.Marshal(map[string]any{"resource": "r", "sql": text, "args": args})
	return op
}

func TestContract(t *testing.T) {
	srv := testenv.Postgres(t)
	db, err := sql.Open("postgres", srv.URL)
	require.NoError(t, err)
	defer func() { _ = db.Close() }()
	_, err = db.Exec("create table kv (k text primary key, v text)")
	require.NoError(t, err)
	open := func(t *testing.T) xa.Resource {
		r, err := postgres.Adapter().Open(t.Context(), xa.Config{URL: srv.URL, MaxConnections: 1})
		require.NoError(t, err)
		return r
	}
	xatest.Run(t, xatest.Harness{
		Open:  open,
		Write: func(k, v string) json.RawMessage { return sqlOp("insert into kv values ($1, $2)", k, v) },
		Read:  func(k string) json.RawMessage { return sqlOp("select v from kv where k = $1", k) },
		Committed: func(t *testing.T, k string) (v string) {
			require.NoError(t, db.QueryRow("select coalesce(max(v), '') from kv where k = $1", k).Scan(&v))
			return v
		},
	})

	r, n := open(t), 0
	defer func() { _ = r.Close() }()
	run := func(ctx context.Context, text string) (string, error) {
		n++
		b, err := r.Begin(t.Context(), xa.XID{Transaction: fmt.Sprint(n), Branch: "b"}, xa.Options{})
		require.NoError(t, err)
		defer func() { _ = b.Rollback(t.Context()) }()
		got, err := b.Exec(ctx, sqlOp(text))
		if err == nil {
			_, _, err = b.Prepare(ctx)
		}
		return string(got), err
	}
	for _, text := range []string{"END", ";commit", "/* /* */ select */ commit", "/* /*/ select */ */ commit", "-- select\rcommit", "rollback and chain", "copy kv to stdout"} {
		_, err := run(t.Context(), text)
		require.ErrorContains(t, err, "are refused", text)
	}
	_, err = run(t.Context(), "/* a */ notify c")
	require.ErrorContains(t, err, "has run NOTIFY")

	_, err = run(t.Context(), "select pg_advisory_lock(1)")
	require.NoError(t, err)
	got, err := run(t.Context(), "select 1 from pg_locks where locktype = 'advisory'")
	require.NoError(t, err)
	require.Contains(t, got, `"rows":[]`)

	short, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err = run(short, "select pg_sleep(600)")
	require.Error(t, err)

	_, err = run(t.Context(), "select 1")
	require.NoError(t, err)
	srv.Kill(t)
	require.NoError(t, open(t).Close(), "Open while the server is down")
	srv.Start(t)
	_, err = run(t.Context(), "select 1")
	require.NoError(t, err, "a stale connection is replaced")

	_, err = postgres.Adapter().Open(t.Context(), xa.Config{URL: strings.Replace(srv.URL, testenv.Password, "wrong", 1)})
	require.ErrorContains(t, err, "password authentication failed")
}

func TestOpenNeedsPreparedTransactions(t *testing.T) {
	_, err := postgres.Adapter().Open(t.Context(), xa.Config{URL: testenv.Postgres(t, "max_prepared_transactions=0").URL})
	require.ErrorContains(t, err, "max_prepared_transactions is 0")
}

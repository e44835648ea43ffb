package postgres_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/internal/sqltest"
	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
	"github.com/tmd-project/tmd/xa/xatest"
)

func TestMain(m *testing.M) { testenv.Main(m) }

type (
	database = sqltest.Database
	branch   = sqltest.Branch
)

var op, failure = sqltest.Op, sqltest.Failure

const insert = "insert into kv values (md5(random()::text), 'v')"

func newDatabase(t *testing.T) *database {
	return databaseAt(t, testenv.SharedPostgres(t).NewDatabase(t))
}

func databaseAt(t *testing.T, url string) *database {
	d := sqltest.New(t, postgres.Adapter(), url, url)
	d.Do("create table kv (k text primary key, v text)")
	return d
}

func open(t *testing.T, url string, connections int) xa.Resource {
	r, err := postgres.Adapter().Open(t.Context(), xa.Config{URL: url, MaxConnections: connections})
	require.NoError(t, err)
	return r
}

func TestContract(t *testing.T) {
	server := testenv.Postgres(t)
	d := databaseAt(t, server.NewDatabase(t))
	d.Do("create table once (n int unique deferrable initially deferred)")
	xatest.Run(t, xatest.Harness{
		Open: func(t *testing.T) xa.Resource { return open(t, d.URL, 8) },
		Write: func(key, value string) json.RawMessage {
			return op("insert into kv values ($1, $2) on conflict (k) do update set v = $2", fmt.Sprintf(`"args":[%q,%q]`, key, value))
		},
		Read: func(key string) json.RawMessage {
			return op("select v from kv where k = $1", fmt.Sprintf(`"args":[%q]`, key))
		},
		Committed: func(t *testing.T, key string) (value string) {
			require.NoError(t, d.Outside.QueryRow("select coalesce(max(v), '') from kv where k = $1", key).Scan(&value))
			return value
		},
		Connections: 8,
		VoteNo:      func(string) json.RawMessage { return op("insert into once values (1), (1)") },
		Crash: func(t *testing.T) {
			server.Kill(t)
			server.Start(t)
		},
		FinishByHand: func(_ *testing.T, xid xa.XID, commit bool) {
			d.Do(map[bool]string{true: "commit", false: "rollback"}[commit] + " prepared '" + xid.String() + "'")
		},
		OpenOther: func(t *testing.T) xa.Resource { return open(t, server.NewDatabase(t), 1) },
		PrepareForeign: func(t *testing.T) {
			d.Do("begin; " + insert + "; prepare transaction 'tmd1 is not my name'")
			t.Cleanup(func() { d.Do("rollback prepared 'tmd1 is not my name'") })
		},
	})
}

func TestOpenNamesWhatIsWrongAndNoPassword(t *testing.T) {
	good := testenv.SharedPostgres(t).NewDatabase(t)
	u, err := url.Parse(good)
	require.NoError(t, err)
	for bad, want := range map[string]string{
		"":                                                     "needs a url",
		"mysql://u:hush@127.0.0.1/d":                           "must begin with postgres://",
		"postgres://u:hush%zz@127.0.0.1/d":                     "malformed",
		"postgres://u:1/hush@127.0.0.1/d":                      "malformed",
		"host=127.0.0.1 password=a hush":                       "not a PostgreSQL URL",
		strings.Replace(good, "disable", "hush", 1):            "sslmode",
		strings.Replace(good, "disable", "require", 1):         "sslmode=disable",
		strings.Replace(good, testenv.Password, "hush", 1):     "password authentication failed",
		strings.Replace(good, u.Path+"?", "/nowhere?", 1):      "does not exist",
		testenv.Postgres(t, "max_prepared_transactions=0").URL: "max_prepared_transactions is 0",
	} {
		_, err := postgres.Adapter().Open(t.Context(), xa.Config{URL: bad})
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "hush")
		require.NotContains(t, err.Error(), testenv.Password)
	}
}

func TestAnOrdinaryRoleIsEnough(t *testing.T) {
	d := newDatabase(t)
	role := "r" + strings.ToLower(rand.Text())
	d.Do("create role " + role + " login password 'p'; grant all on kv to " + role)
	u, err := url.Parse(d.URL)
	require.NoError(t, err)
	u.User = url.UserPassword(role, "p")
	d.Reach(u.String())

	b := d.Begin(xa.Options{}, insert)
	receipt := b.Vote(xa.VoteYes)
	for range 2 {
		require.NoError(t, d.Resource.Commit(t.Context(), b.XID, receipt))
	}
	interrupt(d)
}

// interrupt checks that a running statement ends on the server too.
func interrupt(d *database) {
	const sleeping = "pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'"
	b := d.Begin(xa.Options{})
	ctx, cancel := context.WithCancel(d.Context())
	defer cancel()
	done := make(chan error)
	go func() {
		_, err := b.Exec(ctx, op("select pg_sleep(600)"))
		done <- err
	}()
	require.Eventually(d, func() bool { return d.Count(sleeping) == 1 }, time.Minute, 10*time.Millisecond)
	cancel()
	require.Error(d, <-done)
	require.NoError(d, b.Rollback(d.Context()))
	require.Eventually(d, func() bool { return d.Count(sleeping) == 0 }, time.Minute, 10*time.Millisecond)
}

func TestEvidenceAndIdentity(t *testing.T) {
	d, other := newDatabase(t), newDatabase(t)
	b := d.Begin(xa.Options{}, insert)
	receipt := b.Vote(xa.VoteYes)
	failure(t, other.Resource.Commit(t.Context(), b.XID, receipt), xa.Unavailable, "was prepared in "+receipt.Server)
	held, err := other.Resource.Recover(t.Context())
	require.NoError(t, err)
	require.Empty(t, held)

	d.Do("rollback prepared '" + b.XID.String() + "'")
	require.ErrorIs(t, d.Resource.Commit(t.Context(), b.XID, receipt), xa.ErrHeuristicRollback)
	require.NoError(t, d.Resource.Rollback(t.Context(), b.XID, receipt))
	receipt.Evidence = "4000000000"
	require.ErrorIs(t, d.Resource.Commit(t.Context(), b.XID, receipt), xa.ErrHeuristicHazard)
}

func TestABrokenLink(t *testing.T) {
	d := newDatabase(t)
	link := testenv.Proxy(t, d.URL)
	link.Cut()
	d.Reach(link.URL)
	link.Restore()

	b := d.Begin(xa.Options{}, insert)
	link.On("COMMIT", testenv.SwallowReply)
	err := b.Commit(t.Context())
	require.ErrorIs(t, err, xa.ErrOutcomeUnknown)
	require.Equal(t, 1, d.Count("kv"))

	b = d.Begin(xa.Options{}, insert)
	link.Cut()
	link.Restore()
	failure(t, b.Commit(t.Context()), xa.Unavailable, "lost")

	b = d.Begin(xa.Options{}, insert)
	receipt := b.Vote(xa.VoteYes)
	link.Cut()
	link.Restore()
	require.NoError(t, d.Resource.Commit(t.Context(), b.XID, receipt))
	b = d.Begin(xa.Options{}, insert) // on a new connection, in place of the dead idle one

	link.Freeze()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = b.Exec(ctx, op(insert))
	failure(t, err, xa.Timeout, "in time")
	ctx, cancel = context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = d.Resource.Recover(ctx)
	require.Error(t, err)
	link.Restore()
	require.Equal(t, 2, d.Count("kv"))
}

func TestPreparedTransactionsUsedUp(t *testing.T) {
	d := databaseAt(t, testenv.Postgres(t, "max_prepared_transactions=1").URL)
	d.Begin(xa.Options{}, insert).Vote(xa.VoteYes)
	_, _, err := d.Begin(xa.Options{}, insert).Prepare(t.Context())
	require.True(t, failure(t, err, xa.Unavailable, "max_prepared_transactions").Retryable)
}

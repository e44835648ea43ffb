package postgres_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
	"github.com/tmd-project/tmd/xa/xatest"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// database is a database with the table kv, seen from outside and through a
// resource with one connection, so that each branch gets the last one's session.
type database struct {
	*testing.T
	url      string
	outside  *sql.DB
	resource xa.Resource
}

func newDatabase(t *testing.T) *database {
	return databaseAt(t, testenv.SharedPostgres(t).NewDatabase(t))
}

func databaseAt(t *testing.T, url string) *database {
	outside, err := sql.Open("postgres", url)
	require.NoError(t, err)
	outside.SetMaxIdleConns(0)
	t.Cleanup(func() { _ = outside.Close() })
	d := &database{T: t, url: url, outside: outside}
	d.exec("create table kv (k text primary key, v text)")
	d.reach(url)
	return d
}

func (d *database) reach(url string) {
	r := open(d.T, url, 1)
	d.Cleanup(func() { _ = r.Close() })
	d.resource = r
}

func open(t *testing.T, url string, connections int) xa.Resource {
	r, err := postgres.Adapter().Open(t.Context(), xa.Config{URL: url, MaxConnections: connections})
	require.NoError(t, err)
	return r
}

func (d *database) exec(sql string) {
	d.Helper()
	_, err := d.outside.Exec(sql)
	require.NoError(d, err)
}

func (d *database) count(from string) (n int) {
	d.Helper()
	require.NoError(d, d.outside.QueryRow("select count(*) from "+from).Scan(&n))
	return n
}

func op(sql string, members ...string) json.RawMessage {
	text, _ := json.Marshal(sql)
	return fmt.Appendf(nil, `{%s}`, strings.Join(append(members, `"resource":"r","sql":`+string(text)), ","))
}

const insert = "insert into kv values (md5(random()::text), 'v')"

type branch struct {
	xa.Branch
	*database
	xid xa.XID
}

func (d *database) begin(opts xa.Options, statements ...string) branch {
	d.Helper()
	xid := xa.XID{Transaction: strings.ToLower(rand.Text()), Branch: "b"}
	handle, err := d.resource.Begin(d.Context(), xid, opts)
	require.NoError(d, err)
	d.Cleanup(func() { _ = handle.Rollback(context.Background()) })
	b := branch{handle, d, xid}
	for _, sql := range statements {
		b.run(op(sql))
	}
	return b
}

func (b branch) run(op json.RawMessage) string {
	b.Helper()
	result, err := b.Exec(b.Context(), op)
	require.NoError(b, err)
	return string(result)
}

func (b branch) prepare() xa.Receipt {
	b.Helper()
	vote, receipt, err := b.Prepare(b.Context())
	require.NoError(b, err)
	require.Equal(b, xa.VoteYes, vote)
	return receipt
}

// try runs one operation in a branch of its own, and rolls that back.
func (d *database) try(op json.RawMessage) (string, error) {
	d.Helper()
	b := d.begin(xa.Options{})
	result, err := b.Exec(d.Context(), op)
	require.NoError(d, b.Rollback(d.Context()))
	return string(result), err
}

func failure(t *testing.T, err error, code xa.Code, text string) xa.Error {
	t.Helper()
	var e *xa.Error
	require.ErrorAs(t, err, &e)
	require.Equal(t, code, e.Code, e.Message)
	require.Contains(t, e.Message, text)
	return *e
}

func TestContract(t *testing.T) {
	server := testenv.Postgres(t)
	d := databaseAt(t, server.NewDatabase(t))
	d.exec("create table once (n int unique deferrable initially deferred)")
	xatest.Run(t, xatest.Harness{
		Open: func(t *testing.T) xa.Resource { return open(t, d.url, 8) },
		Write: func(key, value string) json.RawMessage {
			return op("insert into kv values ($1, $2) on conflict (k) do update set v = $2", fmt.Sprintf(`"args":[%q,%q]`, key, value))
		},
		Read: func(key string) json.RawMessage {
			return op("select v from kv where k = $1", fmt.Sprintf(`"args":[%q]`, key))
		},
		Committed: func(t *testing.T, key string) (value string) {
			require.NoError(t, d.outside.QueryRow("select coalesce(max(v), '') from kv where k = $1", key).Scan(&value))
			return value
		},
		Connections: 8,
		VoteNo:      func(string) json.RawMessage { return op("insert into once values (1), (1)") },
		Crash: func(t *testing.T) {
			server.Kill(t)
			server.Start(t)
		},
		FinishByHand: func(_ *testing.T, xid xa.XID, commit bool) {
			d.exec(map[bool]string{true: "commit", false: "rollback"}[commit] + " prepared '" + xid.String() + "'")
		},
		OpenOther: func(t *testing.T) xa.Resource { return open(t, server.NewDatabase(t), 1) },
		PrepareForeign: func(t *testing.T) {
			d.exec("begin; " + insert + "; prepare transaction 'tmd1 is not my name'")
			t.Cleanup(func() { d.exec("rollback prepared 'tmd1 is not my name'") })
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
	d.exec("create role " + role + " login password 'p'; grant all on kv to " + role)
	u, err := url.Parse(d.url)
	require.NoError(t, err)
	u.User = url.UserPassword(role, "p")
	d.reach(u.String())

	b := d.begin(xa.Options{}, insert)
	receipt := b.prepare()
	for range 2 {
		require.NoError(t, d.resource.Commit(t.Context(), b.xid, receipt))
	}
	d.interrupt()
}

// interrupt checks that a running statement ends on the server too.
func (d *database) interrupt() {
	const sleeping = "pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'"
	b := d.begin(xa.Options{})
	ctx, cancel := context.WithCancel(d.Context())
	defer cancel()
	done := make(chan error)
	go func() {
		_, err := b.Exec(ctx, op("select pg_sleep(600)"))
		done <- err
	}()
	require.Eventually(d, func() bool { return d.count(sleeping) == 1 }, time.Minute, 10*time.Millisecond)
	cancel()
	require.Error(d, <-done)
	require.NoError(d, b.Rollback(d.Context()))
	require.Eventually(d, func() bool { return d.count(sleeping) == 0 }, time.Minute, 10*time.Millisecond)
}

func TestEvidenceAndIdentity(t *testing.T) {
	d, other := newDatabase(t), newDatabase(t)
	b := d.begin(xa.Options{}, insert)
	receipt := b.prepare()
	failure(t, other.resource.Commit(t.Context(), b.xid, receipt), xa.Unavailable, "was prepared in "+receipt.Server)
	held, err := other.resource.Recover(t.Context())
	require.NoError(t, err)
	require.Empty(t, held)

	d.exec("rollback prepared '" + b.xid.String() + "'")
	require.ErrorIs(t, d.resource.Commit(t.Context(), b.xid, receipt), xa.ErrHeuristicRollback)
	require.NoError(t, d.resource.Rollback(t.Context(), b.xid, receipt))
	receipt.Evidence = "4000000000"
	require.ErrorIs(t, d.resource.Commit(t.Context(), b.xid, receipt), xa.ErrHeuristicHazard)
}

func TestABrokenLink(t *testing.T) {
	d := newDatabase(t)
	link := testenv.Proxy(t, d.url)
	link.Cut()
	d.reach(link.URL)
	link.Restore()

	b := d.begin(xa.Options{}, insert)
	link.On("COMMIT", testenv.SwallowReply)
	err := b.Commit(t.Context())
	require.ErrorIs(t, err, xa.ErrOutcomeUnknown)
	require.Equal(t, 1, d.count("kv"))

	b = d.begin(xa.Options{}, insert)
	link.Cut()
	link.Restore()
	failure(t, b.Commit(t.Context()), xa.Unavailable, "lost")

	b = d.begin(xa.Options{}, insert)
	receipt := b.prepare()
	link.Cut()
	link.Restore()
	require.NoError(t, d.resource.Commit(t.Context(), b.xid, receipt))
	b = d.begin(xa.Options{}, insert) // on a new connection, in place of the dead idle one

	link.Freeze()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = b.Exec(ctx, op(insert))
	failure(t, err, xa.Timeout, "in time")
	ctx, cancel = context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = d.resource.Recover(ctx)
	require.Error(t, err)
	link.Restore()
	require.Equal(t, 2, d.count("kv"))
}

func TestPreparedTransactionsUsedUp(t *testing.T) {
	d := databaseAt(t, testenv.Postgres(t, "max_prepared_transactions=1").URL)
	d.begin(xa.Options{}, insert).prepare()
	_, _, err := d.begin(xa.Options{}, insert).Prepare(t.Context())
	require.True(t, failure(t, err, xa.Unavailable, "max_prepared_transactions").Retryable)
}

package integration

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

// driverRig is one driver's pool, with the table items (id, n), as a resource of a node.
type driverRig struct {
	node             *node
	tmd              *client.Client
	db               *sql.DB
	link             *testenv.Link
	driver, resource string
	mysql            bool
}

// extraResource adds a resource that is no bank.
func (n *node) extraResource(name, kind, url string) {
	n.settings = append(n.settings, fmt.Sprintf("[resources.%s]\ntype = %q\nurl = %q", name, kind, url))
}

func TestClientWithEachDriver(t *testing.T) {
	scenario(t, func(c *cluster) {
		a := c.node("a")
		pg, my := testenv.SharedPostgres(t).NewDatabase(t), takeMariaDB(t).NewDatabase(t)
		a.extraResource("pg", "postgres", pg)
		a.extraResource("my", "mysql", my)
		a.extraResource("cache", "redis", testenv.SharedRedis(t).NewDatabase(t))
		a.settings = append(a.settings, "[resources.store]\ntype = 'pagestore'")
		c.start()
		tmd := a.goClient()
		_, err := openPool(t, "postgres", pg).Exec("create table v (i bigint, s text, b bytea, t timestamptz, d numeric(30, 2), z text)")
		require.NoError(t, err)
		_, err = openPool(t, "mysql", testenv.DSN(my)).Exec("create table v (i bigint, s text, b blob, t datetime(6), d decimal(30, 2), z text)")
		require.NoError(t, err)
		t.Run("operations", func(t *testing.T) { checkClientOperations(t, tmd) })
		for _, driver := range []string{"postgres", "pgx", "mysql"} {
			r := &driverRig{node: a, tmd: tmd, driver: driver, resource: "pg", mysql: driver == "mysql"}
			if r.mysql {
				r.resource, r.link = "my", testenv.Proxy(t, my)
				r.db = openPool(t, driver, testenv.DSN(r.link.URL))
			} else {
				r.link = testenv.Proxy(t, pg)
				r.db = openPool(t, driver, r.link.URL)
			}
			_, err := r.db.Exec("create table if not exists items (id int primary key, n int not null)")
			require.NoError(t, err)
			for name, check := range map[string]func(*testing.T){
				"commits": r.checkCommit, "ignored errors": r.checkIgnoredErrors, "abandoned": r.checkAbandoned,
				"deadlock": r.checkDeadlock, "cancelled by tmd": r.checkCancelledByDaemon, "out of reach": r.checkOutOfReach,
			} {
				t.Run(driver+"/"+name, func(t *testing.T) {
					for _, statement := range []string{"delete from items", "insert into items values (1, 0), (2, 0), (3, 0)"} {
						_, err := r.db.Exec(statement)
						require.NoError(t, err)
					}
					check(t)
					eventually(t, func() error { return unless(r.db.Stats().InUse == 0, "a connection was not given back") })
				})
			}
		}
	})
}

func (r *driverRig) sql(text string) string {
	if r.mysql {
		return strings.ReplaceAll(text, "$1", "?")
	}
	return text
}

// run also counts in the page store, under the test's name.
func (r *driverRig) run(t *testing.T, work func(context.Context, *client.Tx, *client.Conn) error, options ...client.Option) error {
	_, err := r.tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
		conn, err := tx.Attach(ctx, r.resource, r.db)
		if err == nil {
			_, err = tx.Exec(ctx, client.Add("store", t.Name(), tx.ID(), 1))
		}
		if err != nil {
			return err
		}
		return work(ctx, tx, conn)
	}, append([]client.Option{longTimeout}, options...)...)
	return err
}

// want checks how many transactions committed, and the sum of n. It locks the rows, so no branch holds them.
func (r *driverRig) want(t *testing.T, commits, sum int) {
	t.Helper()
	done, err := r.tmd.Do(t.Context(), []client.Op{
		client.Scan("store", t.Name(), client.Range{}), client.SQL(r.resource, "select n from items for update"),
	})
	require.NoError(t, err)
	require.Len(t, done.Results[0].Items, commits)
	for _, row := range done.Results[1].Rows {
		var n int
		require.NoError(t, row.Scan(&n))
		sum -= n
	}
	require.Zero(t, sum)
}

func bump(ctx context.Context, conn *client.Conn, id int) error {
	_, err := conn.ExecContext(ctx, fmt.Sprint("update items set n = n + 1 where id = ", id))
	return err
}

func (r *driverRig) checkCommit(t *testing.T) {
	r.db.SetMaxOpenConns(1)
	defer r.db.SetMaxOpenConns(0)
	// The pool's connection is dead by the time that it is taken.
	r.link.Cut()
	r.link.Restore()
	var kept *client.Conn
	var stmt *sql.Stmt
	var open *sql.Rows
	require.NoError(t, r.run(t, func(ctx context.Context, _ *client.Tx, conn *client.Conn) (err error) {
		kept = conn
		stmt, err = conn.PrepareContext(ctx, r.sql("update items set n = n + 1 where id = $1"))
		require.NoError(t, err)
		for id := range 3 {
			result, err := stmt.ExecContext(ctx, id+1)
			require.NoError(t, err)
			affected, err := result.RowsAffected()
			require.NoError(t, err)
			require.EqualValues(t, 1, affected)
		}
		var n int
		require.ErrorIs(t, conn.QueryRowContext(ctx, r.sql("select n from items where id = $1"), 9).Scan(&n), sql.ErrNoRows)
		require.NoError(t, conn.QueryRowContext(ctx, "select n from items").Scan(&n))
		require.Equal(t, 1, n)

		rows, err := conn.QueryContext(ctx, r.sql("select id, null from items where id > $1 order by id"), 1)
		require.NoError(t, err)
		types, err := rows.ColumnTypes()
		require.NoError(t, err)
		require.Equal(t, "id", types[0].Name())
		require.Contains(t, types[0].DatabaseTypeName(), "INT")
		var ids []int
		for rows.Next() {
			var null sql.NullString
			require.NoError(t, rows.Scan(&n, &null))
			require.False(t, null.Valid)
			ids = append(ids, n)
		}
		require.NoError(t, rows.Err())
		require.Equal(t, []int{2, 3}, ids)

		if r.driver != "pgx" { // which has no result sets
			rows, err = conn.QueryContext(ctx, "select 1; select 2, 3")
			require.NoError(t, err)
			require.True(t, rows.Next())
			require.False(t, rows.Next())
			require.True(t, rows.NextResultSet() && rows.Next())
			require.NoError(t, rows.Scan(&ids[1], &ids[0]))
			require.Equal(t, []int{3, 2}, ids)
			require.False(t, rows.NextResultSet())
			require.NoError(t, rows.Err())
		}

		open, err = conn.QueryContext(ctx, "select id from items") //nolint:rowserrcheck // checked below, after the commit
		return err
	}))
	r.want(t, 1, 3)

	require.False(t, open.Next())
	require.Error(t, open.Err(), "rows that were cut short must not look complete")
	require.ErrorIs(t, bump(t.Context(), kept, 1), client.ErrCommitted)
	require.ErrorIs(t, kept.QueryRowContext(t.Context(), "select 1").Err(), client.ErrCommitted)
	_, err := kept.PrepareContext(t.Context(), "select 1")
	require.ErrorIs(t, err, client.ErrCommitted)
	_, err = stmt.ExecContext(t.Context(), 1)
	require.Error(t, err)
	if r.mysql {
		require.Zero(t, r.db.Stats().OpenConnections)
	} else {
		require.Equal(t, 1, r.db.Stats().Idle)
		var left int
		require.NoError(t, r.db.QueryRow(`select count(*) from pg_prepared_statements where statement like 'update items set n = n + 1 where id = $1'
			or current_setting('application_name') like 'tmd:%'`).Scan(&left))
		require.Zero(t, left)
	}
	r.want(t, 1, 3)
}

func (r *driverRig) checkIgnoredErrors(t *testing.T) {
	// It fails at the last row.
	const failsLate = "select (select b.id from items b where b.id < a.id) from items a order by a.id"
	for name, slip := range map[string]func(context.Context, *client.Conn){
		"statement": func(ctx context.Context, conn *client.Conn) {
			_, err := conn.ExecContext(ctx, "insert into items values (1, 0)")
			require.ErrorContains(t, err, "uplicate")
			require.NotErrorIs(t, err, client.ErrAborted, "it must be the driver's own")
			require.ErrorIs(t, bump(ctx, conn, 2), client.ErrAborted)
		},
		"query": func(ctx context.Context, conn *client.Conn) { conn.QueryRowContext(ctx, "select * from missing") },
		"row": func(ctx context.Context, conn *client.Conn) {
			_ = conn.QueryRowContext(ctx, failsLate).Scan(new(sql.NullInt64))
		},
		"rows": func(ctx context.Context, conn *client.Conn) {
			rows, err := conn.QueryContext(ctx, failsLate) //nolint:rowserrcheck // the slip under test
			for err == nil && rows.Next() {
				continue
			}
		},
		"rows left unread": func(ctx context.Context, conn *client.Conn) {
			_, _ = conn.QueryContext(ctx, failsLate) //nolint:rowserrcheck // the slip under test
		},
		"statement while rows are open": func(ctx context.Context, conn *client.Conn) {
			_, _ = conn.QueryContext(ctx, "select id from items") //nolint:rowserrcheck // the slip under test
			require.ErrorContains(t, bump(ctx, conn, 2), "still open")
		},
		"prepare": func(ctx context.Context, conn *client.Conn) { _, _ = conn.PrepareContext(ctx, "selec") },
		"prepared statement": func(ctx context.Context, conn *client.Conn) {
			stmt, err := conn.PrepareContext(ctx, r.sql("insert into items values ($1, 0)"))
			require.NoError(t, err)
			_, _ = stmt.ExecContext(ctx, 1)
		},
		"argument": func(ctx context.Context, conn *client.Conn) {
			_, _ = conn.ExecContext(ctx, r.sql("delete from items where id = $1"), make(chan int))
		},
		"ended context": func(ctx context.Context, conn *client.Conn) {
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			conn.QueryRowContext(ctx, "select 1")
		},
		"commit by hand": func(ctx context.Context, conn *client.Conn) { _, _ = conn.ExecContext(ctx, " COMMIT") },
		"lost connection": func(ctx context.Context, conn *client.Conn) {
			r.link.Cut()
			r.link.Restore()
			_ = bump(ctx, conn, 2)
		},
	} {
		err := r.run(t, func(ctx context.Context, _ *client.Tx, conn *client.Conn) error {
			require.NoError(t, bump(ctx, conn, 1), name)
			slip(ctx, conn)
			return nil
		}, client.WithAttempts(1))
		require.ErrorIs(t, err, client.ErrAborted, name)
		require.Equal(t, name == "lost connection", clientError(t, err).Retryable, "%s: %v", name, err)
		require.Zero(t, r.db.Stats().InUse, name)
	}
	require.PanicsWithValue(t, "oops", func() {
		_ = r.run(t, func(ctx context.Context, _ *client.Tx, conn *client.Conn) error {
			require.NoError(t, bump(ctx, conn, 1))
			panic("oops")
		})
	})
	r.want(t, 0, 0)
}

func (r *driverRig) checkOutOfReach(t *testing.T) {
	r.link.Cut()
	defer r.link.Restore()
	// The cut has killed the idle connections, which the next check must not meet.
	r.db.SetMaxIdleConns(0)
	r.db.SetMaxIdleConns(2)
	attach := func(url string) *client.Error {
		if r.mysql {
			url = testenv.DSN(url)
		}
		_, err := r.tmd.Start(t.Context(), longTimeout, client.WithAttach(r.resource, openPool(t, r.driver, url)))
		require.ErrorIs(t, err, client.ErrAborted)
		return clientError(t, err)
	}
	hangsUp := attach(r.link.URL)
	require.True(t, hangsUp.Retryable, "%v", hangsUp)
	r.link.Restore()
	refuses := attach(strings.Replace(r.link.URL, testenv.Password, "wrong", 1))
	require.False(t, refuses.Retryable, "%v", refuses)
}

func (r *driverRig) checkAbandoned(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	tx, err := r.tmd.Start(ctx, longTimeout, client.WithAttach(r.resource, r.db))
	require.NoError(t, err)
	conn, err := tx.Attach(ctx, r.resource, r.db)
	require.NoError(t, err)
	require.NoError(t, bump(ctx, conn, 1))
	rows, err := conn.QueryContext(t.Context(), "select id from items")
	require.NoError(t, err)
	cancel()
	r.want(t, 0, 0)
	require.False(t, rows.Next())
	require.ErrorIs(t, rows.Err(), context.Canceled)
	_, err = tx.Commit(t.Context())
	require.ErrorIs(t, err, client.ErrAborted)
}

func (r *driverRig) checkDeadlock(t *testing.T) {
	var bothHold sync.WaitGroup
	bothHold.Add(2)
	var attempts atomic.Int64
	cross := func(first, second int) error {
		meet := sync.OnceFunc(func() { bothHold.Done(); bothHold.Wait() })
		defer meet()
		return r.run(t, func(ctx context.Context, _ *client.Tx, conn *client.Conn) error {
			attempts.Add(1)
			if !r.mysql {
				_, _ = conn.ExecContext(ctx, "set local deadlock_timeout = '20ms'")
			}
			if err := bump(ctx, conn, first); err != nil {
				return err
			}
			meet()
			return bump(ctx, conn, second)
		})
	}
	other := inBackground(func() error { return cross(2, 1) })
	require.NoError(t, errors.Join(cross(1, 2), other()))
	require.Greater(t, attempts.Load(), int64(2))
	r.want(t, 2, 4)
}

// The application sees only that its statement was cancelled, and the daemon knows why.
func (r *driverRig) checkCancelledByDaemon(t *testing.T) {
	sleep, sleeping := "select pg_sleep(600)", "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()"
	if r.mysql {
		sleep = "update items set n = sleep(600)"
		sleeping = "select count(*) from information_schema.processlist where state = 'User sleep' and db = database()"
	}
	attempts := 0
	require.NoError(t, r.run(t, func(ctx context.Context, tx *client.Tx, conn *client.Conn) error {
		if attempts++; attempts > 1 {
			return bump(ctx, conn, 1)
		}
		statement := inBackground(func() error {
			_, err := conn.ExecContext(ctx, sleep)
			return err
		})
		eventually(t, func() error {
			var n int
			return errors.Join(r.db.QueryRow(sleeping).Scan(&n), unless(n == 1, "the statement is not running"))
		})
		r.node.post("/"+tx.ID()+"/ops", request{Ops: []op{{"resource": "pg", "sql": raiseConflict}}}).wantRetryable(t)
		return statement()
	}))
	require.Equal(t, 2, attempts)
	r.want(t, 1, 1)
}

func checkClientOperations(t *testing.T, tmd *client.Client) {
	do := func(ops ...client.Op) []client.Result {
		t.Helper()
		done, err := tmd.Do(t.Context(), ops)
		require.NoError(t, err)
		return done.Results
	}
	when, bytes := time.Date(2024, 1, 2, 3, 4, 5, 678901000, time.FixedZone("", 7200)), []byte{0, 0xff, '\\'}
	for resource, insert := range map[string]string{"pg": "insert into v values ($1, $2, $3, $4, $5, $6)", "my": "insert into v values (?, ?, ?, ?, ?, ?)"} {
		// "abcd" is valid base64, and must stay text beside the bytes.
		results := do(client.SQL(resource, insert, math.MaxInt64, "abcd", bytes, when, "12345678901234567890.12", sql.NullString{}).ExpectRows(1),
			client.SQL(resource, "select * from v").Binary())
		var (
			i    int64
			s, d string
			b    []byte
			at   time.Time
			null sql.NullString
		)
		require.Equal(t, []string{"i", "s", "b", "t", "d", "z"}, results[1].Columns)
		require.NoError(t, results[1].Rows[0].Scan(&i, &s, &b, &at, &d, &null))
		require.Equal(t, []any{int64(math.MaxInt64), "abcd", bytes, when.UTC(), "12345678901234567890.12", false}, []any{i, s, b, at, d, null.Valid}, resource)
		require.ErrorContains(t, results[1].Rows[0].Scan(&i, &s, &b, &at, &d, &s), "column 6: a *string cannot hold NULL")
	}

	row := do(client.SQL("pg", "select $1::int[], $2::json, '\\x00'::bytea", []int{1, 2}, json.RawMessage(`{"a":"<"}`)))[0].Rows[0]
	var list []int
	var object map[string]string
	require.ErrorContains(t, row.Scan(&list, &object, new([]byte)), "marked Binary")
	require.Equal(t, []any{[]int{1, 2}, map[string]string{"a": "<"}}, []any{list, object})

	do(client.Redis("cache", "SET", "k", bytes, "EX", 600), client.Redis("cache", "HSET", "h", "f", 1.5), client.Redis("cache", "INCRBY", "n", math.MaxInt64))
	results := do(client.Redis("cache", "GET", "k"), client.Redis("cache", "GET", "n"), client.Redis("cache", "GET", "none"),
		client.Redis("cache", "HGETALL", "h"), client.Redis("cache", "MGET", "none", "k"), client.Redis("cache", "EXISTS", "h", "k"))
	require.Equal(t, []client.Result{
		{Found: true, Value: string(bytes), Reply: string(bytes)}, {Found: true, Value: "9223372036854775807", Reply: "9223372036854775807"}, {},
		{Reply: map[string]any{"f": "1.5"}}, {Reply: []any{nil, string(bytes)}}, {Found: true, Value: "2", Reply: int64(2)},
	}, results)
}

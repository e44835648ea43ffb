package torture

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

// accounts is how many each bank has. All begin at zero, and may be overdrawn.
const accounts = 64

// bank is a store, under the name that every node which has it uses.
type bank struct {
	store
	name string
	home *node // the only node that reaches it; nil for a database
}

type store interface {
	// adjust adds to an account and stores a marker, twice if it is applied twice.
	adjust(resource string, account, delta int, marker string) []client.Op
	read(resource string, account int) client.Op
	books(ctx context.Context) (books, error)
	// idle says what is still prepared or locked.
	idle(ctx context.Context) error
}

// books is what a store has committed.
type books struct {
	balances [accounts]int
	markers  map[string]int
}

// database is a server that all nodes share. Its name is its resource type.
type database struct {
	store
	name, url string
	server    *testenv.Server
	// sessions counts the connections besides the one that asks.
	sessions func(ctx context.Context) (int, error)
}

// sqlStore is a bank in PostgreSQL or MariaDB.
type sqlStore struct {
	// own is one connection, for the check. app is for attached branches.
	own, app              *sql.DB
	update, insert, query string
	// leftovers are queries that must succeed and give no rows.
	leftovers []string
}

func openSQL(t *testing.T, driver, dsn string, s sqlStore) *sqlStore {
	for _, db := range []**sql.DB{&s.own, &s.app} {
		var err error
		*db, err = sql.Open(driver, dsn)
		require.NoError(t, err)
		t.Cleanup(func() { _ = (*db).Close() })
	}
	s.own.SetMaxOpenConns(1)
	s.app.SetMaxIdleConns(workers)
	rows := make([]string, accounts)
	for id := range rows {
		rows[id] = fmt.Sprintf("(%d, 0)", id)
	}
	_, err := s.own.Exec(`create table accounts (id int primary key, balance bigint not null);
		create table markers (marker varchar(20) not null); insert into accounts values ` + strings.Join(rows, ", "))
	require.NoError(t, err)
	return &s
}

func openPostgres(t *testing.T) *database {
	server := testenv.Postgres(t)
	s := openSQL(t, "postgres", server.URL, sqlStore{
		update: "update accounts set balance = balance + $1 where id = $2",
		insert: "insert into markers values ($1)",
		query:  "select balance from accounts where id = $1 for share",
		leftovers: []string{
			"select state || ': ' || query from pg_stat_activity where state like 'idle in transaction%'",
			"select gid from pg_prepared_xacts",
			"select id from (select * from accounts for update nowait) a where balance is null",
		},
	})
	return &database{s, "postgres", server.URL, server, s.number("select count(*) - 1 from pg_stat_activity where backend_type = 'client backend'")}
}

func openMariaDB(t *testing.T) *database {
	server := testenv.MariaDB(t)
	url := server.NewDatabase(t)
	s := openSQL(t, "mysql", testenv.DSN(url), sqlStore{
		update: "update accounts set balance = balance + ? where id = ?",
		insert: "insert into markers values (?)",
		query:  "select balance from accounts where id = ? lock in share mode",
		leftovers: []string{
			"xa recover",
			"select id from accounts where balance + id = 0.5 for update nowait",
			"select marker from markers where marker = '' for update nowait",
		},
	})
	return &database{s, "mysql", url, server, s.number("select count(*) - 1 from information_schema.processlist where user = 'root'")}
}

func (s *sqlStore) adjust(resource string, account, delta int, marker string) []client.Op {
	return []client.Op{client.SQL(resource, s.update, delta, account).ExpectRows(1), client.SQL(resource, s.insert, marker)}
}

func (s *sqlStore) read(resource string, account int) client.Op {
	return client.SQL(resource, s.query, account)
}

// attach is adjust on the application's own connection.
func (s *sqlStore) attach(ctx context.Context, tx *client.Tx, resource string, account, delta int, marker string) error {
	conn, err := tx.Attach(ctx, resource, s.app)
	if err == nil {
		_, err = conn.ExecContext(ctx, s.update, delta, account)
	}
	if err == nil {
		_, err = conn.ExecContext(ctx, s.insert, marker)
	}
	return err
}

// column returns the last column of a query's rows.
func (s *sqlStore) column(ctx context.Context, query string) (values []string, err error) {
	rows, err := s.own.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	names, err := rows.Columns()
	var value string
	for dest := slices.Repeat([]any{&value}, len(names)); err == nil && rows.Next(); {
		err = rows.Scan(dest...)
		values = append(values, value)
	}
	return values, errors.Join(err, rows.Err())
}

func (s *sqlStore) number(query string) func(context.Context) (int, error) {
	return func(ctx context.Context) (n int, err error) {
		s.app.SetMaxIdleConns(0)
		defer s.app.SetMaxIdleConns(workers)
		err = s.own.QueryRowContext(ctx, query).Scan(&n)
		return n, err
	}
}

func (s *sqlStore) books(ctx context.Context) (books, error) {
	b := books{markers: map[string]int{}}
	balances, err := s.column(ctx, "select balance from accounts order by id")
	for id := 0; id < len(balances) && err == nil; id++ {
		b.balances[id], err = strconv.Atoi(balances[id])
	}
	markers, markersErr := s.column(ctx, "select marker from markers")
	for _, marker := range markers {
		b.markers[marker]++
	}
	return b, errors.Join(err, markersErr)
}

func (s *sqlStore) idle(ctx context.Context) error {
	for _, query := range s.leftovers {
		if left, err := s.column(ctx, query); err != nil {
			return fmt.Errorf("%s: %w", query, err)
		} else if len(left) > 0 {
			return fmt.Errorf("%s: %q", query, left)
		}
	}
	return nil
}

type redisStore struct{ own *redis.Client }

func openRedis(t *testing.T) *database {
	server := testenv.Redis(t)
	opts, err := redis.ParseURL(server.URL)
	require.NoError(t, err)
	opts.PoolSize, opts.ReadTimeout = 1, patience
	s := redisStore{redis.NewClient(opts)}
	t.Cleanup(func() { _ = s.own.Close() })
	return &database{s, "redis", server.URL, server, func(ctx context.Context) (int, error) {
		list, err := s.own.ClientList(ctx).Result()
		return strings.Count(list, "\n") - 1, err
	}}
}

// Each account has its own list of markers, since a lock covers a whole key.
func (redisStore) adjust(resource string, account, delta int, marker string) []client.Op {
	return []client.Op{
		client.Redis(resource, "INCRBY", fmt.Sprint("account:", account), delta),
		client.Redis(resource, "RPUSH", fmt.Sprint("markers:", account), marker),
	}
}

func (redisStore) read(resource string, account int) client.Op {
	return client.Redis(resource, "GET", fmt.Sprint("account:", account))
}

func (s redisStore) books(ctx context.Context) (b books, err error) {
	b.markers = map[string]int{}
	for account := range accounts {
		if b.balances[account], err = s.own.Get(ctx, fmt.Sprint("account:", account)).Int(); err != nil && !errors.Is(err, redis.Nil) {
			return b, err
		}
		markers, err := s.own.LRange(ctx, fmt.Sprint("markers:", account), 0, -1).Result()
		if err != nil {
			return b, err
		}
		for _, marker := range markers {
			b.markers[marker]++
		}
	}
	return b, nil
}

func (s redisStore) idle(ctx context.Context) error {
	keys, err := s.own.Keys(ctx, "tmd1:*").Result()
	keys = slices.DeleteFunc(keys, func(key string) bool {
		return slices.Contains([]string{"tmd1:id", "tmd1:count", "tmd1:committed"}, key)
	})
	return errors.Join(err, unless(len(keys) == 0, "these keys are left: %q", keys))
}

// pageStore has no server to ask, so the check goes through its node.
type pageStore struct{ node *node }

func (pageStore) adjust(resource string, account, delta int, marker string) []client.Op {
	return []client.Op{client.Add(resource, "accounts", strconv.Itoa(account), int64(delta)), client.Add(resource, "markers", marker, 1)}
}

func (pageStore) read(resource string, account int) client.Op {
	return client.Get(resource, "accounts", strconv.Itoa(account))
}

func (s pageStore) resource() string { return "pages-" + s.node.name }

func (s pageStore) table(ctx context.Context, name string) (map[string]int, error) {
	values := map[string]int{}
	for keys := (client.Range{Limit: 10_000}); ; {
		receipt, err := s.node.client.Do(ctx, []client.Op{client.Scan(s.resource(), name, keys)})
		if err != nil {
			return nil, err
		}
		for _, item := range receipt.Results[0].Items {
			if values[item.Key], err = strconv.Atoi(item.Value); err != nil {
				return nil, err
			}
		}
		if keys.From = receipt.Results[0].Next; keys.From == "" {
			return values, nil
		}
	}
}

func (s pageStore) books(ctx context.Context) (b books, err error) {
	balances, balancesErr := s.table(ctx, "accounts")
	for account := range accounts {
		b.balances[account] = balances[strconv.Itoa(account)]
	}
	b.markers, err = s.table(ctx, "markers")
	return b, errors.Join(balancesErr, err)
}

// idle finds a lock that is left by asking for them all.
func (s pageStore) idle(ctx context.Context) error {
	var ops []client.Op
	for account := range accounts {
		ops = append(ops, s.read(s.resource(), account).ForUpdate())
	}
	_, err := s.node.client.Do(ctx, ops, client.WithTimeout(5*time.Second), client.WithAttempts(1))
	return err
}

package integration

import (
	"cmp"
	"database/sql"
	"fmt"
	"testing"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/internal/testenv"
)

var postgresKind = storeKind{"postgres", func(t *testing.T, side int) store { return sharedPostgres(t, side) }}

func init() { storeKinds = append(storeKinds, postgresKind) }

// What tmd sends to PostgreSQL in each phase.
const (
	prepareSQL = "PREPARE TRANSACTION"
	commitSQL  = "COMMIT PREPARED"
)

// postgresStore is a database that also holds a prepared transaction of someone else's.
type postgresStore struct {
	t       *testing.T
	direct  string        // the database's URL
	db      *sql.DB       // the test's own way in
	link    *testenv.Link // tmd's way in
	url     string        // if set, tmd is sent here instead
	setting string        // a further line for the resource's table
	foreign string
}

// spareDatabases has, for each shared server, the databases of tests that have
// passed. Making one costs more than most tests do.
var spareDatabases = [2]chan string{make(chan string, 64), make(chan string, 64)}

func sharedPostgres(t *testing.T, side int) (s *postgresStore) {
	t.Helper()
	select {
	case url := <-spareDatabases[side]:
		s = openPostgresStore(t, url)
	default:
		s = newPostgresStore(t, [2]func(testing.TB) *testenv.Server{testenv.SharedPostgres, testenv.SecondPostgres}[side](t))
	}
	t.Cleanup(func() {
		if t.Failed() {
			return
		}
		s.link.Cut()
		s.awaitSessions(0, "true")
		s.exec("rollback prepared " + pq.QuoteLiteral(s.foreign))
		s.exec("update accounts set balance = 0; delete from markers; delete from other")
		select {
		case spareDatabases[side] <- s.direct:
		default:
		}
	})
	return s
}

func newPostgresStore(t *testing.T, server *testenv.Server) *postgresStore {
	t.Helper()
	return openPostgresStore(t, server.NewDatabase(t))
}

func openPostgresStore(t *testing.T, url string) *postgresStore {
	t.Helper()
	db, err := sql.Open("postgres", url+"&application_name=test")
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	s := &postgresStore{t: t, direct: url, db: db, link: testenv.Proxy(t, url)}
	s.exec(fmt.Sprintf(`
		create table if not exists accounts (id int primary key, balance bigint not null);
		insert into accounts select generate_series(0, %d), 0 on conflict do nothing;
		create table if not exists markers (marker text not null);
		create table if not exists other (n int unique deferrable initially deferred)`, accounts-1))
	s.foreign = "not-tmd:" + s.column("select current_database()")[0]
	s.exec("begin; insert into other values (0); prepare transaction " + pq.QuoteLiteral(s.foreign))
	return s
}

// postgresBanks lays out two databases on different servers, and starts nothing.
func (c *cluster) postgresBanks(arrange layout) (a, b *node, orders, billing *postgresStore) {
	c.t.Helper()
	orders, billing = sharedPostgres(c.t, 0), sharedPostgres(c.t, 1)
	a, b = arrange(c, orders, billing)
	return a, b, orders, billing
}

func (s *postgresStore) config() string {
	return fmt.Sprintf("type = \"postgres\"\nurl = %q\n%s", cmp.Or(s.url, s.link.URL), s.setting)
}

func (s *postgresStore) adjust(account, delta int, marker string) []op {
	return []op{{
		"sql":         "with m as (insert into markers values ($3)) update accounts set balance = balance + $2 where id = $1",
		"args":        []any{account, delta, marker},
		"expect_rows": 1,
	}}
}

func (s *postgresStore) books() (balances [accounts]int, markers []string) {
	var all []int64
	must(s.t, s.db.QueryRow("select array(select balance from accounts order by id), array(select marker from markers)").
		Scan(pq.Array(&all), pq.Array(&markers)))
	for i, balance := range all {
		balances[i] = int(balance)
	}
	return balances, markers
}

func (s *postgresStore) gids() []string {
	return s.column("select gid from pg_prepared_xacts where database = current_database() and gid like 'tmd1:%'")
}

func (s *postgresStore) prepared() int { return len(s.gids()) }

// tmdSessions selects from the daemons' connections to the database.
const tmdSessions = ` from pg_stat_activity where datname = current_database()
	and backend_type = 'client backend' and application_name <> 'test'`

func (s *postgresStore) idle() error {
	// Connections come first, so that one which is about to prepare is not missed.
	// A scan may be running at any moment, but it locks none of these tables.
	busy := s.column(`select state || ': ' || query` + tmdSessions + ` and (state like 'idle in transaction%' or pid in
		(select pid from pg_locks where relation in ('accounts'::regclass, 'markers'::regclass, 'other'::regclass)))`)
	if len(busy) > 0 {
		return fmt.Errorf("connections still hold a transaction: %q", busy)
	}
	all := s.column("select gid from pg_prepared_xacts where database = current_database()")
	return unless(len(all) == 1 && all[0] == s.foreign, "the prepared transactions are %q; want only %q", all, s.foreign)
}

// awaitSessions waits until so many of tmd's connections meet an SQL condition.
func (s *postgresStore) awaitSessions(count int, condition string) {
	s.t.Helper()
	eventually(s.t, func() error {
		got := s.column("select query" + tmdSessions + " and " + condition)
		return unless(len(got) == count, "connections with %s: %q; want %d", condition, got, count)
	})
}

func (s *postgresStore) exec(statements string) {
	s.t.Helper()
	_, err := s.db.Exec(statements)
	must(s.t, err)
}

func (s *postgresStore) column(query string) (values []string) {
	s.t.Helper()
	must(s.t, s.db.QueryRow("select array("+query+")::text[]").Scan(pq.Array(&values)))
	return values
}

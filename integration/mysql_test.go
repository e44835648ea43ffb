package integration

import (
	"database/sql"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

var mysqlKind = storeKind{"mysql", func(t *testing.T, _ int) store { return newMySQLStore(t, takeMariaDB(t)) }}

func init() { storeKinds = append(storeKinds, mysqlKind) }

var mariaDBInUse sync.Mutex

// takeMariaDB gives a test the shared server to itself. XA knows no databases,
// so one test's branches would be strangers to another's nodes.
func takeMariaDB(t *testing.T) *testenv.Server {
	t.Helper()
	_, err := daemonBinary(t) // not while others wait
	must(t, err)
	server := testenv.SharedMariaDB(t)
	mariaDBInUse.Lock()
	t.Cleanup(mariaDBInUse.Unlock)
	return server
}

// mysqlStore is a database, whose server also holds a prepared transaction of someone else's.
type mysqlStore struct {
	t    *testing.T
	db   *sql.DB       // the test's own way in
	link *testenv.Link // tmd's way in
}

const (
	tmdFormat     = "1953326129"
	foreignFormat = "7"
)

func newMySQLStore(t *testing.T, server *testenv.Server) *mysqlStore {
	t.Helper()
	url := server.NewDatabase(t)
	db, err := sql.Open("mysql", testenv.DSN(url))
	must(t, err)
	s := &mysqlStore{t: t, db: db, link: testenv.Proxy(t, url)}
	s.exec(fmt.Sprintf(`
		create table accounts (id int primary key, balance bigint not null) select seq id, 0 balance from seq_0_to_%d;
		create table markers (marker text not null)`, accounts-1))
	if len(s.xids(foreignFormat)) == 0 {
		s.exec(fmt.Sprintf(`create table other (n int); xa start %s; insert into other values (0); xa end %[1]s;
			set pseudo_slave_mode = 1; xa prepare %[1]s; set pseudo_slave_mode = 0`, "'not-tmd','',"+foreignFormat))
	}
	t.Cleanup(func() {
		for _, xid := range s.xids(tmdFormat) { // left by a failure, and not the next test's fault
			s.exec("xa rollback " + xid)
		}
		_ = db.Close()
	})
	return s
}

func (s *mysqlStore) config() string { return fmt.Sprintf("type = 'mysql'\nurl = %q", s.link.URL) }

func (*mysqlStore) adjust(account, delta int, marker string) []op {
	return []op{
		{"sql": "update accounts set balance = balance + ? where id = ?", "args": []any{delta, account}, "expect_rows": 1},
		{"sql": "insert into markers values (?)", "args": []any{marker}},
	}
}

func (s *mysqlStore) books() (balances [accounts]int, markers []string) {
	var id, balance int
	var marker string
	s.each("select id, balance from accounts", func() { balances[id] = balance }, &id, &balance)
	s.each("select marker from markers", func() { markers = append(markers, marker) }, &marker)
	return balances, markers
}

// xids lists the server's prepared transactions of one format.
func (s *mysqlStore) xids(format string) (xids []string) {
	var got, length, xid string
	s.each("xa recover format = 'SQL'", func() {
		if got == format {
			xids = append(xids, xid)
		}
	}, &got, &length, &length, &xid)
	return xids
}

func (s *mysqlStore) prepared() int { return len(s.xids(tmdFormat)) }

func (s *mysqlStore) idle() error {
	// Locks come first, so that a branch which is about to prepare is not missed.
	if _, err := s.db.Exec("select count(*) from accounts for update nowait; select count(*) from markers for update nowait"); err != nil {
		return fmt.Errorf("rows are still locked: %w", err)
	}
	ours, foreign := s.xids(tmdFormat), s.xids(foreignFormat)
	return unless(len(ours) == 0 && len(foreign) == 1, "the prepared transactions are %q and %q; want only the foreign one", ours, foreign)
}

func (s *mysqlStore) exec(statements string) {
	s.t.Helper()
	_, err := s.db.Exec(statements)
	must(s.t, err)
}

func (s *mysqlStore) each(query string, visit func(), columns ...any) {
	s.t.Helper()
	rows, err := s.db.Query(query)
	must(s.t, err)
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		must(s.t, rows.Scan(columns...))
		visit()
	}
	must(s.t, rows.Err())
}

func TestMySQLIsKilledBetweenThePhases(t *testing.T) {
	scenario(t, func(c *cluster) {
		server := testenv.MariaDB(t, "log-bin=binlog")
		billing := newMySQLStore(t, server)
		oneNode(c, &pageStore{}, billing)
		c.start()
		// The held commit is never delivered, so only a new connection can finish.
		tr := c.transfer().begin()
		trap := billing.link.On("XA COMMIT", testenv.Hold)
		commit := inBackground(tr.commit)
		trap.Wait(t)
		server.Kill(t)
		server.Start(t)
		commit().want(t, http.StatusOK, committed)
		eventually(t, billing.db.Ping)
		c.settle()
		c.awaitTransfer(tr.account)
	})
}

// Each resource finds the other's branches too.
func TestTwoDatabasesOfOneMySQLServer(t *testing.T) {
	scenario(t, func(c *cluster) {
		server := takeMariaDB(t)
		a, _ := oneNode(c, newMySQLStore(t, server), newMySQLStore(t, server))
		for _, p := range crashPoints[:2] {
			a.startToCrashAt(p.name)
			tr := c.transfer().begin()
			tr.commit().want(t, 0, noReply)
			a.awaitCrash()
			tr.to.wantPrepared(2)
			tr.outcome = p.outcome
			a.start()
			c.settle()
			a.stop()
		}
		a.start()
	})
}

// One transaction makes two transfers, and each node has one side of each.
func TestCrashPointsAcrossFourStores(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := twoNodes(c, sharedPostgres(t, 0), mysqlKind.open(t, 1))
		cache, ledger := c.bank(a, "cache", redisKind.open(t, 0)), c.bank(b, "ledger", &pageStore{})
		c.start()
		for _, p := range crashPoints {
			t.Log("crash point", p.name)
			victim := a
			if p.subordinate {
				victim = b
			}
			victim.stop()
			victim.startToCrashAt(p.name)
			first, second := c.transfer(), c.transfer()
			second.from, second.to = cache, ledger
			first.id = a.begin(request{Timeout: "10m", Ops: slices.Concat(first.ops(), second.ops())})
			second.id = first.id
			if p.subordinate {
				first.commit().want(t, http.StatusOK, committed)
			} else {
				first.commit().want(t, 0, noReply)
			}
			victim.awaitCrash()
			first.to.awaitPrepared(p.prepared[1])

			victim.start()
			first.outcome, second.outcome = p.outcome, p.outcome
			c.audit()
		}
	})
}

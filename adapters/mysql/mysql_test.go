package mysql_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/mysql"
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
	return databaseAt(t, testenv.SharedMariaDB(t).NewDatabase(t))
}

func databaseAt(t *testing.T, url string) *database {
	outside, err := sql.Open("mysql", testenv.DSN(url))
	require.NoError(t, err)
	outside.SetMaxIdleConns(0)
	t.Cleanup(func() { _ = outside.Close() })
	d := &database{T: t, url: url, outside: outside}
	d.exec("create table kv (k varchar(64) primary key, v text)")
	d.reach(url)
	return d
}

func (d *database) reach(url string) {
	r := open(d.T, url, 1)
	d.Cleanup(func() { _ = r.Close() })
	d.resource = r
}

func open(t *testing.T, url string, connections int) xa.Resource {
	r, err := mysql.Adapter().Open(t.Context(), xa.Config{URL: url, MaxConnections: connections})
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

const insert = "insert into kv values (uuid(), 'v')"

type branch struct {
	xa.Branch
	*database
	xid xa.XID
}

func newXID() xa.XID { return xa.XID{Transaction: strings.ToLower(rand.Text()), Branch: "b"} }

func literal(xid xa.XID) string {
	return fmt.Sprintf("'%s','%s',1953326129", xid.Transaction, xid.Branch)
}

func (d *database) begin(opts xa.Options, statements ...string) branch {
	d.Helper()
	xid := newXID()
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

func (b branch) vote(want xa.Vote) xa.Receipt {
	b.Helper()
	vote, receipt, err := b.Prepare(b.Context())
	require.NoError(b, err)
	require.Equal(b, want, vote)
	return receipt
}

// commit takes the branch through both phases.
func (b branch) commit() {
	b.Helper()
	require.NoError(b, b.resource.Commit(b.Context(), b.xid, b.vote(xa.VoteYes)))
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

// The server has a binary log, as most do in production. The other tests' has none.
func TestContract(t *testing.T) {
	t.Parallel()
	server := testenv.MariaDB(t, "log-bin=binlog")
	d := databaseAt(t, server.NewDatabase(t))
	xatest.Run(t, xatest.Harness{
		Open: func(t *testing.T) xa.Resource { return open(t, d.url, 8) },
		Write: func(key, value string) json.RawMessage {
			return op("insert into kv values (?, ?) on duplicate key update v = values(v)", fmt.Sprintf(`"args":[%q,%q]`, key, value))
		},
		Read: func(key string) json.RawMessage {
			return op("select v from kv where k = ?", fmt.Sprintf(`"args":[%q]`, key))
		},
		Committed: func(t *testing.T, key string) (value string) {
			require.NoError(t, d.outside.QueryRow("select coalesce(max(v), '') from kv where k = ?", key).Scan(&value))
			return value
		},
		Connections: 8,
		ReadLocks:   true,
		Crash: func(t *testing.T) {
			server.Kill(t)
			server.Start(t)
		},
		FinishByHand: func(_ *testing.T, xid xa.XID, commit bool) {
			d.exec(map[bool]string{true: "xa commit ", false: "xa rollback "}[commit] + literal(xid))
		},
		OpenOther: func(t *testing.T) xa.Resource { return open(t, testenv.SharedMariaDB(t).NewDatabase(t), 1) },
		PrepareForeign: func(t *testing.T) {
			for _, xid := range []string{"'other','b'", "'Not ours','b',1953326129"} {
				d.prepareByHand(xid)
				t.Cleanup(func() { d.exec("xa rollback " + xid) })
			}
		},
	})
}

func (d *database) prepareByHand(xid string) {
	d.exec("set pseudo_slave_mode = 1; xa start " + xid + "; " + insert + "; xa end " + xid + "; xa prepare " + xid)
}

// ErrNotFound at the first attempt would be reported as damage.
func TestALostReplyToCommitIsNotAMissingBranch(t *testing.T) {
	d := newDatabase(t)
	link := testenv.Proxy(t, d.url)
	d.reach(link.URL)
	first := d.begin(xa.Options{}, "insert into kv values ('first', '1')")
	require.NoError(t, d.resource.Commit(t.Context(), first.xid, first.vote(xa.VoteYes))) // leaves an idle connection
	b := d.begin(xa.Options{}, "insert into kv values ('second', '1')")
	receipt := b.vote(xa.VoteYes)
	link.On("XA COMMIT", testenv.SwallowReply)
	require.ErrorContains(t, d.resource.Commit(t.Context(), b.xid, receipt), "connection was lost")
	require.ErrorIs(t, d.resource.Commit(t.Context(), b.xid, receipt), xa.ErrNotFound)
	require.Equal(t, 2, d.count("kv"))
}

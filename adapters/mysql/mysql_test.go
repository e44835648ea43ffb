package mysql_test

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/internal/sqltest"
	"github.com/tmd-project/tmd/adapters/mysql"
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

const insert = "insert into kv values (uuid(), 'v')"

func newDatabase(t *testing.T) *database {
	return databaseAt(t, testenv.SharedMariaDB(t).NewDatabase(t))
}

func databaseAt(t *testing.T, url string) *database {
	d := sqltest.New(t, mysql.Adapter(), url, testenv.DSN(url))
	d.Do("create table kv (k varchar(64) primary key, v text)")
	return d
}

func open(t *testing.T, url string, connections int) xa.Resource {
	r, err := mysql.Adapter().Open(t.Context(), xa.Config{URL: url, MaxConnections: connections})
	require.NoError(t, err)
	return r
}

func literal(xid xa.XID) string {
	return fmt.Sprintf("'%s','%s',1953326129", xid.Transaction, xid.Branch)
}

// The server has a binary log, as most do in production. The other tests' has none.
func TestContract(t *testing.T) {
	t.Parallel()
	server := testenv.MariaDB(t, "log-bin=binlog")
	d := databaseAt(t, server.NewDatabase(t))
	xatest.Run(t, xatest.Harness{
		Open: func(t *testing.T) xa.Resource { return open(t, d.URL, 8) },
		Write: func(key, value string) json.RawMessage {
			return op("insert into kv values (?, ?) on duplicate key update v = values(v)", fmt.Sprintf(`"args":[%q,%q]`, key, value))
		},
		Read: func(key string) json.RawMessage {
			return op("select v from kv where k = ?", fmt.Sprintf(`"args":[%q]`, key))
		},
		Committed: func(t *testing.T, key string) (value string) {
			require.NoError(t, d.Outside.QueryRow("select coalesce(max(v), '') from kv where k = ?", key).Scan(&value))
			return value
		},
		Connections: 8,
		ReadLocks:   true,
		Crash: func(t *testing.T) {
			server.Kill(t)
			server.Start(t)
		},
		FinishByHand: func(_ *testing.T, xid xa.XID, commit bool) {
			d.Do(map[bool]string{true: "xa commit ", false: "xa rollback "}[commit] + literal(xid))
		},
		OpenOther: func(t *testing.T) xa.Resource { return open(t, testenv.SharedMariaDB(t).NewDatabase(t), 1) },
		PrepareForeign: func(t *testing.T) {
			for _, xid := range []string{"'other','b'", "'Not ours','b',1953326129"} {
				prepareByHand(d, xid)
				t.Cleanup(func() { d.Do("xa rollback " + xid) })
			}
		},
	})
}

func prepareByHand(d *database, xid string) {
	d.Do("set pseudo_slave_mode = 1; xa start " + xid + "; " + insert + "; xa end " + xid + "; xa prepare " + xid)
}

// ErrNotFound at the first attempt would be reported as damage.
func TestALostReplyToCommitIsNotAMissingBranch(t *testing.T) {
	d := newDatabase(t)
	link := testenv.Proxy(t, d.URL)
	d.Reach(link.URL)
	first := d.Begin(xa.Options{}, "insert into kv values ('first', '1')")
	require.NoError(t, d.Resource.Commit(t.Context(), first.XID, first.Vote(xa.VoteYes))) // leaves an idle connection
	b := d.Begin(xa.Options{}, "insert into kv values ('second', '1')")
	receipt := b.Vote(xa.VoteYes)
	link.On("XA COMMIT", testenv.SwallowReply)
	require.ErrorContains(t, d.Resource.Commit(t.Context(), b.XID, receipt), "connection was lost")
	require.ErrorIs(t, d.Resource.Commit(t.Context(), b.XID, receipt), xa.ErrNotFound)
	require.Equal(t, 2, d.Count("kv"))
}

package mysql_test

import (
	"crypto/rand"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/mysql"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
)

func server(d *database) string {
	d.Helper()
	server, err := d.Resource.(xa.ServerIdentifier).Server(d.Context())
	require.NoError(d, err)
	return server
}

func TestOpenNamesWhatIsWrongAndNoPassword(t *testing.T) {
	t.Parallel()
	good := testenv.SharedMariaDB(t).NewDatabase(t)
	u, err := url.Parse(good)
	require.NoError(t, err)
	for bad, want := range map[string]string{
		"": "needs a url",
		strings.Replace(good, "mysql", "postgres", 1):         "must begin with mysql://",
		strings.Replace(good, testenv.Password, "hush%zz", 1): "malformed",
		strings.Replace(good, testenv.Password, "1/hush", 1):  "malformed",
		strings.Replace(good, testenv.Password, "1?hush", 1):  "malformed",
		strings.Replace(good, testenv.Password, "hush", 1):    "Access denied",
		"u:hush@" + u.Host + "/d":                             "neither",
		"u:a/hush@tcp(" + u.Host + ")":                        "neither",
		good + "?timeout=hush":                                "bad value",
		good + "?strict=true":                                 "sql_mode",
		good + "?tls=true":                                    "does not offer TLS",
		good + "x":                                            "Unknown database",
	} {
		_, err := mysql.Adapter().Open(t.Context(), xa.Config{URL: bad})
		require.ErrorContains(t, err, want, bad)
		require.NotContains(t, err.Error(), "hush")
		require.NotContains(t, err.Error(), testenv.Password)
	}
}

func TestADSNCannotChangeValues(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Reach(testenv.DSN(d.URL) + "&parseTime=true&charset=latin1&collation=latin1_bin&autocommit=0&max_error_count=0&sql_select_limit=5")
	b := d.Begin(xa.Options{}, insert)
	require.Equal(t, `[["2024-01-02",1]]`, rows(b.Result(op("select date '2024-01-02', char_length(?)", args(`"😀"`)))))
	b.Finish()
}

func TestServerSettings(t *testing.T) {
	t.Parallel()
	d := databaseAt(t, testenv.MariaDB(t).NewDatabase(t))
	try := func(durability string) error {
		r, err := mysql.Adapter().Open(t.Context(), xa.Config{URL: d.URL, Settings: map[string]string{"durability": durability}})
		if err == nil {
			defer func() { _ = r.Close() }()
			_, err = r.Recover(t.Context())
		}
		return err
	}
	d.Do("set global innodb_flush_log_at_trx_commit = 2")
	require.ErrorContains(t, try("strict"), "set innodb_flush_log_at_trx_commit = 1")
	require.ErrorContains(t, try("lax"), `"strict" or "relaxed"`)
	require.NoError(t, try("relaxed"))
	d.Do("set global innodb_flush_log_at_trx_commit = 3")
	require.NoError(t, try("strict"))
	d.Do("set global read_only = 1")
	failure(t, try("strict"), xa.Unavailable, "read_only")
}

func TestAnOrdinaryUserIsEnough(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	known := server(d)
	user := "u" + strings.ToLower(rand.Text())
	d.Do("create user " + user + " identified by 'p@/:?'; grant select, insert on kv to " + user)
	u, err := url.Parse(d.URL)
	require.NoError(t, err)
	u.User = url.UserPassword(user, "p@/:?")
	d.Reach(u.String())
	interrupt(d)
	a := attach(d, xa.Options{}, insert)
	a.prepare()
	a.Finish()

	// A grant changes what the server is known by, and strands no branch.
	b := d.Begin(xa.Options{}, insert)
	receipt := b.Vote(xa.VoteYes)
	require.Equal(t, server(d), receipt.Server)
	require.Regexp(t, "^host:[0-9a-f]{24}$", receipt.Server)
	d.Do("grant select on tmd_identity to " + user)
	d.Reach(u.String())
	require.Equal(t, known, server(d))
	require.NoError(t, d.Resource.Commit(t.Context(), b.XID, receipt))
	require.Equal(t, 2, d.Count("kv"))
}

// These stay in servers and journals across upgrades of tmd.
func TestStoredFormats(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("drop table tmd_identity; create table tmd_identity (format int primary key, id binary(16) not null);" +
		"insert into tmd_identity values (1, x'000102030405060708090a0b0c0d0e0f')")
	d.Reach(d.URL)
	xid := xa.XID{Transaction: "t1-fixture", Branch: "node-1"}
	_, attachment, err := d.Resource.(xa.Attacher).Attach(t.Context(), xid, xa.Options{})
	require.NoError(t, err)
	require.Equal(t, "'t1-fixture','node-1',1953326129", attachment.GID)
	require.Contains(t, attachment.Begin, "DO GET_LOCK('tmd1:85e10a1c289aa3af4218db5933f6462f', 3)")

	prepareByHand(d, "'t1-fixture','node-1',1953326129")
	held, err := d.Resource.Recover(t.Context())
	require.NoError(t, err)
	require.Contains(t, held, xa.Held{XID: xid})
	require.NoError(t, d.Resource.Commit(t.Context(), xid, xa.Receipt{Server: "table:000102030405060708090a0b0c0d0e0f"}))
	require.Equal(t, 1, d.Count("kv"))
}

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

func (d *database) server() string {
	d.Helper()
	server, err := d.resource.(xa.ServerIdentifier).Server(d.Context())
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
	d.reach(testenv.DSN(d.url) + "&parseTime=true&charset=latin1&collation=latin1_bin&autocommit=0&max_error_count=0&sql_select_limit=5")
	b := d.begin(xa.Options{}, insert)
	require.Equal(t, `[["2024-01-02",1]]`, rows(b.run(op("select date '2024-01-02', char_length(?)", args(`"😀"`)))))
	b.commit()
}

func TestServerSettings(t *testing.T) {
	t.Parallel()
	d := databaseAt(t, testenv.MariaDB(t).NewDatabase(t))
	try := func(durability string) error {
		r, err := mysql.Adapter().Open(t.Context(), xa.Config{URL: d.url, Settings: map[string]string{"durability": durability}})
		if err == nil {
			defer func() { _ = r.Close() }()
			_, err = r.Recover(t.Context())
		}
		return err
	}
	d.exec("set global innodb_flush_log_at_trx_commit = 2")
	require.ErrorContains(t, try("strict"), "set innodb_flush_log_at_trx_commit = 1")
	require.ErrorContains(t, try("lax"), `"strict" or "relaxed"`)
	require.NoError(t, try("relaxed"))
	d.exec("set global innodb_flush_log_at_trx_commit = 3")
	require.NoError(t, try("strict"))
	d.exec("set global read_only = 1")
	failure(t, try("strict"), xa.Unavailable, "read_only")
}

func TestAnOrdinaryUserIsEnough(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	known := d.server()
	user := "u" + strings.ToLower(rand.Text())
	d.exec("create user " + user + " identified by 'p@/:?'; grant select, insert on kv to " + user)
	u, err := url.Parse(d.url)
	require.NoError(t, err)
	u.User = url.UserPassword(user, "p@/:?")
	d.reach(u.String())
	d.interrupt()
	a := d.attach(xa.Options{}, insert)
	a.prepare()
	a.commit()

	// A grant changes what the server is known by, and strands no branch.
	b := d.begin(xa.Options{}, insert)
	receipt := b.vote(xa.VoteYes)
	require.Equal(t, d.server(), receipt.Server)
	require.Regexp(t, "^host:[0-9a-f]{24}$", receipt.Server)
	d.exec("grant select on tmd_identity to " + user)
	d.reach(u.String())
	require.Equal(t, known, d.server())
	require.NoError(t, d.resource.Commit(t.Context(), b.xid, receipt))
	require.Equal(t, 2, d.count("kv"))
}

// These stay in servers and journals across upgrades of tmd.
func TestStoredFormats(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.exec("drop table tmd_identity; create table tmd_identity (format int primary key, id binary(16) not null);" +
		"insert into tmd_identity values (1, x'000102030405060708090a0b0c0d0e0f')")
	d.reach(d.url)
	xid := xa.XID{Transaction: "t1-fixture", Branch: "node-1"}
	_, attachment, err := d.resource.(xa.Attacher).Attach(t.Context(), xid, xa.Options{})
	require.NoError(t, err)
	require.Equal(t, "'t1-fixture','node-1',1953326129", attachment.GID)
	require.Contains(t, attachment.Begin, "DO GET_LOCK('tmd1:85e10a1c289aa3af4218db5933f6462f', 3)")

	d.prepareByHand("'t1-fixture','node-1',1953326129")
	held, err := d.resource.Recover(t.Context())
	require.NoError(t, err)
	require.Contains(t, held, xa.Held{XID: xid})
	require.NoError(t, d.resource.Commit(t.Context(), xid, xa.Receipt{Server: "table:000102030405060708090a0b0c0d0e0f"}))
	require.Equal(t, 1, d.count("kv"))
}

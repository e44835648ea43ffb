package integration

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

// examine runs tmd doctor on the node's configuration and these further resources.
func (n *node) examine(resources ...string) (report string, healthy bool) {
	n.t.Helper()
	must(n.t, os.WriteFile(filepath.Join(n.dir, "doctor.toml"), []byte(n.config()+strings.Join(resources, "")), 0o600))
	out, err := n.command("doctor", "--config", "doctor.toml").CombinedOutput()
	require.NotContains(n.t, string(out), testenv.Password)
	require.NotRegexp(n.t, bugInLog, string(out))
	return string(out), err == nil
}

func resourceTable(name, kind, url string) string {
	return fmt.Sprintf("[resources.%s]\ntype = %q\nurl = %q\n", name, kind, url)
}

// The audit shows that nothing is left prepared, and that others' work is untouched.
func TestDoctorBesideATransaction(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, orders, _ := c.postgresBanks(oneNode)
		c.start()
		tr := c.transfer().begin()
		orders.exec("begin; prepare transaction 'tmd1:doctor:killed'")
		report, healthy := a.examine()
		require.True(t, healthy, report)
		require.Regexp(t, `ok +nats +the server lets`, report)
		require.Regexp(t, `ok +resources.orders +postgres began, prepared and rolled back a branch`, report)
		tr.commit().wantCommitted(t)
	})
}

func TestDoctorChecksEachServer(t *testing.T) {
	t.Parallel()
	weak := testenv.Postgres(t, "max_prepared_transactions=1", "fsync=off")
	shared := testenv.SharedPostgres(t).URL
	redis, mysql := testenv.SharedRedis(t).URL, testenv.SharedMariaDB(t).NewDatabase(t)
	n := newNode(t, "a", "")
	report, healthy := n.examine(
		resourceTable("weak", "postgres", weak.URL),
		resourceTable("down", "postgres", "postgres://u:"+testenv.Password+"@"+testenv.Addr(t)+"/d"),
		resourceTable("login", "postgres", strings.Replace(shared, testenv.Password, testenv.Password+"2", 1)),
		resourceTable("database", "postgres", strings.Replace(shared, "?", "-missing?", 1)),
		resourceTable("redis", "redis", redis),
		resourceTable("volatile", "redis", testenv.Redis(t, "appendonly=no").URL),
		resourceTable("mysql", "mysql", mysql),
	)
	require.False(t, healthy, report)
	for _, want := range []string{
		`ok +resources.weak `,
		`warning +resources.weak .*max_prepared_transactions is 1.*\n +fix: run ALTER SYSTEM SET max_prepared_transactions = 100`,
		`warning +resources.weak .*fsync = off.*\n +fix: run ALTER SYSTEM SET fsync = on`,
		`fault +resources.down +cannot connect.*\n +fix: see that the server is up.*doctor.toml, line \d+`,
		`fault +resources.login .*\n +fix: correct the user and password`,
		`fault +resources.database .*\n +fix: create the database`,
		`ok +resources.redis +redis began, prepared and rolled back`,
		`fault +resources.volatile .*appendonly yes`,
		`ok +resources.mysql +mysql began and rolled back`,
		`found 4 faults`,
	} {
		require.Regexp(t, want, report)
	}

	// Only a real prepare finds that the one slot is taken.
	db, err := sql.Open("postgres", weak.URL)
	must(t, err)
	defer func() { _ = db.Close() }()
	_, err = db.Exec("begin; prepare transaction 'theirs'")
	must(t, err)
	report, _ = n.examine(resourceTable("weak", "postgres", weak.URL))
	require.Regexp(t, `fault +resources.weak +maximum number of prepared transactions reached.*\n +fix: raise that limit`, report)
}

package testenv

import (
	"cmp"
	"context"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"
)

// MariaDB starts a MariaDB server for this test alone. Each setting is
// "name=value", such as "innodb-flush-log-at-trx-commit=2".
func MariaDB(t testing.TB, settings ...string) *Server {
	t.Helper()
	return fresh(t, mariaDB, settings)
}

// SharedMariaDB returns the one server that a package's tests share. It needs Main.
func SharedMariaDB(t testing.TB) *Server {
	t.Helper()
	return shared(t, mariaDB, "mariadb")
}

// DSN turns a MariaDB server's URL into what the MySQL driver takes.
func DSN(server string) string {
	u, _ := url.Parse(server) // this package made it
	return u.User.String() + "@tcp(" + u.Host + ")" + cmp.Or(u.Path, "/") + "?multiStatements=true"
}

// smallMariaDB keeps the files that each server copies small.
var smallMariaDB = []string{"--innodb-log-file-size=16M", "--innodb-buffer-pool-size=64M", "--innodb-use-native-aio=0"}

var mariaDB = &kind{
	name:    "mariadb",
	install: "install MariaDB (apt-get install mariadb-server-core, or brew install mariadb)",
	image:   "mariadb:10.11",
	env:     map[string]string{"MARIADB_ROOT_PASSWORD": Password},
	port:    3306,
	quit:    syscall.SIGKILL,

	unprivileged: true,

	locate: locateMariaDB,
	seed:   installMariaDB,
	args: func(host string, port int, dir string, settings []string) []string {
		var args []string
		if dir != "" {
			args = []string{"--no-defaults", "--datadir=" + dir, "--tmpdir=" + dir, "--socket=" + filepath.Join(dir, "socket")}
		}
		args = slices.Concat(args, smallMariaDB, []string{
			"--bind-address=" + host, "--port=" + strconv.Itoa(port), "--skip-name-resolve", "--max-connections=400", "--character-set-server=utf8mb4",
		})
		for _, s := range settings {
			args = append(args, "--"+s)
		}
		return args
	},
	url: func(addr string) string { return "mysql://root:" + Password + "@" + addr },
	ping: func(ctx context.Context, url string) error {
		return execSQL(ctx, "mysql", DSN(url), "select 1")
	},
	newDatabase: func(ctx context.Context, server, name string) (string, error) {
		return server + "/" + name, execSQL(ctx, "mysql", DSN(server), "create database "+name)
	},
}

// The driver would log each connection that a test breaks.
func init() { _ = mysql.SetLogger(&mysql.NopLogger{}) }

func locateMariaDB() (installation, error) {
	binary, err := exec.LookPath("mariadbd")
	if err != nil {
		binary, err = exec.LookPath("/usr/sbin/mariadbd")
	}
	messages, _ := filepath.Glob("/usr/share/m*/english/errmsg.sys")
	return installation{binary, messages}, err
}

// installMariaDB makes the system tables without mariadb-install-db, which needs
// tools from the package that starts a service.
func installMariaDB(binary, dir string) error {
	real, err := filepath.EvalSymlinks(binary)
	if err != nil {
		return err
	}
	tables, _ := filepath.Glob(filepath.Join(filepath.Dir(real), "../share/m*/m*_system_tables.sql"))
	system, err := output(exec.Command("cat", tables[:min(1, len(tables))]...))
	if err != nil {
		return err
	}
	cmd := serverCommand(dir, binary, append([]string{"--no-defaults", "--bootstrap", "--datadir=" + dir}, smallMariaDB...)...)
	cmd.Stdin = strings.NewReader("create database mysql;\nuse mysql;\n" + system + "\nflush privileges;\n" +
		"grant all on *.* to root@'%' identified by '" + Password + "' with grant option;\n")
	_, err = output(cmd)
	return err
}

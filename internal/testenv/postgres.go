package testenv

import (
	"context"
	"database/sql"
	"errors"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	_ "github.com/lib/pq" // The "postgres" driver.
)

// Postgres starts a PostgreSQL server for this test alone. Each setting is
// "name=value", such as "max_prepared_transactions=0".
func Postgres(t testing.TB, settings ...string) *Server {
	t.Helper()
	return fresh(t, postgres, settings)
}

// SharedPostgres returns the one server that a package's tests share. It needs Main.
func SharedPostgres(t testing.TB) *Server {
	t.Helper()
	return shared(t, postgres, "postgres")
}

// SecondPostgres is like SharedPostgres, but another server.
func SecondPostgres(t testing.TB) *Server {
	t.Helper()
	return shared(t, postgres, "second postgres")
}

var postgres = &kind{
	name:    "postgres",
	install: "install PostgreSQL (apt-get install postgresql, or brew install postgresql)",
	image:   "postgres:15",
	env:     map[string]string{"POSTGRES_PASSWORD": Password},
	port:    5432,
	quit:    syscall.SIGQUIT,

	unprivileged: true,

	locate: locatePostgres,
	seed:   initdb,
	args: func(host string, port int, dir string, settings []string) []string {
		args := []string{"-h", host, "-p", strconv.Itoa(port)}
		if dir != "" {
			args = append(args, "-D", dir, "-k", "")
		}
		defaults := []string{
			"max_prepared_transactions=200", "max_connections=400", "shared_buffers=32MB", "jit=off",
			"dynamic_shared_memory_type=mmap", // In the data directory, so a kill leaks none.
		}
		for _, s := range slices.Concat(defaults, settings) {
			args = append(args, "-c", s)
		}
		return args
	},
	url: func(addr string) string {
		return "postgres://postgres:" + Password + "@" + addr + "/postgres?sslmode=disable"
	},
	ping: func(ctx context.Context, url string) error { return execSQL(ctx, "postgres", url, "select 1") },
	newDatabase: func(ctx context.Context, server, name string) (string, error) {
		u, err := url.Parse(server)
		if err != nil {
			return "", err
		}
		u.Path = "/" + name
		return u.String(), execSQL(ctx, "postgres", server, "create database "+name)
	},
}

func locatePostgres() (installation, error) {
	// Debian keeps the server off the PATH.
	binary, err := exec.LookPath("postgres")
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres"); len(debian) > 0 {
		binary, err = debian[len(debian)-1], nil
	}
	if err != nil {
		return installation{}, err
	}
	if binary, err = filepath.EvalSymlinks(binary); err != nil {
		return installation{}, err
	}
	out, err := output(exec.Command(filepath.Join(filepath.Dir(binary), "pg_config"), "--pkglibdir", "--sharedir"))
	if err != nil {
		return installation{}, err
	}
	lib, share, _ := strings.Cut(out, "\n")
	files := []string{filepath.Join(lib, "plpgsql.so"), filepath.Join(share, "timezonesets")}
	encodings, _ := filepath.Glob(filepath.Join(lib, "utf8_and_iso8859*.so"))
	zones, _ := filepath.Glob("/usr/share/zoneinfo/[A-Z]*")
	ownZones, _ := filepath.Glob(filepath.Join(share, "timezone"))
	return installation{binary, slices.Concat(files, encodings, zones, ownZones)}, nil
}

// initdb asks for MD5 passwords, since SCRAM makes each connection slow under the race detector.
func initdb(binary, dir string) error {
	password := filepath.Join(filepath.Dir(dir), "password")
	if err := os.WriteFile(password, []byte(Password), 0o600); err != nil {
		return err
	}
	if err := handOver(password); err != nil {
		return err
	}
	cmd := serverCommand(dir, filepath.Join(filepath.Dir(binary), "initdb"), "--pgdata", dir, "--username=postgres",
		"--pwfile", password, "--auth=md5", "--encoding=UTF8", "--locale=C", "--no-sync")
	cmd.Env = append(os.Environ(), "TZ=UTC")
	if _, err := output(cmd); err != nil {
		return err
	}
	// In a container, clients come from the gateway of its network.
	return os.WriteFile(filepath.Join(dir, "pg_hba.conf"), []byte("host all all samenet md5\n"), 0o600)
}

func execSQL(ctx context.Context, driver, url, statement string) error {
	db, err := sql.Open(driver, url)
	if err != nil {
		return err
	}
	_, err = db.ExecContext(ctx, statement)
	return errors.Join(err, db.Close())
}

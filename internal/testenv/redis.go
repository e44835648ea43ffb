package testenv

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

// Redis starts a Redis server for this test alone. Each setting is "name=value",
// such as "appendonly=no".
func Redis(t testing.TB, settings ...string) *Server {
	t.Helper()
	return fresh(t, redisServer, settings)
}

// SharedRedis returns the one server that a package's tests share. It needs Main.
func SharedRedis(t testing.TB) *Server {
	t.Helper()
	return shared(t, redisServer, "redis")
}

var redisServer = &kind{
	name:    "redis",
	install: "install Redis (apt-get install redis-tools, or brew install redis)",
	image:   "redis:7.0",
	port:    6379,
	quit:    syscall.SIGKILL,
	locate:  locateRedis,
	args: func(host string, port int, dir string, settings []string) []string {
		args := []string{
			"--bind", host, "--port", strconv.Itoa(port), "--requirepass", Password, "--databases", "1024",
			"--save", "", "--appendonly", "yes", "--appendfsync", "always",
		}
		if dir != "" {
			args = append(args, "--dir", dir)
		}
		for _, s := range settings {
			name, value, _ := strings.Cut(s, "=")
			args = append(args, "--"+name, value)
		}
		return args
	},
	url: func(addr string) string { return "redis://:" + Password + "@" + addr },
	ping: func(ctx context.Context, url string) error {
		logging.Disable()
		opts, err := redis.ParseURL(url)
		if err != nil {
			return err
		}
		opts.MaxRetries, opts.DialerRetries = -1, 1
		client := redis.NewClient(opts)
		return errors.Join(client.DBSize(ctx).Err(), client.Close())
	},
	newDatabase: func(_ context.Context, server, name string) (string, error) {
		return server + "/" + strings.TrimPrefix(name, "db"), nil
	},
}

// locateRedis also takes Debian's redis-tools, which starts no service. Its
// redis-check-rdb is the server, and acts by the name that it is run under.
func locateRedis() (installation, error) {
	binary, err := exec.LookPath("redis-server")
	if err == nil {
		return installation{binary: binary}, nil
	}
	if binary, err = exec.LookPath("redis-check-rdb"); err != nil {
		return installation{}, err
	}
	dir, err := cached("redis-link", func(dir string) error { return os.Symlink(binary, filepath.Join(dir, "redis-server")) })
	return installation{binary: filepath.Join(dir, "redis-server")}, err
}

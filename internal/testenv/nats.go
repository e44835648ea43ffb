package testenv

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"
)

// NATS starts a NATS server for this test alone. Flags go to nats-server.
func NATS(t testing.TB, flags ...string) *Server {
	t.Helper()
	return fresh(t, natsServer, flags)
}

// SharedNATS returns the one server that a package's tests share. It needs Main.
func SharedNATS(t testing.TB) *Server {
	t.Helper()
	return shared(t, natsServer, "nats")
}

var natsServer = &kind{
	name:    "nats",
	install: "run the tests inside the module, with go on the PATH",
	image:   "nats:2.15",
	port:    4222,
	quit:    syscall.SIGKILL,
	locate:  buildNATS,
	args: func(host string, port int, dir string, flags []string) []string {
		args := []string{"--addr", host, "--port", strconv.Itoa(port)}
		if dir != "" {
			args = append(args, "--store_dir", dir)
		}
		return append(args, flags...)
	},
	url: func(addr string) string { return "nats://" + addr },
	ping: func(_ context.Context, url string) error {
		conn, err := nats.Connect(url, nats.NoReconnect())
		if err == nil {
			conn.Close()
		}
		return err
	},
}

// buildNATS builds the version in go.mod, since distributions' are too old.
func buildNATS() (installation, error) {
	const module = "github.com/nats-io/nats-server/v2"
	version, err := output(exec.Command("go", "list", "-m", "-f", "{{.Version}}", module))
	if err != nil {
		return installation{}, err
	}
	dir, err := cached("nats-server-"+version, func(dir string) error {
		cmd := exec.Command("go", "build", "-ldflags=-s", "-o", filepath.Join(dir, "nats-server"), module)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		_, err := output(cmd)
		return err
	})
	return installation{binary: filepath.Join(dir, "nats-server")}, err
}

package testenv

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	dockercontainer "github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/testcontainers/testcontainers-go"
)

// dockerEngine says why containers cannot be used, or nil if they can.
var dockerEngine = sync.OnceValue(func() error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if _, err := output(exec.CommandContext(ctx, "docker", "version")); err != nil {
		return err
	}
	return os.Setenv("TESTCONTAINERS_RYUK_DISABLED", "true") // See Watchdog.
})

// container runs a server under Docker.
type container struct {
	testcontainers.Container
	dismiss func()
}

type quiet struct{}

func (quiet) Printf(string, ...any) {}

func newContainer(k *kind, port int, su setup) (runner, error) {
	image, err := k.chooseImage()
	if err != nil {
		return nil, err
	}
	name := "tmd-test-" + k.name + "-" + rand.Text()[:12]
	dismiss, err := Watchdog(`docker rm --force --volumes "$1" || { sleep 5; docker rm --force --volumes "$1"; }`, name)
	if err != nil {
		return nil, err
	}
	dataDir := imageDataDir
	if image == k.image {
		dataDir = ""
	}
	exposed := fmt.Sprintf("%d/tcp", k.port)
	args, ports := k.args("0.0.0.0", k.port, dataDir, su.settings), []string{exposed}
	if su.loopback {
		args, ports = k.args("127.0.0.1", port, dataDir, su.settings), nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	c, err := testcontainers.GenericContainer(ctx, testcontainers.GenericContainerRequest{
		Logger: quiet{},
		ContainerRequest: testcontainers.ContainerRequest{
			Name:         name,
			Image:        image,
			Env:          k.env,
			Cmd:          args,
			ExposedPorts: ports,
			ConfigModifier: func(config *dockercontainer.Config) {
				if k.program != "" {
					config.Entrypoint, config.User = []string{k.program}, fmt.Sprintf("%d:%d", os.Getuid(), os.Getgid())
				}
			},
			HostConfigModifier: func(host *dockercontainer.HostConfig) {
				for _, path := range su.mounts {
					host.Binds = append(host.Binds, path+":"+path)
				}
				if su.loopback {
					host.NetworkMode = "host"
					return
				}
				// A port of Docker's choosing would change at each restart.
				host.PortBindings = network.PortMap{network.MustParsePort(exposed): {
					{HostIP: netip.MustParseAddr("127.0.0.1"), HostPort: strconv.Itoa(port)},
				}}
			},
		},
	})
	if err != nil {
		defer dismiss()
		return nil, errors.Join(err, testcontainers.TerminateContainer(c))
	}
	return &container{c, dismiss}, nil
}

func (c *container) start(ctx context.Context) error { return c.Start(ctx) }

func (c *container) kill(ctx context.Context) error {
	if err := c.docker(ctx, "kill"); err != nil {
		return err
	}
	return c.docker(ctx, "wait")
}

// pause tries again when the engine gives up, as it does if a process is slow to freeze.
func (c *container) pause(ctx context.Context) error {
	for {
		if err := c.docker(ctx, "pause"); err == nil || !strings.Contains(err.Error(), "unable to freeze") {
			return err
		}
	}
}

func (c *container) resume(ctx context.Context) error { return c.docker(ctx, "unpause") }

func (c *container) signal(ctx context.Context, signal syscall.Signal) error {
	return c.docker(ctx, "kill", "--signal", strconv.Itoa(int(signal)))
}

func (c *container) docker(ctx context.Context, args ...string) error {
	_, err := output(exec.CommandContext(ctx, "docker", append(args, c.GetContainerID())...))
	return err
}

func (c *container) running(ctx context.Context) bool {
	state, err := c.State(ctx)
	return err == nil && state.Running
}

func (c *container) logs(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	r, err := c.Logs(ctx)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = r.Close() }()
	log, _ := io.ReadAll(r) // Part of a log is better than none.
	return string(log)
}

func (c *container) remove(ctx context.Context) error {
	if err := c.Terminate(ctx, testcontainers.StopTimeout(0)); err != nil {
		return err
	}
	c.dismiss()
	return nil
}

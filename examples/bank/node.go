package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tmd-project/tmd/sidecar/client"
)

// node is a tmd daemon with one page store.
type node struct {
	name, addr, nats, dir string
	tmd                   *client.Client
	kill                  func() // returns once the process is gone
}

// withNodes builds tmd, gives use two nodes to start, and cleans up after it.
func withNodes(ctx context.Context, use func(ctx context.Context, a, b *node) error) (err error) {
	dir, err := os.MkdirTemp("", "tmd-bank-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	log.Print("building tmd with -tags failpoints, which adds crash points")
	build := exec.CommandContext(ctx, "go", "build", "-tags=failpoints", "-buildvcs=false", "-ldflags=-s", "-o", dir, "github.com/tmd-project/tmd/cmd/tmd")
	build.Env, build.Stderr = append(os.Environ(), "GOTMPDIR="+dir), os.Stderr
	build.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that the linker stops with it
	build.Cancel = func() error { return syscall.Kill(-build.Process.Pid, syscall.SIGKILL) }
	if err := build.Run(); err != nil {
		return fmt.Errorf("cannot build tmd; run this inside its checkout: %w", err)
	}

	var addrs []string
	var held []net.Listener // until all are chosen, so that they differ
	for range 3 {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		addrs, held = append(addrs, l.Addr().String()), append(held, l)
	}
	for _, l := range held {
		_ = l.Close()
	}
	// NATS is embedded in b, and a connects to it.
	a := &node{name: "a", addr: addrs[0], nats: "url = 'nats://" + addrs[2] + "'", dir: dir, kill: func() {}}
	b := &node{name: "b", addr: addrs[1], nats: "listen = '" + addrs[2] + "'", dir: dir, kill: func() {}}
	defer func() { a.kill(); b.kill() }()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	return use(ctx, a, b)
}

const config = `
node = "%[1]s"
data_dir = "%[1]s-data"
listen = "%s"
nats.%s

[resources.store]
type = "pagestore"
remote = true
`

// start runs the daemon with these further variables, and waits until it is ready.
func (n *node) start(ctx context.Context, env ...string) error {
	file := filepath.Join(n.dir, n.name+".toml")
	if err := os.WriteFile(file, fmt.Appendf(nil, config, n.name, n.addr, n.nats), 0o600); err != nil {
		return err
	}
	var output bytes.Buffer
	cmd := exec.Command("./tmd", "serve", "--config", n.name+".toml")
	cmd.Dir, cmd.Stderr = n.dir, &output
	// The user's own TMD_ variables would override the file.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TMD_") }), env...)
	if err := cmd.Start(); err != nil {
		return err
	}
	gone := make(chan struct{})
	go func() { _ = cmd.Wait(); close(gone) }()
	n.kill = func() { _ = cmd.Process.Kill(); <-gone }
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-gone:
			return fmt.Errorf("node %s did not start:\n%s", n.name, &output)
		case <-time.After(20 * time.Millisecond):
			if _, err := n.get(ctx, "/readyz"); err == nil {
				n.tmd, err = client.New(client.Config{Addr: n.addr})
				return err
			}
		}
	}
}

// reply has the members of tmd's replies that this program uses.
type reply struct {
	Error        *struct{ Message string }
	Transactions []struct {
		ID, State  string
		WaitingFor []string `json:"waiting_for"`
	}
}

// get makes one of the operator's calls, which the client does not have.
func (n *node) get(ctx context.Context, path string) (r reply, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.addr+path, nil)
	if err != nil {
		return r, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return r, fmt.Errorf("node %s: %w", n.name, err)
	}
	defer func() { _ = resp.Body.Close() }()
	if err = json.NewDecoder(resp.Body).Decode(&r); err == nil && r.Error != nil {
		err = fmt.Errorf("node %s: %s", n.name, r.Error.Message)
	}
	return r, err
}

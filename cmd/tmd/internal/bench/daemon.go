package bench

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/tmd-project/tmd/sidecar/client"
)

// daemon is a running tmd serve.
type daemon struct {
	*client.Client
	node, addr string
	// nats is the URL of its embedded server, if that listens.
	nats string
}

// The daemons read the servers' URLs from the environment, so no password is written down.
const (
	firstBank  = "[resources.first]\ntype = 'postgres'\nurl = '${BENCH_FIRST}'\n"
	secondBank = "[resources.second]\ntype = 'postgres'\nurl = '${BENCH_SECOND}'\nremote = true\n"
)

// daemon starts the daemon of that name, the first time.
func (r *run) daemon(ctx context.Context, name, config string) (*daemon, error) {
	if d := r.daemons[name]; d != nil {
		return d, nil
	}
	d, path := &daemon{node: r.name + "_" + name}, filepath.Join(r.dir, name+".toml")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return nil, err
	}
	cmd := exec.Command(r.Binary, "serve", "--config", path, "--json", "--node", d.node, "--listen", "127.0.0.1:0", "--data-dir", filepath.Join(r.dir, name))
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TMD_") })
	cmd.Env = append(cmd.Env, "BENCH_REDIS="+r.Redis, "BENCH_NATS="+r.NATS)
	if len(r.Postgres) == 2 {
		cmd.Env = append(cmd.Env, "BENCH_FIRST="+r.Postgres[0], "BENCH_SECOND="+r.Postgres[1])
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C must not stop it under running transfers
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	started, drained := make(chan error, 1), make(chan struct{})
	go func() {
		defer close(drained)
		started <- d.awaitReady(log)
		_, _ = io.Copy(io.Discard, log)
	}()
	r.undo = append(r.undo, func(context.Context) error {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have ended
		<-drained
		if err := cmd.Wait(); err != nil && d.addr != "" {
			return fmt.Errorf("daemon %s: %w", name, err)
		}
		return nil
	})
	select {
	case err = <-started:
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	if err != nil {
		return nil, err
	}
	r.daemons[name] = d
	d.Client, err = client.New(client.Config{Addr: d.addr})
	return d, err
}

func (d *daemon) awaitReady(log io.Reader) error {
	last := "it said nothing"
	for lines := bufio.NewScanner(log); lines.Scan(); {
		var entry struct{ Listen, URL string }
		if last = lines.Text(); json.Unmarshal(lines.Bytes(), &entry) != nil {
			continue
		}
		if entry.URL != "" {
			d.nats = entry.URL
		}
		if entry.Listen != "" {
			d.addr = entry.Listen
			return nil
		}
	}
	return errors.New("the daemon did not start: " + last)
}

// syncsOf adds up the journal syncs of some daemons.
func syncsOf(daemons ...*daemon) func(context.Context) (float64, error) {
	return func(ctx context.Context) (total float64, err error) {
		for _, d := range daemons {
			n, err := d.metric(ctx, "tmd_journal_syncs_total")
			if err != nil {
				return 0, err
			}
			total += n
		}
		return total, nil
	}
}

func (d *daemon) metric(ctx context.Context, name string) (float64, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+d.addr+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	for lines := bufio.NewScanner(resp.Body); lines.Scan(); {
		if value, found := strings.CutPrefix(lines.Text(), name+" "); found {
			return strconv.ParseFloat(value, 64)
		}
	}
	return 0, errors.New("the daemon has no metric " + name)
}

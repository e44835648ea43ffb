package torture

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

const lease = 2 * time.Second

// node is one daemon, across its restarts.
type node struct {
	w               *world
	name, addr, dir string
	daemon          *testenv.Server
	client          *client.Client
	// toNATS and toDatabases are in the order of the world's servers.
	toNATS, toDatabases []*testenv.Link
	// held keeps the supervisor away while a fault has the daemon.
	held sync.Mutex
}

// The page store is as small as can be, so that kills meet its checkpoints.
const nodeConfig = `node = %q
data_dir = %q
listen = %q
journal = %q
scan_interval = "1s"
log_level = "debug"
%s
[resources.pages-%[1]s]
type = "pagestore"
remote = true
buffer_pool_size = "256KiB"
checkpoint_size = "64KiB"
`

func (w *world) newNode(name, binary string) *node {
	t := w.t
	n := &node{w: w, name: name, addr: testenv.Addr(t), dir: filepath.Join(w.dir, "node-"+name)}
	var more string
	if w.journal == "nats" {
		more = fmt.Sprintf("lease = %q\n", lease)
	}
	if w.nats != nil {
		var urls []string
		for _, s := range w.nats.Servers {
			link := testenv.Proxy(t, s.URL)
			n.toNATS, urls = append(n.toNATS, link), append(urls, link.URL)
		}
		more += fmt.Sprintf("[nats]\nurl = %q\n", strings.Join(urls, ","))
	}
	for _, d := range w.databases {
		link := testenv.Proxy(t, d.url)
		n.toDatabases = append(n.toDatabases, link)
		more += fmt.Sprintf("[resources.%s]\ntype = %[1]q\nurl = %q\nremote = true\nmax_connections = 8\n", d.name, link.URL)
	}
	file := filepath.Join(n.dir, "tmd.toml")
	require.NoError(t, os.Mkdir(n.dir, 0o700))
	require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, nodeConfig, name, n.dir, n.addr, w.journal, more), 0o600))
	n.daemon = testenv.Program(t, binary, n.dir, "serve", "--config", file)
	var err error
	n.client, err = client.New(client.Config{Addr: n.addr})
	require.NoError(t, err)
	t.Cleanup(n.client.Close)
	return n
}

// supervise starts the daemon again whenever it ends by itself, until the test ends.
func (n *node) supervise() {
	ctx := n.w.t.Context()
	var supervisor sync.WaitGroup
	n.w.t.Cleanup(supervisor.Wait)
	supervisor.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(300 * time.Millisecond) {
			n.revive()
		}
	})
}

// excuse is the last line of a daemon whose replicated journal was taken or is out of reach.
var excuse = regexp.MustCompile(`^tmd: .*(another process has taken it over|JetStream has not stored a record)`)

func (n *node) revive() {
	if !n.held.TryLock() {
		return
	}
	defer n.held.Unlock()
	if n.daemon.Running() {
		return
	}
	log := strings.TrimSpace(n.daemon.Log())
	last := log[strings.LastIndex(log, "\n")+1:]
	n.w.event("node %s exited: %s", n.name, last)
	n.w.count("exits")
	n.w.insist(ruleExit, unless(excuse.MatchString(last), "node %s: %s", n.name, last))
	n.daemon.Start(n.w.t)
}

// kill ends the daemon, until the result is called.
func (n *node) kill() (restart func()) {
	n.held.Lock()
	n.daemon.Kill(n.w.t)
	return func() {
		defer n.held.Unlock()
		n.daemon.Start(n.w.t)
	}
}

// wipe is kill with the loss of the journal's disk. The page store has another.
func (n *node) wipe() (restart func()) {
	restart = n.kill()
	dir := filepath.Join(n.dir, "journal")
	require.DirExists(n.w.t, dir)
	require.NoError(n.w.t, os.RemoveAll(dir))
	return restart
}

func (n *node) pause() (resume func()) {
	n.held.Lock()
	n.daemon.Pause(n.w.t)
	return func() {
		defer n.held.Unlock()
		n.daemon.Resume(n.w.t)
	}
}

// observer leaves no connection open that would count against a daemon.
var observer = http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

func get(url string) ([]byte, error) {
	resp, err := observer.Get(url)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %s", url, resp.Status, body)
	}
	return body, err
}

func (n *node) get(path string) ([]byte, error) { return get("http://" + n.addr + path) }

func (n *node) ready() error {
	_, err := n.get("/readyz")
	return err
}

// metrics has the value of each series, by its name and labels as they are printed.
type metrics map[string]float64

func (n *node) metrics() (metrics, error) {
	body, err := n.get("/metrics")
	m := metrics{}
	for line := range strings.Lines(string(body)) {
		if at := strings.LastIndex(line, " "); at > 0 && line[0] != '#' {
			m[line[:at]], _ = strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
		}
	}
	return m, err
}

// sum adds up the series that have all these parts.
func (m metrics) sum(parts ...string) (total int) {
series:
	for name, value := range m {
		for _, part := range parts {
			if !strings.Contains(name, part) {
				continue series
			}
		}
		total += int(value)
	}
	return total
}

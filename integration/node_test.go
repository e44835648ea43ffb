package integration

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/testenv"
)

// node is one tmd daemon, across its restarts. The fields up to banks are its
// configuration, which a test may change while it is stopped.
type node struct {
	name         string
	dataDir      string
	scanInterval string
	natsURL      string // empty for an embedded server
	natsListen   string
	settings     []string // further top-level lines
	fileLimit    int      // the largest file that it can write, in bytes; 0 is no limit
	banks        []*bank

	t    *testing.T
	dir  string
	addr string
	log  syncBuffer
	// client is new at each start, so that no call is sent on a dead daemon's connection.
	client atomic.Pointer[http.Client]

	cmd    *exec.Cmd
	exited chan struct{} // nil until the first start
	logAt  int           // where the latest run's log begins
}

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

func newNode(t *testing.T, name, natsURL string) *node {
	t.Helper()
	dir, err := os.MkdirTemp(scratch, "node-")
	must(t, err)
	n := &node{
		name: name, dataDir: filepath.Join(dir, "data"), scanInterval: "1s", natsURL: natsURL,
		t: t, dir: dir, addr: testenv.Addr(t),
	}
	t.Cleanup(func() {
		if n.running() {
			n.kill()
		}
		n.checkLog()
	})
	return n
}

var bugInLog = regexp.MustCompile(`DATA RACE|panic:|panic serving|fatal error:`)

func (n *node) checkLog() {
	log := n.log.String()
	if at := bugInLog.FindStringIndex(log); at != nil {
		n.t.Errorf("node %s hit a bug:\n%.8000s", n.name, log[at[0]:])
	}
	if strings.Contains(log, testenv.Password) {
		n.t.Errorf("node %s logged a password", n.name)
	}
	if n.t.Failed() {
		n.t.Logf("the log of node %s ends:\n%s", n.name, log[max(0, len(log)-6000):])
	}
}

func (n *node) config() string {
	var b strings.Builder
	fmt.Fprintf(&b, "node = %q\ndata_dir = %q\nlisten = %q\nscan_interval = %q\n", n.name, n.dataDir, n.addr, n.scanInterval)
	fmt.Fprintf(&b, "%s\n[nats]\n", strings.Join(n.settings, "\n"))
	if n.natsURL != "" {
		fmt.Fprintf(&b, "url = %q\n", n.natsURL)
	}
	if n.natsListen != "" {
		fmt.Fprintf(&b, "listen = %q\n", n.natsListen)
	}
	for _, bank := range n.banks {
		fmt.Fprintf(&b, "[resources.%s]\nremote = %t\n%s\n", bank.name, !bank.private, bank.config())
	}
	return b.String()
}

// command is tmd with these arguments, free of the TMD_ variables around the test.
func (n *node) command(args ...string) *exec.Cmd {
	n.t.Helper()
	binary, err := daemonBinary(n.t)
	must(n.t, err)
	cmd := exec.Command(binary, args...)
	if n.fileLimit > 0 {
		cmd = exec.Command("sh", append([]string{"-c", fmt.Sprintf(`ulimit -f %d && exec "$0" "$@"`, n.fileLimit/512), binary}, args...)...)
	}
	cmd.Dir = n.dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TMD_") })
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0", "GOGC=400")
	return cmd
}

// launch starts the process and does not wait for it.
func (n *node) launch(env ...string) {
	n.t.Helper()
	must(n.t, unless(!n.running(), "node %s is running already", n.name))
	must(n.t, os.WriteFile(filepath.Join(n.dir, "tmd.toml"), []byte(n.config()), 0o600))
	_, _ = fmt.Fprintf(&n.log, "--- start %v\n", env)
	n.logAt = len(n.log.String())
	cmd, exited := n.command("serve", "--config", "tmd.toml"), make(chan struct{})
	cmd.Env = append(cmd.Env, env...)
	cmd.Stdout, cmd.Stderr = &n.log, &n.log
	client := &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: 32}}
	n.client.Store(client)
	must(n.t, cmd.Start())
	n.cmd, n.exited = cmd, exited
	dismiss, err := testenv.Watchdog(`kill -9 "$1"`, strconv.Itoa(cmd.Process.Pid))
	go func() {
		_ = cmd.Wait() // wait reads the status.
		if err == nil {
			dismiss()
		}
		client.CloseIdleConnections()
		close(exited)
	}()
	must(n.t, err)
}

// tryStart reports whether the node became ready, and not whether it exited first.
func (n *node) tryStart(env ...string) (ready bool) {
	n.t.Helper()
	n.launch(env...)
	eventually(n.t, func() error {
		r := n.get("/readyz")
		ready = r.status == http.StatusOK
		return unless(ready || !n.running(), "node %s is not ready: %v", n.name, r)
	})
	return ready
}

func (n *node) start(env ...string) {
	n.t.Helper()
	must(n.t, unless(n.tryStart(env...), "node %s exited at start", n.name))
}

func (n *node) startToCrashAt(point string) {
	n.t.Helper()
	n.start("TMD_CRASH_AT=" + point)
}

// refusesToStart checks that the node exits with a message that has all these words.
func (n *node) refusesToStart(words ...string) {
	n.t.Helper()
	must(n.t, unless(!n.tryStart(), "node %s started", n.name))
	n.awaitExit(1)
	for _, word := range words {
		must(n.t, unless(strings.Contains(n.latestLog(), word), "the refusal does not mention %q", word))
	}
}

func (n *node) latestLog() string { return n.log.String()[n.logAt:] }

func (n *node) awaitLog(text string) {
	n.t.Helper()
	eventually(n.t, func() error {
		return unless(strings.Contains(n.latestLog(), text), "node %s has not logged %q", n.name, text)
	})
}

func (n *node) running() bool {
	select {
	case <-n.exited:
		return false
	default:
		return n.exited != nil
	}
}

func (n *node) signal(s syscall.Signal) {
	n.t.Helper()
	must(n.t, n.cmd.Process.Signal(s))
}

func (n *node) wait() syscall.WaitStatus {
	n.t.Helper()
	select {
	case <-n.exited:
	case <-time.After(patience):
		n.t.Fatalf("node %s is still running", n.name)
	}
	return n.cmd.ProcessState.Sys().(syscall.WaitStatus)
}

func (n *node) awaitExit(code int) {
	n.t.Helper()
	must(n.t, unless(n.wait().ExitStatus() == code, "node %s ended with %v; want status %d", n.name, n.cmd.ProcessState, code))
}

func (n *node) awaitCrash() {
	n.t.Helper()
	must(n.t, unless(n.wait().Signal() == syscall.SIGKILL, "node %s ended with %v; want SIGKILL", n.name, n.cmd.ProcessState))
}

func (n *node) kill() {
	n.t.Helper()
	n.signal(syscall.SIGKILL)
	n.awaitCrash()
}

func (n *node) stop() {
	n.t.Helper()
	n.signal(syscall.SIGTERM)
	n.awaitExit(0)
}

// restart is kill -9 and a new start.
func (n *node) restart() {
	n.t.Helper()
	n.kill()
	n.start()
}

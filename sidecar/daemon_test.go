package sidecar

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/xa"
)

const patience = time.Minute

func TestMain(m *testing.M) {
	for _, s := range api.Settings {
		_ = os.Unsetenv(s.Variable()) // they would override the tests' files
	}
	os.Exit(m.Run())
}

// daemon is a node in this process, with the resources "a" and "b".
type daemon struct {
	node
	t        *testing.T
	a, b     *memory
	adapters []xa.Adapter
	addr     string
	client   *http.Client
	token    string // sent with each call

	stop   context.CancelFunc
	exited chan struct{}
	err    error

	mu     sync.Mutex
	logged strings.Builder
}

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "tmd.toml")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// newDaemon takes the start of a configuration file.
func newDaemon(t *testing.T, settings ...string) *daemon {
	t.Helper()
	text, flags := strings.Join(settings, "\n"), map[string]string{}
	for key, value := range map[string]string{"node": "n", "listen": "127.0.0.1:0", "data_dir": t.TempDir()} {
		if !strings.Contains("\n"+text, "\n"+key+" =") {
			flags[key] = value
		}
	}
	cfg, err := LoadConfig(writeConfig(t, text+"\n[resources.a]\ntype = 'memory'\nremote = true\n[resources.b]\ntype = 'memory'\n"), flags)
	require.NoError(t, err)
	d := &daemon{t: t, a: newMemory(), b: newMemory()}
	d.node = node{cfg: cfg, log: cfg.logger(d), openJournal: openJournal, grace: patience, stall: patience}
	d.adapters = []xa.Adapter{d.adapter()}
	return d
}

func startDaemon(t *testing.T, settings ...string) *daemon {
	t.Helper()
	d := newDaemon(t, settings...)
	require.NoError(t, d.start())
	return d
}

func (d *daemon) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.logged.Write(p)
}

func (d *daemon) logText() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.logged.String()
}

func (d *daemon) adapter() xa.Adapter {
	return xa.Adapter{Type: "memory", Settings: []string{"colour"}, Open: func(_ context.Context, cfg xa.Config) (xa.Resource, error) {
		m := map[string]*memory{"a": d.a, "b": d.b}[cfg.Name]
		if m == nil {
			return nil, xa.Errorf(xa.Invalid, "no such store")
		}
		m.config = cfg
		return m, nil
	}}
}

var readyLine = regexp.MustCompile(`(?:listen=|"listen":)"?([^"\s]+)`)

// start returns once the node is ready, or with the error that stopped it.
func (d *daemon) start() error {
	d.t.Helper()
	ctx, stop := context.WithCancel(context.Background())
	exited, before := make(chan struct{}), len(d.logText())
	d.stop, d.exited = stop, exited
	go func() {
		defer close(exited)
		d.err = d.run(ctx, d.adapters)
	}()
	transport := &http.Transport{ExpectContinueTimeout: patience, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		network := "tcp"
		if strings.HasPrefix(d.cfg.listen, unixScheme) {
			network = "unix"
		}
		return new(net.Dialer).DialContext(ctx, network, d.addr)
	}, DisableKeepAlives: true}
	d.client = &http.Client{Transport: transport, Timeout: patience}
	d.t.Cleanup(func() {
		stop()
		<-exited
		require.NotContains(d.t, d.logText(), "panic")
	})
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		select {
		case <-exited:
			return d.err
		case <-time.After(2 * time.Millisecond):
		}
		if match := readyLine.FindStringSubmatch(d.logText()[before:]); match != nil {
			d.addr = match[1]
			return nil
		}
	}
	return fmt.Errorf("the node is not ready:\n%s", d.logText())
}

func (d *daemon) wait() error {
	d.t.Helper()
	await(d.t, d.exited)
	return d.err
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatal("waited in vain")
		panic("unreachable")
	}
}

func eventually(t *testing.T, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waited in vain")
	}
}

// response has the members that tests branch on; they check the others in text.
type response struct {
	ID, Outcome, State, Next string
	Pending, Heuristic       []string
	Transactions             []response
	Error                    struct {
		Code, Message string
		Retryable     bool
	}

	t      *testing.T
	status int // 0 if there was no JSON reply
	header http.Header
	text   string
}

// do is safe on any goroutine.
func (d *daemon) do(method, path string, body io.Reader, changes ...func(*http.Request)) response {
	r := response{t: d.t}
	req, err := http.NewRequest(method, "http://localhost"+path, body)
	if err != nil {
		return response{t: d.t, text: err.Error()}
	}
	if d.token != "" {
		req.Header.Set("Authorization", "Bearer "+d.token)
	}
	for _, change := range changes {
		change(req)
	}
	resp, err := d.client.Do(req)
	if err != nil {
		return response{t: d.t, text: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	r.text, r.header = string(data), resp.Header
	if err == nil && resp.Header.Get("Content-Type") == "application/json" && (method == http.MethodHead || json.Unmarshal(data, &r) == nil) {
		r.status = resp.StatusCode
	}
	return r
}

func header(name, value string) func(*http.Request) {
	return func(r *http.Request) { r.Header.Set(name, value) }
}

const transactions = "/v1/transactions"

func (d *daemon) get(path string) response { return d.do(http.MethodGet, path, nil) }

func (d *daemon) show(id string) response { return d.get(transactions + "/" + id) }

// post takes a path below /v1/transactions.
func (d *daemon) post(path, body string) response {
	return d.do(http.MethodPost, transactions+path, strings.NewReader(body))
}

func (d *daemon) postInBackground(path, body string) <-chan response {
	done := make(chan response, 1)
	go func() { done <- d.post(path, body) }()
	return done
}

// begin starts a transaction that writes the key "k" in a, and returns the path of its ID.
func (d *daemon) begin() string {
	d.t.Helper()
	return "/" + d.post("", `{"timeout": "1h", "ops": [{"resource": "a", "put": "k", "value": 1}]}`).is(201, "undecided").ID
}

// twoStores is a transaction that writes "k" in a and b, with a fault in b.
func twoStores(fault string) string {
	return `{"commit": true, "ops": [{"resource": "a", "put": "k", "value": 1}, {"resource": "b", "put": "k", "value": 2, "fault": "` + fault + `"}]}`
}

func (r response) is(status int, outcome string) response {
	r.t.Helper()
	require.Equal(r.t, fmt.Sprint(status, " ", outcome), fmt.Sprint(r.status, " ", r.Outcome), r.text)
	return r
}

func (r response) fails(status int, outcome, code string, words ...string) response {
	r.t.Helper()
	require.Equal(r.t, code, r.is(status, outcome).Error.Code, r.text)
	for _, word := range words {
		require.Contains(r.t, r.Error.Message, word)
	}
	return r
}

// says checks the whole body, in which ID stands for the transaction's.
func (r response) says(want string) response {
	r.t.Helper()
	require.JSONEq(r.t, strings.ReplaceAll(want, `"ID"`, `"`+r.ID+`"`), r.text)
	return r
}

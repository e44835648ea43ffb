package main

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/api"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		"tmd":      main,
		"tmd-echo": func() { os.Exit(execute(echoAdapter)) },
	})
}

// Each script's daemon listens on the socket "s" in its directory.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("TMD_ADDR", "unix://s")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"ready": ready, "begin": begin, "status": status, "capture": capture, "gateway": gateway,
			"spoil": spoil, "offer": offer, "appears": appears, "until": until,
		},
	})
}

// daemonOf gives the URL of a script's daemon, and a client that goes there. The
// link keeps the socket's path within what macOS allows.
func daemonOf(ts *testscript.TestScript) (string, *http.Client) {
	dir, err := os.MkdirTemp("", "tmd")
	ts.Check(err)
	ts.Defer(func() { _ = os.RemoveAll(dir) })
	ts.Check(os.Symlink(ts.MkAbs("s"), dir+"/s"))
	base, transport, err := endpoint("unix://" + dir + "/s")
	ts.Check(err)
	return base, &http.Client{Transport: transport, Timeout: time.Minute}
}

// ready waits for the daemon.
func ready(ts *testscript.TestScript, _ bool, _ []string) {
	base, client := daemonOf(ts)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		resp, err := client.Get(base + "/readyz")
		if err == nil {
			ts.Check(resp.Body.Close())
			return
		} else if time.Now().After(deadline) {
			ts.Check(err)
		}
	}
}

// begin N BODY starts N transactions, and prints the last reply.
func begin(ts *testscript.TestScript, _ bool, args []string) {
	base, client := daemonOf(ts)
	n, err := strconv.Atoi(args[0])
	ts.Check(err)
	var reply []byte
	for range n {
		resp, err := client.Post(base+"/v1/transactions", "", strings.NewReader(args[1]))
		ts.Check(err)
		reply, err = io.ReadAll(resp.Body)
		ts.Check(err)
		ts.Check(resp.Body.Close())
	}
	_, err = ts.Stdout().Write(reply)
	ts.Check(err)
}

// status N COMMAND... runs a command that must fail with that exit status.
func status(ts *testscript.TestScript, _ bool, args []string) {
	if err := ts.Exec(args[1], args[2:]...); err == nil || err.Error() != "exit status "+args[0] {
		ts.Fatalf("it ended with %v", err)
	}
}

// until TEXT COMMAND... repeats a command until it prints that text.
func until(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if ts.Check(ts.Exec(args[1], args[2:]...)); strings.Contains(ts.ReadFile("stdout"), args[0]) {
			return
		}
	}
	ts.Fatalf("it never printed %q", args[0])
}

// capture sets ID to the transaction that the last command printed as JSON.
func capture(ts *testscript.TestScript, _ bool, _ []string) {
	_, rest, found := strings.Cut(ts.ReadFile("stdout"), `"id":"`)
	if !found {
		ts.Fatalf("no ID was printed")
	}
	id, _, _ := strings.Cut(rest, `"`)
	ts.Setenv("ID", id)
}

// gateway FAULT sets GATEWAY to a server that passes on one request, and then
// spoils the reply. A second request fails the script.
func gateway(ts *testscript.TestScript, _ bool, args []string) {
	base, client := daemonOf(ts)
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		if resp, err := client.Post(base+r.URL.Path, "", r.Body); err == nil {
			_ = resp.Body.Close()
		}
		switch args[0] {
		case "hang-up":
			panic(http.ErrAbortHandler)
		case "cut-short":
			_, _ = io.WriteString(w, `{"outcome": "commi`)
		case "empty-object":
			_, _ = io.WriteString(w, `{}`)
		case "bad-gateway":
			http.Error(w, `{"error": {}}`, http.StatusBadGateway)
		case "redirect":
			http.Redirect(w, r, r.URL.Path, http.StatusTemporaryRedirect)
		}
	}))
	ts.Defer(func() {
		server.Close()
		if n := requests.Load(); n != 1 {
			ts.Fatalf("the gateway got %d requests", n)
		}
	})
	ts.Setenv("GATEWAY", server.URL)
}

func TestStartBody(t *testing.T) {
	body, err := startBody(strings.NewReader("\xff\xfe{\x00\r\x00\n\x00}\x00"))
	require.NoError(t, err)
	require.Equal(t, `{"commit":true}`, string(body))

	_, err = startBody(bytes.NewReader(make([]byte, api.MaxBody+1)))
	require.ErrorIs(t, err, api.ErrTooLarge)

	for input, want := range map[string]string{
		" \n":                      "it is empty",
		"null":                     "JSON object",
		"{}\n{}":                   "line 2",
		`{"commit": false}`:        "always commits",
		`{"commit": "no"}`:         "always commits",
		`{"ops": [{}], "ops": []}`: `duplicate member "ops"`,
	} {
		_, err := startBody(strings.NewReader(input))
		require.ErrorContains(t, err, want)
	}
}

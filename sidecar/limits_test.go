package sidecar

import (
	"io"
	"math"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"
)

func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, "max_clients = 2")
	var held []net.Conn
	for range 2 {
		conn, err := net.Dial("tcp", d.addr)
		require.NoError(t, err)
		defer func() { _ = conn.Close() }()
		held = append(held, conn)
	}
	require.True(t, d.post("", twoStores("")).fails(503, "", "limit", "2 connections", "max_clients").Error.Retryable)
	// This says nothing about the transaction, which an earlier call may have committed.
	require.False(t, d.post("/x/commit", "").fails(503, "unknown", "limit").Error.Retryable)
	require.Empty(t, d.a.value("k"))

	require.NoError(t, held[0].Close())
	eventually(t, func() bool { return d.post("", twoStores("")).Outcome == "committed" })
}

func TestConnectionsLeaveFilesForTheJournal(t *testing.T) {
	var files syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files))
	require.EqualValues(t, files.Cur/2, (&Config{maxClients: math.MaxInt}).clientLimit())
}

func TestLimitsOnWork(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, "max_transactions = 1")
	const op = `{"resource": "a"}`
	require.Equal(t, "limit", d.post("", `{"ops": [`+strings.Repeat(op+",", 10_000)+op+`]}`).Error.Code)
	eventually(t, func() bool { return d.post("", `{"timeout": "1h"}`).Outcome == "undecided" })
	require.True(t, d.post("", "").fails(503, "", "limit", "1").Error.Retryable)

	r := d.do(http.MethodGet, "/healthz", nil, header("X-Padding", strings.Repeat("x", 2*maxHeader)))
	require.Contains(t, r.text, "431")
}

// pipes is a listener whose connections keep to a test's clock.
type pipes chan net.Conn

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) Close() error   { close(p); return nil }
func (p pipes) Addr() net.Addr { return &net.UnixAddr{} }

func TestSlowClients(t *testing.T) {
	const head = " HTTP/1.1\r\nHost: localhost\r\n"
	for name, c := range map[string]struct {
		sends, gets string
		after       time.Duration
	}{
		"silent":        {"", "", 10 * time.Second},
		"half a head":   {"GET /healthz" + head, "", 10 * time.Second},
		"half a body":   {"POST " + transactions + head + "Content-Length: 9\r\n\r\n{", "within the limit of 30s", 30 * time.Second},
		"idle":          {"GET /healthz" + head + "\r\n", "200 OK", 5 * time.Minute},
		"does not read": {"GET /healthz" + head + "\r\n", "", 30 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				// No request here gets as far as the manager.
				server := newServer(t.Context(), newRouter(nil, nil, http.NotFoundHandler(), &Config{}), hclog.NewNullLogger())
				listener := make(pipes)
				g := newGate(listener, 1, nil)
				go func() { _ = server.Serve(g) }()
				defer func() { _ = server.Close() }()
				client, conn := net.Pipe()
				listener <- conn
				if c.sends != "" {
					_, err := io.WriteString(client, c.sends)
					require.NoError(t, err)
				}
				got := make(chan []byte, 1)
				if name != "does not read" {
					go func() { text, _ := io.ReadAll(client); got <- text }()
				}
				time.Sleep(c.after - time.Second)
				require.EqualValues(t, 1, g.open.Load(), "it was dropped early")
				time.Sleep(2 * time.Second)
				require.Zero(t, g.open.Load(), "it is still open")
				if c.gets != "" {
					require.Contains(t, string(<-got), c.gets)
				}
			})
		})
	}
}

func TestAbstractSocketIsRefused(t *testing.T) {
	require.ErrorContains(t, checkSocketPath("@tmd-test"), "abstract socket")
}

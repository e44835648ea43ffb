package client_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/sidecar/client"
)

const committed = `{"id": "x", "outcome": "committed"}`

// On a Unix socket, the client can see a close as soon as it is made.
func TestConnectionClosedWhileIdleIsPassedOver(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	tmd := newClient(t, client.Config{Addr: "unix://" + path})
	for range 3 {
		listener, err := net.Listen("unix", path)
		require.NoError(t, err)
		daemon := &httptest.Server{Listener: listener, Config: &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, committed) }),
		}}
		daemon.Start()
		_, err = tmd.Do(t.Context(), nil, client.WithAttempts(1))
		daemon.Close()
		require.NoError(t, err)
	}
}

func TestRepliesAsAProxyMaySendThem(t *testing.T) {
	g, tmd := newGateway(t, map[string][]fault{"transactions": {
		func(w http.ResponseWriter, forward func(http.ResponseWriter)) {
			w.WriteHeader(http.StatusEarlyHints)
			forward(w)
		},
		func(w http.ResponseWriter, _ func(http.ResponseWriter)) {
			for chunk := range strings.SplitSeq(committed, " ") {
				_, _ = io.WriteString(w, chunk)
				assert.NoError(t, http.NewResponseController(w).Flush())
			}
		},
		func(w http.ResponseWriter, forward func(http.ResponseWriter)) {
			w.Header().Set("Connection", "close")
			forward(w)
		},
	}})
	for _, connections := range []int64{1, 1, 1, 2, 2} {
		_, err := tmd.Do(t.Context(), nil, client.WithAttempts(1))
		require.NoError(t, err)
		require.Equal(t, connections, g.connections.Load())
	}
}

func TestLateReplyReachesNoOtherCall(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	gaveUp := make(chan struct{})
	_, tmd := newGateway(t, map[string][]fault{"transactions": {func(w http.ResponseWriter, _ func(http.ResponseWriter)) {
		cancel()
		<-gaveUp
		_, _ = io.WriteString(w, committed)
	}}})
	_, err := tmd.Do(ctx, nil)
	close(gaveUp)
	require.ErrorIs(t, err, client.ErrOutcomeUnknown)
	require.ErrorIs(t, err, context.Canceled)
	done, err := tmd.Do(t.Context(), nil)
	require.NoError(t, err)
	require.NotEqual(t, "x", done.ID)
}

func TestSmallAndLargeRequestsLookAlike(t *testing.T) {
	daemon := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "POST /behind%20a/proxy/v1/transactions Bearer t", r.Method+" "+r.RequestURI+" "+r.Header.Get("Authorization"))
		n, err := io.Copy(io.Discard, r.Body)
		assert.NoError(t, err)
		assert.Equal(t, r.ContentLength, n)
		_, _ = io.WriteString(w, `{"id": "x", "outcome": "committed", "results": [{}]}`)
	}))
	defer daemon.Close()
	tmd := newClient(t, client.Config{Addr: daemon.URL + "/behind%20a/proxy/", Token: "t"})
	for _, size := range []int{1, 32000, 1 << 20} {
		_, err := tmd.Do(t.Context(), []client.Op{client.Put("store", "t", "k", strings.Repeat("v", size))})
		require.NoError(t, err)
	}
}

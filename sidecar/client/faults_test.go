package client_test

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/sidecar/client"
)

// gateway stands before the daemon, and fails the calls that it is told to.
type gateway struct {
	*httptest.Server
	connections atomic.Int64

	mu sync.Mutex
	// calls has the last segment of each request's path.
	calls  []string
	faults map[string][]fault
}

// fault answers a request, for which forward gets the daemon's reply.
type fault func(w http.ResponseWriter, forward func(http.ResponseWriter))

func loseRequest(http.ResponseWriter, func(http.ResponseWriter)) { panic(http.ErrAbortHandler) }

func loseReply(_ http.ResponseWriter, forward func(http.ResponseWriter)) {
	forward(httptest.NewRecorder())
	panic(http.ErrAbortHandler)
}

func replaceReply(status int, body string) fault {
	return func(w http.ResponseWriter, forward func(http.ResponseWriter)) {
		forward(httptest.NewRecorder())
		http.Error(w, body, status)
	}
}

// gatewayErrors are replies that a proxy may put in place of the daemon's.
var gatewayErrors = []fault{
	replaceReply(http.StatusBadGateway, `{"error": "upstream"}`),
	replaceReply(http.StatusServiceUnavailable, `{"error": {"code": "Unavailable", "message": "reset"}}`),
	replaceReply(http.StatusGatewayTimeout, `{"error": {"code": "timeout", "message": "slow", "retryable": true}}`),
}

// turnAway is what the daemon says at max_clients.
func turnAway(w http.ResponseWriter, _ func(http.ResponseWriter)) {
	http.Error(w, `{"id": "x", "outcome": "unknown", "error": {"code": "limit", "message": "full", "retryable": false}}`, http.StatusServiceUnavailable)
}

func newGateway(t *testing.T, faults map[string][]fault) (*gateway, *client.Client) {
	t.Helper()
	g := &gateway{faults: faults}
	proxy := &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "localhost" },
		Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}},
	}
	g.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		verb, forward := path.Base(r.URL.Path), func(w http.ResponseWriter) { proxy.ServeHTTP(w, r) }
		g.mu.Lock()
		g.calls = append(g.calls, verb)
		next := g.faults[verb]
		if len(next) > 0 {
			g.faults[verb] = next[1:]
		}
		g.mu.Unlock()
		if len(next) > 0 {
			next[0](w, forward)
		} else {
			forward(w)
		}
	}))
	g.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			g.connections.Add(1)
		}
	}
	g.Start()
	t.Cleanup(g.Close)
	return g, newClient(t, client.Config{Addr: g.URL})
}

func (g *gateway) seen() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return strings.Join(g.calls, " ")
}

func TestCommitIsAskedAgain(t *testing.T) {
	g, tmd := newGateway(t, map[string][]fault{"commit": {loseRequest, turnAway, loseReply, gatewayErrors[0]}})
	c := newCounter()
	_, err := tmd.Run(t.Context(), c.work)
	require.NoError(t, err)
	require.Equal(t, "transactions ops commit commit commit commit commit", g.seen())
	c.want(t, 1)
}

func TestCommitWithoutAnAnswerIsUnknown(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, tmd := newGateway(t, map[string][]fault{"commit": {loseReply, func(http.ResponseWriter, func(http.ResponseWriter)) { cancel() }}})
	c := newCounter()
	tx, err := tmd.Start(t.Context())
	require.NoError(t, err)
	require.NoError(t, c.work(t.Context(), tx))
	_, err = tx.Commit(ctx)
	require.ErrorIs(t, err, client.ErrOutcomeUnknown)
	require.NotErrorIs(t, err, client.ErrAborted)
	require.False(t, failure(t, err).Retryable)
	require.ErrorIs(t, tx.Abort(), client.ErrOutcomeUnknown)
	_, err = tx.Commit(t.Context())
	require.NoError(t, err)
	c.want(t, 1)
}

func TestCommitThatNeverLeftIsAborted(t *testing.T) {
	tmd, c := newClient(t, client.Config{}), newCounter()
	tx, err := tmd.Start(t.Context())
	require.NoError(t, err)
	require.NoError(t, c.work(t.Context(), tx))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = tx.Commit(ctx)
	require.ErrorIs(t, err, client.ErrAborted)
	require.ErrorIs(t, err, context.Canceled)
	c.want(t, 0)
}

func TestOperationsAreSentOnce(t *testing.T) {
	// The connection has been used before, which is when net/http is tempted to send again.
	g, tmd := newGateway(t, map[string][]fault{"ops": {loseReply, loseRequest}})
	c := newCounter()
	_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
		_ = c.work(ctx, tx)
		return nil
	})
	require.NoError(t, err)
	require.Equal(t, "transactions ops abort transactions ops abort transactions ops commit", g.seen())
	c.want(t, 1)
}

func TestDoWithoutAnAnswerIsUnknown(t *testing.T) {
	g, tmd := newGateway(t, map[string][]fault{"transactions": {loseReply}})
	c, key := newCounter(), client.WithIdempotencyKey(rand.Text())
	_, err := tmd.Do(t.Context(), []client.Op{c.add()}, key)
	require.ErrorIs(t, err, client.ErrOutcomeUnknown)
	require.Equal(t, "transactions", g.seen())
	done, err := tmd.Do(t.Context(), []client.Op{c.add()}, key)
	require.NoError(t, err)
	require.True(t, done.Replayed)
	c.want(t, 1)
}

func TestCommitDuringACallAborts(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	_, tmd := newGateway(t, map[string][]fault{"ops": {func(http.ResponseWriter, func(http.ResponseWriter)) { close(arrived); <-release }}})
	tx, err := tmd.Start(t.Context())
	require.NoError(t, err)
	call := make(chan error)
	go func() { call <- newCounter().work(t.Context(), tx) }()
	<-arrived
	_, err = tx.Commit(t.Context())
	require.ErrorContains(t, err, "still running")
	require.ErrorIs(t, <-call, client.ErrAborted)
}

func TestConnectionsAreKeptForManyCallers(t *testing.T) {
	const callers = 160
	var faults []fault
	for range 2 {
		var all sync.WaitGroup
		all.Add(callers)
		for range callers {
			faults = append(faults, func(w http.ResponseWriter, _ func(http.ResponseWriter)) {
				all.Done()
				all.Wait()
				_, _ = io.WriteString(w, committed)
			})
		}
	}
	g, tmd := newGateway(t, map[string][]fault{"transactions": faults})
	for range 2 {
		var round sync.WaitGroup
		for range callers {
			round.Go(func() {
				if _, err := tmd.Do(t.Context(), nil); err != nil {
					t.Error(err)
				}
			})
		}
		round.Wait()
	}
	// net/http gives up a connection now and then on a busy machine.
	require.Less(t, g.connections.Load(), int64(callers*3/2))
}

// As with errgroup, where one call's error cancels the others.
func TestCauseOfACancellationIsNotTheOutcome(t *testing.T) {
	for _, cause := range []error{&net.OpError{Op: "dial", Err: io.EOF}, &client.Error{Outcome: client.Aborted}} {
		for _, own := range []*http.Client{nil, {}} {
			ctx, cancel := context.WithCancelCause(t.Context())
			gaveUp := make(chan struct{})
			g, _ := newGateway(t, map[string][]fault{"transactions": {func(_ http.ResponseWriter, forward func(http.ResponseWriter)) {
				forward(httptest.NewRecorder())
				cancel(cause)
				<-gaveUp
			}}})
			c := newCounter()
			_, err := newClient(t, client.Config{Addr: g.URL, HTTPClient: own}).Do(ctx, []client.Op{c.add()})
			close(gaveUp)
			require.ErrorIs(t, err, client.ErrOutcomeUnknown)
			require.NotErrorIs(t, err, client.ErrAborted)
			require.False(t, failure(t, err).Retryable)
			c.want(t, 1)
		}
	}
}

func TestGatewayErrorIsNoRefusal(t *testing.T) {
	for _, answer := range gatewayErrors {
		_, tmd := newGateway(t, map[string][]fault{"transactions": {answer}, "commit": {answer}, "abort": {answer}})
		c := newCounter()
		_, err := tmd.Do(t.Context(), []client.Op{c.add()})
		require.ErrorIs(t, err, client.ErrOutcomeUnknown)
		_, err = tmd.Run(t.Context(), c.work)
		require.NoError(t, err)
		c.want(t, 2)
	}
}

func TestUnansweredQuestionIsNotRetryable(t *testing.T) {
	g, tmd := newGateway(t, nil)
	done, err := tmd.Do(t.Context(), []client.Op{newCounter().add()})
	require.NoError(t, err)
	g.Close()
	_, err = tmd.Outcome(t.Context(), done.ID)
	require.ErrorIs(t, err, client.ErrOutcomeUnknown)
	require.False(t, failure(t, err).Retryable)
}

func TestCommitBySomeoneElseSurvivesALostAbort(t *testing.T) {
	g, tmd := newGateway(t, map[string][]fault{"abort": {loseRequest}})
	c := newCounter()
	tx, err := tmd.Start(t.Context())
	require.NoError(t, err)
	require.NoError(t, c.work(t.Context(), tx))
	req, err := http.NewRequest(http.MethodPost, g.URL+"/v1/transactions/"+tx.ID()+"/commit", nil)
	require.NoError(t, err)
	req.Header.Set("Authorization", "Bearer "+os.Getenv("TMD_TOKEN"))
	resp, err := g.Client().Do(req)
	require.NoError(t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, errors.Join(err, resp.Body.Close()))
	require.Contains(t, string(body), `"committed"`)
	require.ErrorIs(t, c.work(t.Context(), tx), client.ErrCommitted)
	c.want(t, 1)
}

func TestErrorHasOnlyItsOwnOutcome(t *testing.T) {
	tmd := newClient(t, client.Config{})
	other, own := &client.Error{Outcome: client.Committed}, &net.OpError{Op: "own", Err: io.EOF}
	_, err := tmd.Run(t.Context(), func(context.Context, *client.Tx) error { return errors.Join(other, own) })
	require.ErrorIs(t, err, client.ErrAborted)
	require.NotErrorIs(t, err, client.ErrCommitted)
	require.ErrorIs(t, err, other)
	found, _ := errors.AsType[*net.OpError](err)
	require.Same(t, own, found)
}

package client_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/sidecar/client"
)

func TestTransportSendsOnce(t *testing.T) {
	tmd := newClient(t, client.Config{})
	var arrivals atomic.Int64
	service := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Tmd-Transaction") != "" {
			arrivals.Add(1)
			panic(http.ErrAbortHandler)
		}
	}))
	defer service.Close()
	caller := &http.Client{Transport: client.Transport(service.Client().Transport)}
	send := func(ctx context.Context, method, body string) error {
		req, err := http.NewRequestWithContext(ctx, method, service.URL, strings.NewReader(body))
		require.NoError(t, err)
		req.Header.Set("Idempotency-Key", "k")
		resp, err := caller.Do(req)
		require.Empty(t, req.Header.Get("Tmd-Transaction"))
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	for method, body := range map[string]string{http.MethodGet: "", http.MethodPut: "", http.MethodPost: "text"} {
		arrivals.Store(0)
		_, err := tmd.Run(t.Context(), func(ctx context.Context, _ *client.Tx) error {
			require.NoError(t, send(client.NewContext(ctx, nil), method, body)) // it leaves a connection to reuse
			require.Error(t, send(ctx, method, body))
			require.ErrorIs(t, send(ctx, method, body), client.ErrAborted)
			return nil
		}, client.WithAttempts(1))
		require.ErrorIs(t, err, client.ErrAborted)
		require.EqualValues(t, 1, arrivals.Load(), method)
	}
}

func TestMiddleware(t *testing.T) {
	tmd := newClient(t, client.Config{})
	// serve returns the reply, and the error of the starter's Commit.
	serve := func(c counter, then func(context.Context, http.ResponseWriter)) (*httptest.ResponseRecorder, error) {
		tx, err := tmd.Start(t.Context())
		require.NoError(t, err)
		var joined *client.Tx
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header.Set("Tmd-Transaction", tx.ID())
		tmd.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			joined = client.FromContext(r.Context())
			require.NoError(t, c.work(r.Context(), joined))
			w.Header().Set("Location", "/made")
			then(r.Context(), w)
		})).ServeHTTP(w, r)
		require.Error(t, c.work(t.Context(), joined), "the handler has returned")
		_, err = tx.Commit(t.Context())
		return w, err
	}

	c := newCounter()
	w, err := serve(c, func(ctx context.Context, w http.ResponseWriter) {
		_, err := client.FromContext(ctx).Commit(ctx)
		require.ErrorContains(t, err, "only the service that started")
		w.WriteHeader(http.StatusCreated)
		_, _ = io.WriteString(w, "made")
	})
	require.NoError(t, err)
	require.Equal(t, []any{http.StatusCreated, "/made", "made"}, []any{w.Code, w.Header().Get("Location"), w.Body.String()})

	w, err = serve(c, func(_ context.Context, w http.ResponseWriter) { http.Error(w, "no", http.StatusTeapot) })
	require.ErrorIs(t, err, client.ErrAborted)
	require.Equal(t, []any{http.StatusTeapot, "no\n"}, []any{w.Code, w.Body.String()})

	for want, then := range map[string]func(context.Context, http.ResponseWriter){
		"above the limit": func(_ context.Context, w http.ResponseWriter) { _, _ = w.Write(make([]byte, 32<<20+1)) },
		"no resource": func(ctx context.Context, _ http.ResponseWriter) {
			_, _ = client.FromContext(ctx).Exec(ctx, client.Get("missing", "t", "k"))
		},
	} {
		w, err = serve(c, then)
		require.ErrorIs(t, err, client.ErrAborted)
		require.Equal(t, []any{http.StatusConflict, ""}, []any{w.Code, w.Header().Get("Location")})
		require.Contains(t, w.Body.String(), want)
	}
	c.want(t, 1)
}

func TestMiddlewareReadsTheHeader(t *testing.T) {
	handler := newClient(t, client.Config{}).Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		require.Nil(t, client.FromContext(r.Context()))
		w.WriteHeader(http.StatusAccepted)
	}))
	for _, ids := range [][]string{nil, {""}, {"../x"}, {"a", "b"}} {
		w, r, want := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil), http.StatusBadRequest
		if r.Header["Tmd-Transaction"] = ids; ids == nil {
			want = http.StatusAccepted
		}
		handler.ServeHTTP(w, r)
		require.Equal(t, want, w.Code, ids)
	}
}

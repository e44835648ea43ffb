package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
)

const (
	transactionHeader = "Tmd-Transaction"
	// retryableHeader marks a service's failure as a retryable abort.
	retryableHeader = "Tmd-Retryable"
	// maxHeld bounds the reply that Middleware holds back.
	maxHeld = 32 << 20
)

// Transport returns a RoundTripper that names the transaction of a request's
// context in the header Tmd-Transaction. If such a request fails, or is answered
// with a status of 400 or more, the transaction is aborted: the service may have
// done only part of its work. A nil base is [http.DefaultTransport].
func Transport(base http.RoundTripper) http.RoundTripper {
	if base == nil {
		base = http.DefaultTransport
	}
	return transport{base}
}

type transport struct{ base http.RoundTripper }

func (t transport) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	tx := FromContext(req.Context())
	if tx == nil {
		return t.base.RoundTrip(req)
	}
	sent := false
	refusal := tx.use(func() *Error {
		sent = true
		resp, err = t.base.RoundTrip(once(req, tx.id)) //nolint:bodyclose // the caller does
		if err != nil {
			return unavailable("the call to "+req.URL.Host+" failed", err)
		}
		if resp.StatusCode < http.StatusBadRequest {
			return nil
		}
		e := failure(codeOpFailed, "%s answered with status %d", req.URL.Host, resp.StatusCode)
		e.Retryable, e.indirect = resp.Header.Get(retryableHeader) == "true", true
		return e
	})
	if !sent && req.Body != nil {
		_ = req.Body.Close()
	}
	if resp == nil {
		return nil, refusal.orNil()
	}
	return resp, nil
}

// once returns a request that names the transaction, and that net/http will not
// send again. It does that to one that looks idempotent, unless it has a body
// that cannot be rewound.
func once(req *http.Request, id string) *http.Request {
	req = req.Clone(req.Context())
	if req.Header == nil {
		req.Header = http.Header{}
	}
	req.Header.Set(transactionHeader, id)
	req.GetBody = nil
	looksIdempotent := slices.Contains([]string{"", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}, req.Method) ||
		req.Header["Idempotency-Key"] != nil || req.Header["X-Idempotency-Key"] != nil
	if looksIdempotent && (req.Body == nil || req.Body == http.NoBody) {
		req.Body = io.NopCloser(strings.NewReader(""))
	}
	return req
}

// Middleware joins the transaction that a request's header Tmd-Transaction names,
// and gives it to next by [FromContext]. Other requests pass untouched.
//
// The reply, of at most 32 MiB, is held back until the attached branches are
// prepared. A status of 400 or more aborts the whole transaction, as does a panic.
// If next reports success but the transaction has failed, the reply is 409 instead,
// or 503 if the abort could not be confirmed.
//
// Whoever sends the header decides whether the work commits, so authenticate
// callers first.
func (c *Client) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ids := r.Header.Values(transactionHeader)
		if len(ids) == 0 {
			next.ServeHTTP(w, r)
			return
		}
		held := &heldReply{header: w.Header().Clone()}
		err := c.join(r.Context(), strings.Join(ids, ","), func(ctx context.Context, _ *Tx) error {
			next.ServeHTTP(held, r.WithContext(ctx))
			if held.status >= http.StatusBadRequest && held.err == nil {
				return fmt.Errorf("the handler answered with status %d", held.status)
			}
			return held.err
		})
		if err != nil && err.Retryable {
			w.Header().Set(retryableHeader, "true")
			held.header.Set(retryableHeader, "true")
		}
		switch {
		case err == nil, held.status >= http.StatusBadRequest && held.err == nil:
			clear(w.Header())
			maps.Copy(w.Header(), held.header)
			w.WriteHeader(cmp.Or(held.status, http.StatusOK))
			_, _ = w.Write(held.body.Bytes())
		case err.Outcome == Aborted:
			http.Error(w, err.Error(), http.StatusConflict)
		case err.Outcome == "":
			http.Error(w, err.Error(), http.StatusBadRequest)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
}

// heldReply is a reply that has not left.
type heldReply struct {
	header http.Header
	status int
	body   bytes.Buffer
	err    error
}

func (h *heldReply) Header() http.Header { return h.header }

func (h *heldReply) WriteHeader(status int) {
	if h.status == 0 && status >= http.StatusOK {
		h.status = status
	}
}

func (h *heldReply) Write(data []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	if h.body.Len()+len(data) > maxHeld {
		h.err = errors.New("the reply is above the limit of 32 MiB for one in a transaction")
	}
	if h.err != nil {
		return 0, h.err
	}
	return h.body.Write(data)
}

package sidecar

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/textfile"
	"github.com/tmd-project/tmd/tm"
	"github.com/tmd-project/tmd/xa"
)

const (
	maxBody = 16 << 20
	// transferWait bounds the reading of a body, and the writing of a reply.
	transferWait = 30 * time.Second
	maxPage      = 1000
)

type handler struct{ m *tm.Manager }

func newHandler(m *tm.Manager, token, adminToken string) http.Handler {
	h, mux := handler{m}, http.NewServeMux()
	var users, admins []string // the tokens that open a route; none leaves it open
	if token != "" {
		users, admins = []string{token, cmp.Or(adminToken, token)}, []string{token}
	}
	if adminToken != "" {
		admins = []string{adminToken}
	}
	origins := http.NewCrossOriginProtection()
	route := func(path string, tokens []string, get, post http.HandlerFunc) {
		methods, allow := map[string]http.HandlerFunc{"GET": get, "HEAD": get, "POST": post}, []string{}
		for _, method := range []string{"GET", "HEAD", "POST"} {
			if methods[method] != nil {
				allow = append(allow, method)
			}
		}
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			if r.ContentLength != 0 {
				_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferWait))
			}
			switch serve := methods[r.Method]; {
			case !authorized(r, tokens):
				w.Header().Set("WWW-Authenticate", "Bearer")
				refuse(w, r, http.StatusUnauthorized, "unauthorized", "the bearer token is missing or wrong; forget takes admin_token if that is set")
			case origins.Check(r) != nil:
				refuse(w, r, http.StatusForbidden, "unauthorized", "requests from other sites' pages are refused")
			case serve == nil:
				w.Header().Set("Allow", strings.Join(allow, ", "))
				refuse(w, r, http.StatusMethodNotAllowed, xa.Invalid, "this path takes only "+strings.Join(allow, ", "))
			default:
				serve(w, r)
			}
		})
	}
	route("/healthz", nil, healthy, nil)
	route("/readyz", nil, h.ready, nil)
	route("/v1/indoubt", users, h.list, nil)
	route("/v1/transactions", users, h.list, h.start)
	route("/v1/transactions/{id}", users, h.show, nil)
	route("/v1/transactions/{id}/ops", users, nil, h.exec)
	route("/v1/transactions/{id}/commit", users, nil, h.commit)
	route("/v1/transactions/{id}/abort", users, nil, h.abort)
	route("/v1/transactions/{id}/forget", admins, nil, h.forget)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		refuse(w, r, http.StatusNotFound, tm.NotFound, "there is no such path")
	})
	return mux
}

func authorized(r *http.Request, tokens []string) bool {
	scheme, offered, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	for _, token := range tokens {
		if strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare([]byte(offered), []byte(token)) == 1 {
			return true
		}
	}
	return len(tokens) == 0
}

func healthy(w http.ResponseWriter, _ *http.Request) {
	write(w, http.StatusOK, map[string]string{"status": "ok"})
}

func (h handler) ready(w http.ResponseWriter, r *http.Request) {
	if err := h.m.Ready(); err != nil {
		refuse(w, r, http.StatusServiceUnavailable, xa.Unavailable, err.Error())
		return
	}
	healthy(w, r)
}

// decode reads a body, which may be empty, into v. ops points at v's operations.
func decode(w http.ResponseWriter, r *http.Request, v any, ops *[]json.RawMessage) ([]tm.Op, *tm.Error) {
	data, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return nil, &tm.Error{Code: xa.Limit, Message: fmt.Sprintf("the request is over the limit of %d MiB", maxBody>>20), Op: -1}
	}
	if err == nil {
		// Left in place, the deadline would cancel a long operation.
		_ = http.NewResponseController(w).SetReadDeadline(time.Time{})
		data, err = textfile.Decode(data)
	}
	if data = bytes.TrimSpace(data); err == nil && len(data) > 0 {
		d := json.NewDecoder(bytes.NewReader(data))
		d.DisallowUnknownFields()
		if err = d.Decode(v); err == nil && d.InputOffset() != int64(len(data)) {
			err = errors.New("text follows the JSON object")
		}
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s cannot be a JSON %s", cmp.Or(wrong.Field, "it"), wrong.Value)
	}
	if err != nil {
		return nil, invalid("the request's body is not valid: %v", err)
	}
	parsed := make([]tm.Op, len(*ops))
	for i, raw := range *ops {
		var op struct{ Resource string }
		if json.Unmarshal(raw, &op) != nil || op.Resource == "" {
			return nil, invalid(`operation %d must be an object that names its "resource"`, i)
		}
		parsed[i] = tm.Op{Resource: op.Resource, Body: raw}
	}
	return parsed, nil
}

func invalid(format string, args ...any) *tm.Error {
	return &tm.Error{Code: xa.Invalid, Message: fmt.Sprintf(format, args...), Op: -1}
}

func (h handler) start(w http.ResponseWriter, r *http.Request) {
	var body struct {
		Timeout   string            `json:"timeout"`
		Isolation xa.Isolation      `json:"isolation"`
		ReadOnly  bool              `json:"read_only"`
		Label     string            `json:"label"`
		Key       string            `json:"idempotency_key"`
		Attach    json.RawMessage   `json:"attach"`
		Ops       []json.RawMessage `json:"ops"`
		Commit    bool              `json:"commit"`
	}
	ops, bad := decode(w, r, &body, &body.Ops)
	opts := tm.Options{Isolation: body.Isolation, ReadOnly: body.ReadOnly, Label: body.Label, IdempotencyKey: body.Key}
	if body.Attach != nil {
		bad = invalid(`"attach" is not supported by this version`)
	} else if body.Timeout != "" {
		var err error
		if opts.Timeout, err = duration(body.Timeout); err != nil {
			bad = invalid("timeout: %v", err)
		}
	}
	if bad != nil {
		fail(w, r, bad)
		return
	}
	result, err := h.m.Start(r.Context(), opts, ops, body.Commit)
	if result.Outcome == tm.Undecided {
		answer(w, r, http.StatusCreated, result, err)
	} else {
		answer(w, r, http.StatusOK, result, err)
	}
}

// readOps replies itself to a request that it cannot read, which dooms the transaction.
func (h handler) readOps(w http.ResponseWriter, r *http.Request) ([]tm.Op, bool) {
	var body struct {
		Ops []json.RawMessage `json:"ops"`
	}
	ops, bad := decode(w, r, &body, &body.Ops)
	if bad != nil {
		fail(w, r, h.m.Refuse(r.Context(), r.PathValue("id"), bad.Code, bad.Message))
	}
	return ops, bad == nil
}

func (h handler) exec(w http.ResponseWriter, r *http.Request) {
	if ops, ok := h.readOps(w, r); ok {
		result, err := h.m.Exec(r.Context(), r.PathValue("id"), ops)
		if result.Results == nil {
			result.Results = []json.RawMessage{}
		}
		answer(w, r, http.StatusOK, result, err)
	}
}

func (h handler) commit(w http.ResponseWriter, r *http.Request) {
	if ops, ok := h.readOps(w, r); ok {
		result, err := h.m.Commit(r.Context(), r.PathValue("id"), ops)
		answer(w, r, http.StatusOK, result, err)
	}
}

func (h handler) abort(w http.ResponseWriter, r *http.Request) {
	result, err := h.m.Abort(r.Context(), r.PathValue("id"))
	answer(w, r, http.StatusOK, result, err)
}

func (h handler) forget(w http.ResponseWriter, r *http.Request) {
	if err := h.m.Forget(r.Context(), r.PathValue("id")); err != nil {
		fail(w, r, err)
		return
	}
	h.show(w, r)
}

func (h handler) show(w http.ResponseWriter, r *http.Request) {
	if s, err := h.m.Status(r.Context(), r.PathValue("id")); err != nil {
		fail(w, r, err)
	} else {
		write(w, http.StatusOK, statusOf(s))
	}
}

func (h handler) list(w http.ResponseWriter, r *http.Request) {
	f, limit := tm.Filter{InDoubt: r.URL.Path == "/v1/indoubt"}, maxPage
	for name, values := range r.URL.Query() {
		var err error
		switch name {
		case "after":
			f.After = values[0]
		case "limit":
			limit, err = count(values[0])
		case "older_than":
			f.OlderThan, err = duration(values[0])
		default:
			err = errors.New("unknown parameter")
		}
		if err != nil {
			fail(w, r, invalid("%s: %v", name, err))
			return
		}
	}
	limit = min(limit, maxPage)
	f.Limit = limit + 1
	found, page := h.m.List(f), api.Page{Transactions: []api.Status{}}
	if len(found) > limit {
		found, page.Next = found[:limit], found[limit-1].ID
	}
	for _, s := range found {
		page.Transactions = append(page.Transactions, statusOf(s))
	}
	write(w, http.StatusOK, page)
}

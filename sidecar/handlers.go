package sidecar

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

// handlers turn requests into calls on the manager.
type handlers struct{ m *tm.Manager }

func healthy(w http.ResponseWriter, _ *http.Request) {
	write(w, http.StatusOK, map[string]string{"status": "ok"})
}

func (h handlers) ready(w http.ResponseWriter, r *http.Request) {
	if err := h.m.Ready(); err != nil {
		refuse(w, r, http.StatusServiceUnavailable, xa.Unavailable, err.Error())
		return
	}
	healthy(w, r)
}

func (h handlers) start(w http.ResponseWriter, r *http.Request) {
	req, bad := readStart(w, r)
	if bad != nil {
		fail(w, r, bad)
		return
	}
	req.options.TraceParent = r.Header.Get("Traceparent")
	result, err := h.m.Start(r.Context(), req.options, req.ops, req.commit)
	status := http.StatusOK
	if result.Outcome == tm.Undecided {
		status = http.StatusCreated
	}
	answer(w, r, status, result, err)
}

func (h handlers) exec(w http.ResponseWriter, r *http.Request) {
	ops, bad := readOps(w, r, true)
	if bad != nil {
		h.doom(w, r, bad)
		return
	}
	result, err := h.m.Exec(r.Context(), r.PathValue("id"), ops)
	if result.Results == nil {
		result.Results = []json.RawMessage{}
	}
	answer(w, r, http.StatusOK, result, err)
}

func (h handlers) attach(w http.ResponseWriter, r *http.Request) {
	var body struct {
		Attach []string `json:"attach"`
	}
	bad := readBody(w, r, &body)
	if bad == nil && len(body.Attach) == 0 {
		bad = invalid(`the request's body has no "attach" that names a resource`)
	}
	if bad != nil {
		h.doom(w, r, bad)
		return
	}
	result, err := h.m.Attach(r.Context(), r.PathValue("id"), body.Attach)
	answer(w, r, http.StatusOK, result, err)
}

func (h handlers) commit(w http.ResponseWriter, r *http.Request) {
	ops, bad := readOps(w, r, false)
	if bad != nil {
		h.doom(w, r, bad)
		return
	}
	result, err := h.m.Commit(r.Context(), r.PathValue("id"), ops)
	answer(w, r, http.StatusOK, result, err)
}

// doom answers a request whose operations cannot be read, and aborts its transaction.
func (h handlers) doom(w http.ResponseWriter, r *http.Request, bad *tm.Error) {
	err := h.m.Refuse(r.Context(), r.PathValue("id"), bad.Code, bad.Message)
	if e, ok := errors.AsType[*tm.Error](err); ok && e.Code == bad.Code {
		e.Op = bad.Op
	}
	fail(w, r, err)
}

func (h handlers) abort(w http.ResponseWriter, r *http.Request) {
	result, err := h.m.Abort(r.Context(), r.PathValue("id"))
	answer(w, r, http.StatusOK, result, err)
}

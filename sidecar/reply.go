package sidecar

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

// The classes of failure that arise here and not in the manager.
const (
	codeUnauthorized xa.Code = "unauthorized"
	codeForbidden    xa.Code = "forbidden"
)

func write(w http.ResponseWriter, status int, body any) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferWait))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false) // results pass as the store gave them
	_ = encoder.Encode(body)     // to the client, a missing body is a lost reply
}

// answer replies with a call's result, under status if it succeeded.
func answer(w http.ResponseWriter, r *http.Request, status int, res tm.Result, err error) {
	if err != nil {
		fail(w, r, err)
		return
	}
	reply := api.Reply{ID: res.ID, Outcome: string(res.Outcome), Results: res.Results, Attached: res.Attached, Pending: res.Pending, Heuristic: res.Heuristic, Replayed: res.Replayed}
	if res.Outcome == tm.Undecided {
		reply.State = "active"
	}
	write(w, status, reply)
}

// refuse answers a request that never reached the manager.
func refuse(w http.ResponseWriter, r *http.Request, status int, code xa.Code, message string) {
	reply := api.Reply{Error: &api.Error{Code: string(code), Message: message}, ID: r.PathValue("id")}
	if reply.ID != "" {
		reply.Outcome = string(tm.Unknown)
	}
	write(w, status, reply)
}

// fail replies with an error of the manager's kind.
func fail(w http.ResponseWriter, r *http.Request, err error) {
	e, ok := errors.AsType[*tm.Error](err)
	if !ok {
		e = &tm.Error{Code: tm.OutcomeUnknown, Message: err.Error(), Outcome: tm.Unknown, Op: -1}
	}
	reply := api.Reply{
		Error: &api.Error{Code: string(e.Code), Message: e.Message, Retryable: e.Retryable, Resource: e.Resource, SQLState: e.SQLState},
		ID:    cmp.Or(e.ID, r.PathValue("id")), Heuristic: e.Heuristic, Outcome: string(e.Outcome),
	}
	if reply.ID != "" {
		reply.Outcome = cmp.Or(reply.Outcome, string(tm.Unknown))
	}
	if e.Op >= 0 {
		reply.Error.Op = &e.Op
	}
	write(w, httpStatus(e), reply)
}

func httpStatus(e *tm.Error) int {
	switch {
	case e.Outcome == tm.Aborted, e.Code == tm.Refused:
		return http.StatusConflict
	case e.Code == tm.NotFound:
		return http.StatusNotFound
	case e.Outcome == tm.Unknown, e.Code == xa.Unavailable, e.Code == xa.Limit && e.Retryable:
		return http.StatusServiceUnavailable
	case e.Code == xa.Limit:
		return http.StatusRequestEntityTooLarge
	case e.Code == xa.Invalid:
		return http.StatusBadRequest
	case e.Code == tm.KeyReused:
		return http.StatusUnprocessableEntity
	default:
		return http.StatusConflict
	}
}

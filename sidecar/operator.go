package sidecar

import (
	"errors"
	"net/http"
	"time"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/tm"
)

func (h handlers) show(w http.ResponseWriter, r *http.Request) {
	s, err := h.m.Status(r.Context(), r.PathValue("id"))
	if err != nil {
		fail(w, r, err)
		return
	}
	write(w, http.StatusOK, statusOf(s))
}

func (h handlers) list(base tm.Filter) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		f, bad := readFilter(r, base)
		if bad != nil {
			fail(w, r, bad)
			return
		}
		page := h.m.List(r.Context(), f)
		write(w, http.StatusOK, api.Page{Transactions: statusesOf(page), Next: page.Next, Unanswered: page.Unanswered})
	}
}

func (h handlers) nodes(w http.ResponseWriter, r *http.Request) {
	write(w, http.StatusOK, api.Nodes{Nodes: h.m.Nodes(r.Context())})
}

func (h handlers) locks(w http.ResponseWriter, r *http.Request) {
	waits, holders := h.m.Locks(r.Context())
	write(w, http.StatusOK, api.Locks{Waits: waits, Holders: statusesOf(holders), Unanswered: holders.Unanswered})
}

func (h handlers) resolve(w http.ResponseWriter, r *http.Request) {
	var body api.ResolveRequest
	if bad := readBody(w, r, &body); bad != nil {
		fail(w, r, bad)
		return
	}
	id := r.PathValue("id")
	known, err := h.m.Resolve(r.Context(), id, tm.Resolution{Outcome: tm.Outcome(body.Outcome), Reason: body.Reason, Abandon: body.Abandon, DryRun: body.DryRun})
	status, reply := http.StatusOK, api.Resolved{ID: id, Outcome: string(tm.Unknown), Known: statusesOf(known), Unanswered: known.Unanswered}
	for _, s := range known.Statuses {
		if s.Outcome != tm.Unknown && (reply.Outcome == string(tm.Unknown) || reply.Outcome == string(tm.Undecided)) {
			reply.Outcome = string(s.Outcome)
		}
	}
	if e, failed := errors.AsType[*tm.Error](err); failed {
		if e.Outcome == tm.Committed || e.Outcome == tm.Aborted {
			reply.Outcome = string(e.Outcome)
		}
		status, reply.Error = httpStatus(e), &api.Error{Code: string(e.Code), Message: e.Message}
	}
	write(w, status, reply)
}

func (h handlers) forget(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	if err := h.m.Forget(r.Context(), id); err != nil {
		fail(w, r, err)
		return
	}
	s, err := h.m.Status(r.Context(), id)
	if err != nil { // a stranger's ID need not be one that this release can read
		s = tm.Status{ID: id, Outcome: tm.Unknown, State: "done"}
	}
	write(w, http.StatusOK, statusOf(s))
}

func statusesOf(page tm.Page) []api.Status {
	all := make([]api.Status, len(page.Statuses))
	for i, s := range page.Statuses {
		all[i] = statusOf(s)
	}
	return all
}

func statusOf(s tm.Status) api.Status {
	out := api.Status{
		ID: s.ID, Node: s.Node, StandIn: s.StandIn, Outcome: string(s.Outcome), State: s.State, Role: s.Role, Label: s.Label,
		Branches: []api.Branch{}, WaitingFor: append([]string{}, s.WaitingFor...), Heuristic: s.Heuristic, Cause: s.Cause,
		Resolution: s.Resolution, Timeline: s.Timeline,
	}
	if !s.Started.IsZero() {
		out.Age = max(0, time.Since(s.Started)).Round(time.Millisecond).String()
	}
	for _, b := range s.Branches {
		out.Branches = append(out.Branches, api.Branch(b))
	}
	return out
}

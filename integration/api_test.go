package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"
)

// The API's shapes are spelled out here, not imported, so that a change to them fails these tests.

const (
	undecided = "undecided"
	committed = "committed"
	aborted   = "aborted"
	unknown   = "unknown"
	// noReply stands for the outcome of a call that got no answer.
	noReply = "no reply"
)

type op map[string]any

type request struct {
	Timeout        string `json:"timeout,omitempty"`
	Isolation      string `json:"isolation,omitempty"`
	Label          string `json:"label,omitempty"`
	ReadOnly       bool   `json:"read_only,omitempty"`
	IdempotencyKey string `json:"idempotency_key,omitempty"`
	Ops            []op   `json:"ops,omitempty"`
	Commit         bool   `json:"commit,omitempty"`
}

// reply is any answer, or an entry of a list.
type reply struct {
	ID        string   `json:"id"`
	Outcome   string   `json:"outcome"`
	State     string   `json:"state"`
	Pending   []string `json:"pending"`
	Heuristic []string `json:"heuristic"`
	Replayed  bool     `json:"replayed"`
	Results   []struct {
		Rows  [][]json.RawMessage `json:"rows"`
		Value string              `json:"value"`
	} `json:"results"`
	Branches []struct {
		Resource string `json:"resource"`
		State    string `json:"state"`
		Detail   string `json:"detail"`
	} `json:"branches"`
	Error struct {
		Code      string `json:"code"`
		Message   string `json:"message"`
		Retryable bool   `json:"retryable"`
		SQLState  string `json:"sqlstate"`
	} `json:"error"`
	Transactions []reply `json:"transactions"`

	status int // 0 if there was no answer
	took   time.Duration
	text   string // the body, or why there was none
}

func (r reply) String() string { return fmt.Sprintf("%d %.1500s", r.status, r.text) }

// want checks the status and the outcome.
func (r reply) want(t *testing.T, status int, outcome string) reply {
	t.Helper()
	must(t, unless(r.status == status && r.Outcome == outcome, "got %v; want %d and outcome %q", r, status, outcome))
	return r
}

// pendingAfter is how long Commit waits for phase two.
const pendingAfter = 3 * time.Second

// wantCommitted checks for a commit with nothing heuristic, and these branches
// pending. Others may be only if the machine was so slow that the wait ran out.
func (r reply) wantCommitted(t *testing.T, pending ...string) reply {
	t.Helper()
	r.want(t, http.StatusOK, committed)
	must(t, unless(len(r.Heuristic) == 0, "got %v; want nothing heuristic", r))
	must(t, unless(len(r.Pending) == 0 || r.took >= pendingAfter, "got %v after only %v", r, r.took))
	for _, name := range pending {
		must(t, unless(slices.Contains(r.Pending, name), "got %v; want %s pending", r, name))
	}
	return r
}

// wantAborted checks for a failure with that code.
func (r reply) wantAborted(t *testing.T, code string) reply {
	t.Helper()
	r.want(t, http.StatusConflict, aborted)
	must(t, unless(r.Error.Code == code, "got %v; want code %q", r, code))
	return r
}

func (r reply) wantRetryable(t *testing.T) reply {
	t.Helper()
	r.want(t, http.StatusConflict, aborted)
	must(t, unless(r.Error.Retryable, "got %v; want it retryable", r))
	return r
}

// call is safe on any goroutine.
func (n *node) call(ctx context.Context, method, path string, body []byte) reply {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+n.addr+path, bytes.NewReader(body))
	if err != nil {
		n.t.Error(err)
		return reply{Outcome: noReply, text: err.Error()}
	}
	req.Header.Set("Content-Type", "application/json")
	began := time.Now()
	resp, err := n.client.Load().Do(req)
	if err != nil {
		return reply{Outcome: noReply, text: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return reply{Outcome: noReply, text: err.Error()}
	}
	r := reply{status: resp.StatusCode, took: time.Since(began), text: string(text)}
	if err := json.Unmarshal(text, &r); err != nil && path != "/readyz" {
		n.t.Errorf("%s %s: %v in %v", method, path, err, r)
	}
	return r
}

func (n *node) get(path string) reply { return n.call(n.t.Context(), http.MethodGet, path, nil) }

func (n *node) postContext(ctx context.Context, path string, req request) reply {
	body, err := json.Marshal(req)
	if err != nil {
		n.t.Error(err)
	}
	return n.call(ctx, http.MethodPost, "/v1/transactions"+path, body)
}

func (n *node) post(path string, req request) reply { return n.postContext(n.t.Context(), path, req) }

// begin starts a transaction that must stay open, and returns its ID.
func (n *node) begin(req request) string {
	n.t.Helper()
	return n.post("", req).want(n.t, http.StatusCreated, undecided).ID
}

// beginBriefly is begin with a timeout that is short, but that this machine can meet.
func (n *node) beginBriefly(ops []op) string {
	n.t.Helper()
	for timeout := 2 * time.Second; ; timeout *= 2 {
		r := n.post("", request{Timeout: timeout.String(), Ops: ops})
		if r.status == http.StatusCreated {
			return r.ID
		}
		r.wantAborted(n.t, "timeout")
	}
}

// work runs operations that must succeed.
func (n *node) work(id string, ops []op) {
	n.t.Helper()
	n.post("/"+id+"/ops", request{Ops: ops}).want(n.t, http.StatusOK, undecided)
}

func (n *node) commit(id string) reply { return n.post("/"+id+"/commit", request{}) }

func (n *node) abort(id string) reply { return n.post("/"+id+"/abort", request{}) }

func (n *node) status(id string) reply { return n.get("/v1/transactions/" + id) }

// awaitInDoubt waits until the transaction is listed in that state.
func (n *node) awaitInDoubt(id, state string) {
	n.t.Helper()
	eventually(n.t, func() error {
		list := n.get("/v1/indoubt")
		found := slices.ContainsFunc(list.Transactions, func(r reply) bool { return r.ID == id && r.State == state })
		return unless(found, "node %s does not list %s as %s: %v", n.name, id, state, list)
	})
}

// awaitDone waits until the node has finished with the transaction, and returns its status.
func (n *node) awaitDone(id string) (r reply) {
	n.t.Helper()
	eventually(n.t, func() error {
		r = n.status(id)
		return unless(r.State == "done", "at node %s: %v", n.name, r)
	})
	return r
}

// cli runs a tmd command against the node, with req as its input. It must succeed.
func (n *node) cli(req request, args ...string) reply {
	n.t.Helper()
	input, err := json.Marshal(req)
	must(n.t, err)
	cmd := n.command(append(args, "--addr", n.addr, "--json")...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &n.log
	out, err := cmd.Output()
	must(n.t, err)
	r := reply{text: string(out)}
	must(n.t, json.Unmarshal(out, &r))
	return r
}

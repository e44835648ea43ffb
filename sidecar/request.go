package sidecar

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

const (
	// transferWait bounds the reading of a body, and the writing of a reply.
	transferWait = 30 * time.Second
	maxPage      = 1000
)

func invalid(format string, args ...any) *tm.Error {
	return &tm.Error{Code: xa.Invalid, Message: fmt.Sprintf(format, args...), Op: -1}
}

func overLimit(err error) *tm.Error { return &tm.Error{Code: xa.Limit, Message: err.Error(), Op: -1} }

var errTooSlow = fmt.Errorf("the request's body did not arrive within the limit of %v", transferWait)

// readBody decodes a body, which may be empty, into v.
func readBody(w http.ResponseWriter, r *http.Request, v any) *tm.Error {
	var data []byte
	var err error
	if r.ContentLength <= api.MaxBody {
		data, err = io.ReadAll(http.MaxBytesReader(w, r.Body, api.MaxBody))
	}
	if _, large := errors.AsType[*http.MaxBytesError](err); large || r.ContentLength > api.MaxBody {
		return overLimit(api.ErrTooLarge)
	} else if errors.Is(err, os.ErrDeadlineExceeded) {
		return overLimit(errTooSlow)
	} else if err != nil {
		return invalid("the request's body did not arrive whole: %v", err)
	}
	// Left in place, the deadline would cancel a long operation.
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{})
	if err := api.Decode(data, v); errors.Is(err, api.ErrTooDeep) {
		return overLimit(err)
	} else if err != nil && !errors.Is(err, api.ErrEmpty) {
		return invalid("the request's body is not valid: %v", err)
	}
	return nil
}

// opList keeps one operation more than a request may have, which is enough to have it refused.
type opList []jsontext.Value

func (l *opList) UnmarshalJSONFrom(d *jsontext.Decoder) error {
	if d.PeekKind() != '[' {
		return json.UnmarshalDecode(d, (*[]jsontext.Value)(l))
	}
	_, err := d.ReadToken()
	for *l = (opList{}); err == nil && d.PeekKind() != ']'; {
		var op jsontext.Value
		if op, err = d.ReadValue(); len(*l) <= tm.MaxOps {
			*l = append(*l, op.Clone())
		}
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	return err
}

// parseOps finds each operation's resource. The rest is the adapter's to read,
// so it passes on byte for byte.
func parseOps(raw []jsontext.Value) ([]tm.Op, *tm.Error) {
	if len(raw) > tm.MaxOps {
		return nil, overLimit(fmt.Errorf("the operations are above the limit of %d in one request", tm.MaxOps))
	}
	ops := make([]tm.Op, len(raw))
	for i, body := range raw {
		var op struct {
			Resource string `json:"resource"`
		}
		if json.Unmarshal(body, &op) != nil || op.Resource == "" {
			bad := invalid(`operation %d must be an object that names its "resource"`, i)
			bad.Op = i
			return nil, bad
		}
		ops[i] = tm.Op{Resource: op.Resource, Body: []byte(body)}
	}
	return ops, nil
}

// readOps reads the body of a call whose only member is "ops".
func readOps(w http.ResponseWriter, r *http.Request, required bool) ([]tm.Op, *tm.Error) {
	var body struct {
		Ops opList `json:"ops"`
	}
	if bad := readBody(w, r, &body); bad != nil {
		return nil, bad
	}
	if required && body.Ops == nil {
		return nil, invalid(`the request's body has no "ops"`)
	}
	return parseOps(body.Ops)
}

// startRequest is a call of Start.
type startRequest struct {
	options tm.Options
	ops     []tm.Op
	commit  bool
}

func readStart(w http.ResponseWriter, r *http.Request) (req startRequest, bad *tm.Error) {
	var body struct {
		Timeout   string       `json:"timeout"`
		Isolation xa.Isolation `json:"isolation"`
		ReadOnly  bool         `json:"read_only"`
		Label     string       `json:"label"`
		Key       string       `json:"idempotency_key"`
		Attach    []string     `json:"attach"`
		Ops       opList       `json:"ops"`
		Commit    bool         `json:"commit"`
	}
	if bad := readBody(w, r, &body); bad != nil {
		return req, bad
	}
	req.commit = body.Commit
	req.options = tm.Options{Isolation: body.Isolation, ReadOnly: body.ReadOnly, Label: body.Label, IdempotencyKey: body.Key, Attach: body.Attach}
	if body.Timeout != "" {
		var err error
		if req.options.Timeout, err = duration(body.Timeout); err != nil {
			return req, invalid("timeout: %v", err)
		}
	}
	req.ops, bad = parseOps(body.Ops)
	return req, bad
}

// readFilter narrows f by a list's query.
func readFilter(r *http.Request, f tm.Filter) (tm.Filter, *tm.Error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return f, invalid("the query is not valid: %v", err)
	}
	f.Limit = maxPage
	for name, values := range query {
		switch {
		case len(values) > 1:
			err = errors.New("it is given twice")
		case name == "after":
			f.After = values[0]
		case name == "limit":
			f.Limit, err = count(values[0])
		case name == "all_nodes":
			var value string
			value, err = oneOf(values[0], "true", "false")
			f.AllNodes = value == "true"
		case name == "older_than":
			f.OlderThan, err = duration(values[0])
		default:
			err = errors.New("unknown parameter; there are after, all_nodes, limit and older_than")
		}
		if err != nil {
			return f, invalid("%.80s: %v", name, err)
		}
	}
	f.Limit = min(f.Limit, maxPage)
	return f, nil
}

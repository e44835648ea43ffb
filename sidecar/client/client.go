// Package client runs tmd transactions from Go, through the HTTP API of the
// daemon beside the application. It imports only the standard library.
//
// [Client.Run] scopes a transaction by a function. Inside it, [Tx.Exec] has the
// daemon run operations, [Tx.Attach] brings in a database on the application's
// own connection, and [Transport] carries the transaction to other services.
// [Client.Do] is a whole transaction in one request.
//
// Any failure aborts the transaction, whether or not the application looks at
// the error. No operation is sent twice: a retry is always a new transaction,
// after the old one is certainly aborted.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
)

const (
	defaultAddr  = "127.0.0.1:7420"
	transactions = "/v1/transactions"
	maxIdle      = 256
	// idleWait is below the daemon's, so that it closes no connection under a request.
	idleWait = 50 * time.Second
	dialWait = 5 * time.Second
	// maxReply is above any reply of the daemon's.
	maxReply = 64 << 20
)

// Config says how to reach the daemon. The zero value suits a local one.
type Config struct {
	// Addr is host:port, an http or https URL, or unix:///path. The default is
	// $TMD_ADDR, and then 127.0.0.1:7420.
	Addr string
	// Token is the daemon's bearer token. The default is $TMD_TOKEN.
	Token string
	// HTTPClient, if set, makes the requests. Its transport must not repeat them,
	// and for a unix address must dial the socket itself.
	HTTPClient *http.Client
}

// Client talks to one daemon. It is safe for concurrent use, and made to be shared.
type Client struct {
	base, authorization string
	http                http.Client
	// lines is nil with TLS, and with the application's own HTTP client.
	lines *lines
}

// New returns a client. It does not contact the daemon.
func New(config Config) (*Client, error) {
	addr := cmp.Or(config.Addr, os.Getenv("TMD_ADDR"), defaultAddr)
	dialer := &net.Dialer{Timeout: dialWait}
	transport := &http.Transport{
		DialContext: dialer.DialContext, TLSHandshakeTimeout: dialWait,
		MaxIdleConnsPerHost: maxIdle, IdleConnTimeout: idleWait, DisableCompression: true,
	}
	if socket, ok := strings.CutPrefix(addr, "unix://"); ok && socket != "" {
		addr = "http://localhost"
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return dialer.DialContext(ctx, "unix", socket)
		}
	} else if !strings.Contains(addr, "://") {
		addr = "http://" + addr
	}
	u, err := url.Parse(addr)
	if err != nil || u.Host == "" || u.User != nil || strings.ContainsAny(addr, "?#") || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, errors.New("tmd: the address must be host:port, an http or https URL without a user or a query, or unix:///path")
	}
	c := &Client{base: strings.TrimRight(addr, "/") + transactions, http: http.Client{Transport: transport}}
	if token := strings.TrimSpace(cmp.Or(config.Token, os.Getenv("TMD_TOKEN"))); token != "" {
		if strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r == 0x7f }) {
			return nil, errors.New("tmd: the token has a control character")
		}
		c.authorization = "Bearer " + token
	}
	if config.HTTPClient != nil {
		c.http = *config.HTTPClient
	} else if canPeek && u.Scheme == "http" {
		host := net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "80"))
		c.lines = &lines{
			dial:   func(ctx context.Context) (net.Conn, error) { return transport.DialContext(ctx, "tcp", host) },
			prefix: strings.TrimRight(u.EscapedPath(), "/") + transactions, header: "Host: " + u.Host + "\r\n",
		}
		if c.authorization != "" {
			c.lines.header += "Authorization: " + c.authorization + "\r\n"
		}
	}
	c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return c, nil
}

// Close closes the idle connections to the daemon.
func (c *Client) Close() {
	c.http.CloseIdleConnections()
	if c.lines != nil {
		c.lines.closeIdle()
	}
}

// Outcome asks what became of a transaction, such as one whose error was [ErrOutcomeUnknown].
func (c *Client) Outcome(ctx context.Context, id string) (Outcome, error) {
	if err := checkID(id); err != nil {
		return Unknown, err
	}
	r, err := c.call(ctx, http.MethodGet, "/"+id, nil)
	if err != nil {
		err.ID, err.Outcome, err.Retryable = id, Unknown, false
		return Unknown, err
	}
	return r.Outcome, nil
}

// checkID keeps an ID from outside within its segment of a URL.
func checkID(id string) *Error {
	if strings.Trim(id, ".") == "" || len(id) > 256 || url.PathEscape(id) != id {
		return invalid("%.80q is not a transaction ID", id)
	}
	return nil
}

// request is the body of any call.
type request struct {
	Timeout   string   `json:"timeout,omitempty"`
	Isolation string   `json:"isolation,omitempty"`
	ReadOnly  bool     `json:"read_only,omitempty"`
	Label     string   `json:"label,omitempty"`
	Key       string   `json:"idempotency_key,omitempty"`
	Attach    []string `json:"attach,omitempty"`
	Ops       []opBody `json:"ops,omitzero"`
	Commit    bool     `json:"commit,omitempty"`
}

// reply is the answer to any call.
type reply struct {
	ID        string                `json:"id"`
	Outcome   Outcome               `json:"outcome"`
	Results   []resultBody          `json:"results"`
	Attached  map[string]attachment `json:"attached"`
	Pending   []string              `json:"pending"`
	Heuristic []string              `json:"heuristic"`
	Replayed  bool                  `json:"replayed"`
	Error     *struct {
		Code, Message, Resource, SQLState string
		Retryable                         *bool
		Op                                *int
	} `json:"error"`
}

func (c *Client) post(ctx context.Context, path string, body *request) (*reply, *Error) {
	var data []byte
	if body != nil {
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		encoder.SetEscapeHTML(false) // it would show in a json column
		if err := encoder.Encode(body); err != nil {
			return nil, invalid("%v", err)
		}
		data = text.Bytes()
	}
	return c.call(ctx, http.MethodPost, path, data)
}

// call makes one request. The error is marked lost if the daemon may have acted on it unheard.
func (c *Client) call(ctx context.Context, method, path string, body []byte) (*reply, *Error) {
	if ctx.Err() != nil {
		return nil, interrupted(ctx)
	}
	status, data, err := c.exchange(ctx, method, path, body)
	if err != nil && ctx.Err() != nil {
		// err may be the context's cause: another call's error, with another outcome.
		return nil, lost(interrupted(ctx).cause)
	} else if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		return nil, unavailable("cannot reach the daemon", dial)
	} else if err != nil {
		return nil, lost(err)
	}
	r := new(reply)
	switch err := json.Unmarshal(data, r); {
	case err == nil && r.isFailure(status):
		return nil, r.failure()
	case err == nil && status < http.StatusMultipleChoices && r.ID != "" && r.Outcome != "":
		return r, nil
	}
	return nil, lost(fmt.Errorf("what came back (status %d) is not a reply from tmd", status))
}

func (c *Client) exchange(ctx context.Context, method, path string, body []byte) (status int, reply []byte, err error) {
	if c.lines != nil && method == http.MethodPost && len(body) <= maxDirect {
		return c.lines.post(ctx, path, body)
	}
	req, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	req.GetBody = nil // with it, net/http may send the body again
	if c.authorization != "" {
		req.Header.Set("Authorization", c.authorization)
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return 0, nil, errors.Unwrap(err)
	}
	defer func() { _ = resp.Body.Close() }()
	reply, err = io.ReadAll(io.LimitReader(resp.Body, maxReply))
	return resp.StatusCode, reply, err
}

// isFailure tells the daemon's errors from a gateway's, which can look much the
// same and say nothing of the outcome.
func (r *reply) isFailure(status int) bool {
	return r.Error != nil && r.Error.Code != "" && r.Error.Retryable != nil &&
		status != http.StatusBadGateway && status != http.StatusGatewayTimeout
}

func (r *reply) failure() *Error {
	e := &Error{
		ID: r.ID, Outcome: r.Outcome, Heuristic: r.Heuristic, Code: r.Error.Code, Message: r.Error.Message,
		Retryable: *r.Error.Retryable, Resource: r.Error.Resource, SQLState: r.Error.SQLState, Op: -1,
	}
	if r.Error.Op != nil {
		e.Op = *r.Error.Op
	}
	return e
}

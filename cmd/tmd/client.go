package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tmd-project/tmd/internal/api"
)

// errLost says that a request may have been carried out.
var errLost = errors.New("the daemon's reply was lost")

// replyWait is how long the daemon may say nothing, unless it is running operations.
const replyWait = time.Minute

// cli has the flags that every command takes.
type cli struct {
	addr, token string
	json        bool
	tls         clientTLS
}

func (c *cli) preferAdminToken() { c.token = cmp.Or(c.token, os.Getenv("TMD_ADMIN_TOKEN")) }

// call makes one request, never twice, and decodes the reply into out.
func (c *cli) call(method, path string, body []byte, out any) error {
	wait := replyWait
	if body != nil && path == "/v1/transactions" {
		wait += time.Hour // a transaction's longest timeout
	}
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	resp, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	return c.receive(resp, out)
}

// receive decodes a reply into out, and makes an error of any but a success.
func (c *cli) receive(resp *http.Response, out any) error {
	var reply struct {
		api.Reply
		Transactions json.RawMessage `json:"transactions"`
		Nodes        json.RawMessage `json:"nodes"`
		Waits        json.RawMessage `json:"waits"`
	}
	data, err := io.ReadAll(resp.Body)
	if err == nil {
		err = json.Unmarshal(data, &reply)
	}
	switch {
	case err == nil && resp.StatusCode == http.StatusOK && (reply.Outcome != "" || reply.Transactions != nil || reply.Nodes != nil || reply.Waits != nil):
		return json.Unmarshal(data, out)
	case resp.StatusCode == http.StatusBadRequest && bytes.HasPrefix(data, []byte("Client sent an HTTP request to an HTTPS server")):
		return errors.New("the daemon takes only TLS, so nothing was done: set --ca-cert, or begin --addr with https://")
	case err != nil || reply.Error == nil || reply.Error.Code == "":
		return fmt.Errorf("%w: what came back (%s) is not a whole reply from tmd", errLost, resp.Status)
	default:
		_ = json.Unmarshal(data, out) // a refusal may say more than its error
		return errors.Join(describe(reply.Reply), c.print(json.RawMessage(data), nil))
	}
}

// send returns an error with errLost unless the request certainly never left.
func (c *cli) send(ctx context.Context, method, path string, body []byte) (*http.Response, error) {
	base, transport, err := c.route()
	if err != nil {
		return nil, err
	}
	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	req, err := http.NewRequestWithContext(httptrace.WithClientTrace(ctx, trace), method, base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if token := cmp.Or(c.token, os.Getenv("TMD_TOKEN")); token != "" {
		req.Header.Set("Authorization", "Bearer "+strings.TrimSpace(token))
	}
	client := http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	resp, err := client.Do(req)
	switch _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); {
	case err == nil:
		return resp, nil
	case untrusted:
		return nil, fmt.Errorf("the daemon's certificate is not trusted, so nothing was sent; check --ca-cert and --addr: %w", errors.Unwrap(err))
	case connected.Load():
		return nil, fmt.Errorf("%w: %w", errLost, errors.Unwrap(err))
	default:
		return nil, fmt.Errorf("cannot reach the daemon, so nothing was sent; start it, or set --addr: %w", errors.Unwrap(err))
	}
}

// route is endpoint for the flags' address, with their TLS.
func (c *cli) route() (string, *http.Transport, error) {
	addr := cmp.Or(c.addr, os.Getenv("TMD_ADDR"), api.DefaultAddr)
	secure, err := c.tls.load()
	switch {
	case err != nil:
		return "", nil, err
	case secure != nil && strings.HasPrefix(strings.ToLower(addr), "http://"):
		return "", nil, usageError{errors.New("a certificate is given, but the address is http://, which has no TLS")}
	case secure != nil && !strings.Contains(addr, "://"):
		addr = "https://" + addr
	}
	base, transport, err := endpoint(addr)
	if err == nil {
		transport.TLSClientConfig = secure
	}
	return base, transport, err
}

// endpoint returns the URL that paths are added to, and the way there.
func endpoint(addr string) (string, *http.Transport, error) {
	dialer := net.Dialer{Timeout: 10 * time.Second}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: dialer.DialContext, TLSHandshakeTimeout: dialer.Timeout}
	if socket, ok := strings.CutPrefix(addr, "unix://"); ok {
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return dialer.DialContext(ctx, "unix", socket)
		}
		return "http://localhost", transport, nil
	}
	if !strings.Contains(addr, "://") {
		addr = "http://" + addr
	}
	u, err := url.Parse(addr)
	if err != nil || u.Host == "" || u.User != nil || (u.Scheme != "http" && u.Scheme != "https") {
		return "", nil, usageError{errors.New("the address must be host:port, an http or https URL, or unix:///path")}
	}
	return strings.TrimRight(addr, "/"), transport, nil
}

// describe puts a failure in one line.
func describe(r api.Reply) error {
	var parts []string
	if r.ID != "" {
		parts = append(parts, r.ID, "outcome "+r.Outcome)
	}
	if r.Error.Op != nil {
		parts = append(parts, fmt.Sprint("op ", *r.Error.Op))
	}
	if r.Error.Resource != "" {
		parts = append(parts, "resource "+r.Error.Resource)
	}
	text := strings.Join(append(parts, r.Error.Code, r.Error.Message), ": ")
	if r.Error.Retryable {
		text += " (retryable)"
	}
	if len(r.Heuristic) > 0 {
		text += "; heuristic: " + join(r.Heuristic)
	}
	return errors.New(text)
}

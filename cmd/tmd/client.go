package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/tmd-project/tmd/internal/api"
)

// errLost says that a request may have been carried out.
var errLost = errors.New("the daemon's reply was lost")

type client struct {
	addr, token string
	json        bool
}

// call makes one request, and decodes a successful reply into out.
func (c *client) call(method, path string, body []byte, out any) error {
	base, transport := c.addr, &http.Transport{DisableKeepAlives: true}
	if socket, ok := strings.CutPrefix(base, "unix://"); ok {
		base = "localhost"
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}
	}
	if !strings.Contains(base, "://") {
		base = "http://" + base
	}
	req, err := http.NewRequest(method, strings.TrimRight(base, "/")+path, bytes.NewReader(body))
	if err != nil {
		return errors.New("the address must be host:port or unix:///path")
	}
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	hc := http.Client{Transport: transport, Timeout: time.Minute}
	if body != nil {
		hc.Timeout += time.Hour // a transaction's longest timeout
	}
	resp, err := hc.Do(req)
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return fmt.Errorf("cannot reach the daemon; start it, or set --addr: %w", op)
	} else if err != nil {
		return fmt.Errorf("%w: %w", errLost, err)
	}
	defer func() { _ = resp.Body.Close() }()
	var reply api.Reply
	data, err := io.ReadAll(resp.Body)
	if err == nil {
		err = json.Unmarshal(data, &reply)
	}
	switch {
	case err != nil || (reply.Error == nil && resp.StatusCode >= http.StatusMultipleChoices):
		return fmt.Errorf("%w: what came back (%s) is not a whole reply from tmd", errLost, resp.Status)
	case reply.Error == nil:
		return json.Unmarshal(data, out)
	case c.json:
		_, _ = os.Stdout.Write(data) // the command fails either way
	}
	err = fmt.Errorf("%s: %s", reply.Error.Code, reply.Error.Message)
	if reply.ID != "" {
		err = fmt.Errorf("%s: outcome %s: %w", reply.ID, reply.Outcome, err)
	}
	return err
}

package sidecar

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/socket"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

const (
	defaultClients = 10_000
	// maxRefusals bounds the connections that are being told of the limit. More
	// are only closed.
	maxRefusals = 64
)

// clientLimit leaves half of the process's files to the journal and the stores,
// since a journal that cannot open a file stops the node.
func (c *Config) clientLimit() int {
	limit := cmp.Or(c.maxClients, defaultClients)
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil && files.Cur/2 < uint64(limit) {
		return int(files.Cur / 2)
	}
	return limit
}

// gate is a listener that bounds its connections, and adds TLS if it has any.
// Past the bound it refuses at once, where netutil's would keep callers waiting.
type gate struct {
	net.Listener
	limit          int64
	secure         *tls.Config
	open, refusing atomic.Int64
}

func newGate(l net.Listener, limit int, secure *tls.Config) *gate {
	return &gate{Listener: l, limit: int64(limit), secure: secure}
}

func (g *gate) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		switch {
		case err != nil:
			return nil, err
		case g.open.Load() < g.limit:
			return g.admit(conn, &g.open), nil
		case g.refusing.Load() < maxRefusals:
			go g.turnAway(g.admit(conn, &g.refusing))
		default:
			_ = conn.Close()
		}
	}
}

// admit counts a connection until it is closed.
func (g *gate) admit(conn net.Conn, count *atomic.Int64) net.Conn {
	count.Add(1)
	conn = &countedConn{socket.Direct(conn), sync.OnceFunc(func() { count.Add(-1) })}
	if g.secure != nil {
		return tls.Server(conn, g.secure)
	}
	return conn
}

// turnAway answers one request with the limit.
func (g *gate) turnAway(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(headerWait))
	req, err := http.ReadRequest(bufio.NewReader(io.LimitReader(conn, maxHeader)))
	if err != nil {
		return
	}
	reply := api.Reply{Error: &api.Error{
		Code: string(xa.Limit), Message: fmt.Sprintf("the node is at its limit of %d connections (max_clients), and did nothing for this request", g.limit),
	}}
	if rest, ok := strings.CutPrefix(req.URL.Path, "/v1/transactions/"); ok {
		reply.ID, _, _ = strings.Cut(rest, "/")
		reply.Outcome = string(tm.Unknown)
	}
	reply.Error.Retryable = req.Method == http.MethodPost && req.URL.Path == "/v1/transactions"
	body, _ := json.Marshal(reply) // nothing in it can fail
	resp := http.Response{
		StatusCode: http.StatusServiceUnavailable, ProtoMajor: 1, ProtoMinor: 1, Close: true, Request: req,
		Header:        http.Header{"Content-Type": {"application/json"}, "X-Content-Type-Options": {"nosniff"}},
		ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}
	if resp.Write(conn) == nil {
		// To close with a body unread would reset the connection, and lose the reply.
		_, _ = io.CopyN(io.Discard, conn, api.MaxBody)
	}
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}

// CloseWrite lets the server's refusal of a large body arrive before the reset.
func (c *countedConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

package client

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"
)

// maxDirect is a body that fits in a socket's buffer. A server may refuse a larger
// one while it is still being written, which net/http knows how to handle.
const maxDirect = 32 << 10

// lines makes small requests on the caller's own goroutine. An http.Transport passes
// each through two others, which doubles the client's cost beside a local daemon.
type lines struct {
	dial func(context.Context) (net.Conn, error)
	// prefix is the path of all requests, and header their fixed header lines.
	prefix, header string

	mu   sync.Mutex
	idle []*line // oldest first
	// sweeping says that sweep is due, as it is whenever a line is idle.
	sweeping bool
}

// line is a connection that is kept between requests.
type line struct {
	net.Conn
	in   *bufio.Reader
	out  []byte
	used time.Time
}

// post sends a request once, and returns the reply's status and body.
func (p *lines) post(ctx context.Context, path string, body []byte) (status int, reply []byte, err error) {
	l, err := p.take(ctx)
	if err != nil {
		return 0, nil, err
	}
	l.out = append(l.out[:0], "POST "+p.prefix+path+" HTTP/1.1\r\n"...)
	l.out = append(l.out, p.header...)
	l.out = append(l.out, "Content-Length: "+strconv.Itoa(len(body))+"\r\n\r\n"...)
	l.out = append(l.out, body...)

	stop := context.AfterFunc(ctx, func() { _ = l.Close() })
	resp, err := l.exchange() //nolint:bodyclose // Close would read on; a line with an unread body is closed instead
	if err == nil {
		status = resp.StatusCode
		reply, err = io.ReadAll(io.LimitReader(resp.Body, maxReply))
	}
	if stop() && err == nil && !resp.Close && len(reply) < maxReply && l.in.Buffered() == 0 {
		p.put(l)
		return status, reply, nil
	}
	_ = l.Close()
	return status, reply, err
}

func (l *line) exchange() (*http.Response, error) {
	if _, err := l.Write(l.out); err != nil {
		return nil, err
	}
	for {
		resp, err := http.ReadResponse(l.in, nil)
		if err != nil || resp.StatusCode >= http.StatusOK {
			return resp, err
		}
	}
}

// take passes over connections that the daemon has closed, since a request on
// one would have an unknown outcome.
func (p *lines) take(ctx context.Context) (*line, error) {
	for l := p.pop(); l != nil; l = p.pop() {
		if time.Since(l.used) < idleWait && quiet(l.Conn) {
			return l, nil
		}
		_ = l.Close()
	}
	c, err := p.dial(ctx)
	if err != nil {
		return nil, err
	}
	return &line{Conn: c, in: bufio.NewReader(c)}, nil
}

func (p *lines) pop() (l *line) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 {
		l, p.idle = p.idle[last], p.idle[:last]
	}
	return l
}

func (p *lines) put(l *line) {
	l.used = time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == maxIdle {
		_ = l.Close()
		return
	}
	if p.idle = append(p.idle, l); !p.sweeping {
		p.sweeping = true
		time.AfterFunc(idleWait, p.sweep)
	}
}

// sweep closes the lines that a burst has left, since they count towards the daemon's max_clients.
func (p *lines) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 && time.Since(p.idle[0].used) >= idleWait {
		_ = p.idle[0].Close()
		p.idle = slices.Delete(p.idle, 0, 1)
	}
	if p.sweeping = len(p.idle) > 0; p.sweeping {
		time.AfterFunc(idleWait-time.Since(p.idle[0].used), p.sweep)
	}
}

func (p *lines) closeIdle() {
	for l := p.pop(); l != nil; l = p.pop() {
		_ = l.Close()
	}
}

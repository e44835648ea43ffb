package testenv

import (
	"bytes"
	"context"
	"net"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Link is a TCP proxy in front of a server. It sees plain bytes only, so traps
// do not work through TLS.
type Link struct {
	// URL is the server's URL with the proxy's address in it.
	URL string

	target string
	ended  context.Context // done when the test has ended
	wg     sync.WaitGroup

	mu       sync.Mutex
	sessions map[*session]struct{}
	refusing bool
	thawed   chan struct{} // non-nil while frozen; closed by Restore
	traps    []*Trap
}

// session is one client connection and its connection to the server.
type session struct {
	client, server net.Conn
	swallow        atomic.Pointer[Trap] // the server's next bytes end the session
}

func (s *session) close() {
	_ = s.client.Close()
	_ = s.server.Close()
}

// Action is what a Trap does with the bytes that spring it.
type Action int

const (
	// CutConnection closes that connection. The server never gets the bytes.
	CutConnection Action = iota
	// CutLink is Link.Cut at that moment. The server never gets the bytes.
	CutLink
	// Hold keeps the bytes until Release, and delivers them even if the client
	// has gone by then. Other connections carry on.
	Hold
	// SwallowReply delivers the bytes, and closes that connection in place of
	// passing on the server's reply.
	SwallowReply
)

// Trap acts once, on the first connection whose client sends its pattern.
type Trap struct {
	pattern  []byte
	action   Action
	sprung   chan struct{}
	released chan struct{}
	release  sync.Once
}

// Wait returns once the trap has acted.
func (tr *Trap) Wait(t testing.TB) {
	t.Helper()
	select {
	case <-tr.sprung:
	case <-time.After(patience / 2):
		t.Fatalf("testenv: no client sent %q", tr.pattern)
	}
}

// Release lets held bytes go on to the server.
func (tr *Trap) Release() { tr.release.Do(func() { close(tr.released) }) }

// Proxy starts a proxy to the server at rawURL, which lasts as long as the test.
func Proxy(t testing.TB, rawURL string) *Link {
	t.Helper()
	u, err := url.Parse(rawURL)
	if err != nil {
		t.Fatalf("testenv: proxy: %v", err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatalf("testenv: proxy: %v", err)
	}
	ended, end := context.WithCancel(context.Background())
	l := &Link{target: u.Host, ended: ended, sessions: map[*session]struct{}{}}
	u.Host = listener.Addr().String()
	l.URL = u.String()
	l.wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			l.wg.Go(func() { l.serve(client) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		l.Cut()
		end()
		l.wg.Wait()
	})
	return l
}

// Cut closes every connection, and closes new ones at once, until Restore.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refusing = true
	for s := range l.sessions {
		s.close()
	}
}

// Freeze stops all bytes both ways until Restore, and closes nothing.
func (l *Link) Freeze() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.thawed == nil {
		l.thawed = make(chan struct{})
	}
}

// Restore undoes Cut and Freeze.
func (l *Link) Restore() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refusing = false
	if l.thawed != nil {
		close(l.thawed)
		l.thawed = nil
	}
}

// On sets a trap for the moment that a client sends pattern, in that letter case.
func (l *Link) On(pattern string, action Action) *Trap {
	tr := &Trap{pattern: []byte(pattern), action: action, sprung: make(chan struct{}), released: make(chan struct{})}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.traps = append(l.traps, tr)
	return tr
}

func (l *Link) serve(client net.Conn) {
	server, err := net.Dial("tcp", l.target)
	if err != nil {
		_ = client.Close()
		return
	}
	s := &session{client: client, server: server}
	defer s.close()
	l.mu.Lock()
	if l.refusing {
		l.mu.Unlock()
		return
	}
	l.sessions[s] = struct{}{}
	l.mu.Unlock()

	var requests sync.WaitGroup
	requests.Go(func() { l.forwardRequests(s) })
	l.forwardReplies(s)
	_ = client.Close()
	requests.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.sessions, s)
}

func (l *Link) forwardRequests(s *session) {
	// A half close lets the server finish what it was sent last.
	defer func() { _ = s.server.(*net.TCPConn).CloseWrite() }()
	const overlap = 256 // of earlier bytes, since a pattern may span two reads
	buf := make([]byte, overlap+32<<10)
	for kept := 0; ; {
		n, err := s.client.Read(buf[kept:])
		l.awaitThaw()
		if err != nil {
			return
		}
		seen := buf[:kept+n]
		if tr := l.takeTrap(seen, kept); tr != nil && !l.spring(tr, s) {
			return
		}
		if _, err := s.server.Write(seen[kept:]); err != nil {
			return
		}
		kept = copy(buf, seen[max(0, len(seen)-overlap):])
	}
}

func (l *Link) forwardReplies(s *session) {
	buf := make([]byte, 32<<10)
	for {
		n, err := s.server.Read(buf)
		l.awaitThaw()
		if err != nil {
			return
		}
		if tr := s.swallow.Load(); tr != nil {
			s.close()
			close(tr.sprung)
			return
		}
		if _, err := s.client.Write(buf[:n]); err != nil {
			return
		}
	}
}

// takeTrap removes and returns the first trap whose pattern ends in seen[old:].
func (l *Link) takeTrap(seen []byte, old int) *Trap {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, tr := range l.traps {
		if bytes.Contains(seen[max(0, old-len(tr.pattern)+1):], tr.pattern) {
			l.traps = slices.Delete(l.traps, i, i+1)
			return tr
		}
	}
	return nil
}

// spring carries out a trap and reports whether the bytes go on to the server.
func (l *Link) spring(tr *Trap, s *session) bool {
	switch tr.action {
	case SwallowReply:
		s.swallow.Store(tr)
		return true
	case Hold:
		close(tr.sprung)
		select {
		case <-tr.released:
			return true
		case <-l.ended.Done():
			return false
		}
	case CutLink:
		l.Cut()
	case CutConnection:
		s.close()
	}
	close(tr.sprung)
	return false
}

func (l *Link) awaitThaw() {
	l.mu.Lock()
	thawed := l.thawed
	l.mu.Unlock()
	if thawed != nil {
		select {
		case <-thawed:
		case <-l.ended.Done():
		}
	}
}

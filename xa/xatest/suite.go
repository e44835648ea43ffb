package xatest

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tmd-project/tmd/xa"
)

const (
	// patience bounds a call, and the wait for what must happen eventually.
	patience = 30 * time.Second
	// grace bounds a call whose context has ended.
	grace = 5 * time.Second
	// moment is how long a call runs before it is taken to be blocked. On a slow
	// machine that can hide a fault, but no check fails because of it.
	moment = 50 * time.Millisecond

	maxBranches = 4
	shownCalls  = 15
)

// suite is the state of one check.
type suite struct {
	*session
	t   *testing.T // for the harness, on the check's own goroutine
	ctx context.Context

	mu       sync.Mutex
	branches []*branch
	calls    []string
}

// violation is what a check saw. It unwinds the check as a panic, which unlike
// t.Fatal works on any goroutine.
type violation string

func failf(format string, args ...any) { panic(violation(fmt.Sprintf(format, args...))) }

func must(what string, err error) {
	if err != nil {
		failf("%s failed: %v", what, err)
	}
}

// catch returns the violation that stopped f, or "".
func catch(f func()) (seen violation) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case violation:
			seen = p
		default:
			panic(p)
		}
	}()
	f()
	return ""
}

// parallel runs f(0) to f(n-1) side by side.
func parallel(n int, f func(i int)) {
	results := make(chan violation)
	for i := range n {
		go func() { results <- catch(func() { f(i) }) }()
	}
	var first violation // later ones are likely to be waits for its locks
	for range n {
		first = cmp.Or(first, <-results)
	}
	if first != "" {
		panic(first)
	}
}

// eventually repeats f until it returns nil.
func eventually(f func() error) {
	start := time.Now()
	for pause := time.Millisecond; ; pause = min(2*pause, 5*moment) {
		err := f()
		if err == nil {
			return
		}
		if time.Since(start) > patience {
			failf("after trying for %s, %v", patience, err)
		}
		time.Sleep(pause)
	}
}

// limit says when a call's context ends. With nil, it lasts as long as the check.
type limit func(context.Context) (context.Context, context.CancelFunc)

func ended(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	cancel()
	return ctx, cancel
}

// cancelSoon sets no deadline, so an adapter cannot get by with socket timeouts.
func cancelSoon(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	time.AfterFunc(moment, cancel)
	return ctx, cancel
}

func expireIn(d time.Duration) limit {
	return func(ctx context.Context) (context.Context, context.CancelFunc) { return context.WithTimeout(ctx, d) }
}

// errCutShort marks the error of a call whose context had ended.
var errCutShort = errors.New("its context had ended")

// call makes one call to the adapter, and fails the check if it hangs.
func (s *suite) call(what string, lim limit, f func(context.Context) error) (err error) {
	ctx := s.ctx
	if lim != nil {
		var cancel context.CancelFunc
		ctx, cancel = lim(ctx)
		defer cancel()
	}
	done := make(chan error, 1)
	go func() { done <- f(ctx) }()
	select {
	case err = <-done:
	case <-time.After(patience):
		failf("%s did not return in %s", what, patience)
	case <-ctx.Done():
		select {
		case err = <-done:
		case <-time.After(grace):
			failf("%s was still running %s after its context ended", what, grace)
		}
	}
	// A socket's deadline can fire just before the context's.
	deadline, timed := ctx.Deadline()
	if err != nil && (ctx.Err() != nil || timed && !time.Now().Before(deadline)) {
		err = fmt.Errorf("%w (%w)", err, errCutShort)
	}
	if err != nil {
		what += ": " + err.Error()
	}
	s.note(what)
	return err
}

func (s *suite) note(call string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls = append(s.calls, call)
}

func (s *suite) lastCalls() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls[max(0, len(s.calls)-shownCalls):])
}

func (s *suite) begun() []*branch {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.branches)
}

// newName is as long as a part of an XID may be.
func newName() string { return strings.ToLower(rand.Text() + rand.Text() + rand.Text())[:64] }

func newXID() xa.XID { return xa.XID{Transaction: newName(), Branch: newName()} }

func (s *suite) open() {
	s.note("Harness.Open")
	if s.r = s.h.Open(s.owner); s.r == nil {
		failf("Harness.Open returned nil")
	}
}

func (s *suite) tryClose() error {
	r := s.r
	s.r = nil
	return s.call("Close", nil, func(context.Context) error { return r.Close() })
}

func (s *suite) close() { must("Close", s.tryClose()) }

func (s *suite) reopen() {
	s.close()
	s.open()
}

// nothingLeft ends every check.
func (s *suite) nothingLeft() {
	eventually(func() error {
		held := s.sweep()
		for _, b := range s.begun() {
			if _, ok := held[b.xid]; ok {
				return fmt.Errorf("%s has ended, and Recover still lists it", b)
			}
		}
		return nil
	})
}

// cleanUp frees what a failed check left, so that later checks stand on their own.
func (s *suite) cleanUp() {
	if s.r == nil {
		return
	}
	s = &suite{session: s.session, ctx: s.owner.Context(), branches: s.begun()}
	r := s.r
	catch(func() {
		_ = s.call("cleaning up", expireIn(grace), func(ctx context.Context) error {
			for _, b := range s.branches {
				if b.idle {
					_ = b.handle.Rollback(ctx)
				}
			}
			for _, b := range s.branches {
				_ = r.Rollback(ctx, b.xid, xa.Receipt{})
				_ = r.Forget(ctx, b.xid)
			}
			return nil
		})
	})
	catch(s.close)
}

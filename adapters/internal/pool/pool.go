// Package pool keeps a bounded number of connections to one server.
//
// Adapters work below database/sql, whose pool would retry a statement on
// another connection and cannot hand over a prepared transaction.
package pool

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// maxWait bounds the wait for a connection. It also ends the deadlock of
// transactions that each hold one resource's last connection and want another's.
const maxWait = 5 * time.Second

var errClosed = errors.New("the resource is closed")

// Pool is safe for concurrent use. Waiters are served in order.
type Pool[C io.Closer] struct {
	dial  func(context.Context) (C, error)
	slots chan struct{}
	waits atomic.Uint64

	mu     sync.Mutex
	idle   []C
	closed bool
}

// New returns an empty pool of at most size connections.
func New[C io.Closer](size int, dial func(context.Context) (C, error)) *Pool[C] {
	return &Pool[C]{dial: dial, slots: make(chan struct{}, size)}
}

// Get returns a connection on which first has succeeded. An idle one may have
// died unnoticed, so if first fails on one, it is tried on another: it must be
// safe to repeat. The caller passes the connection to Put or Drop.
func (p *Pool[C]) Get(ctx context.Context, first func(C) error) (C, error) {
	var none C
	if err := p.acquire(ctx); err != nil {
		return none, err
	}
	for {
		c, reused, err := p.take(ctx)
		if err == nil {
			if err = first(c); err == nil {
				return c, nil
			}
			_ = c.Close()
		}
		if !reused || ctx.Err() != nil {
			<-p.slots
			return none, err
		}
	}
}

// Spare returns the connection used last if it is idle and fit, without waiting or dialling.
func (p *Pool[C]) Spare(fit func(C) bool) (c C, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 && fit(p.idle[last]) {
		select {
		case p.slots <- struct{}{}:
			c, p.idle, ok = p.idle[last], p.idle[:last], true
		default:
		}
	}
	return c, ok
}

func (p *Pool[C]) acquire(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case p.slots <- struct{}{}:
		return nil
	default:
	}
	p.waits.Add(1)
	patience := time.NewTimer(maxWait)
	defer patience.Stop()
	select {
	case p.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-patience.C:
		err := xa.Errorf(xa.Limit, "all %d connections were in use for %s; see the resource's max_connections", cap(p.slots), maxWait)
		err.Retryable = true
		return err
	}
}

// take prefers the connection used last, whose caches are warm.
func (p *Pool[C]) take(ctx context.Context) (c C, reused bool, err error) {
	p.mu.Lock()
	closed := p.closed
	if last := len(p.idle) - 1; last >= 0 {
		c, p.idle, reused = p.idle[last], p.idle[:last], true
	}
	p.mu.Unlock()
	switch {
	case closed:
		err = errClosed
	case !reused:
		c, err = p.dial(ctx)
	}
	return c, reused, err
}

// Put returns a clean connection.
func (p *Pool[C]) Put(c C) {
	p.mu.Lock()
	closed := p.closed
	if !closed {
		p.idle = append(p.idle, c)
	}
	p.mu.Unlock()
	if closed {
		_ = c.Close()
	}
	<-p.slots
}

// Drop closes a connection and frees its place.
func (p *Pool[C]) Drop(c C) {
	_ = c.Close()
	<-p.slots
}

// Detach frees the place of a connection that the caller keeps.
func (p *Pool[C]) Detach() { <-p.slots }

// Adopt takes back a detached connection that is clean, or closes it if there is no room.
func (p *Pool[C]) Adopt(c C) {
	p.mu.Lock()
	room := !p.closed && len(p.idle)+len(p.slots) < cap(p.slots)
	if room {
		p.idle = append(p.idle, c)
	}
	p.mu.Unlock()
	if !room {
		_ = c.Close()
	}
}

// Close closes the idle connections now, and the others as they come back.
func (p *Pool[C]) Close() {
	p.mu.Lock()
	idle := p.idle
	p.idle, p.closed = nil, true
	p.mu.Unlock()
	for _, c := range idle {
		_ = c.Close()
	}
}

// Package roll calls the roll of a server's prepared branches once for all who
// ask at the same time.
package roll

import (
	"context"
	"sync"
	"time"
)

// timeout bounds a listing, which no single caller may cut short.
const timeout = 10 * time.Second

// Roll is safe for concurrent use.
type Roll[T any] struct {
	list func(context.Context) (T, error)

	mu      sync.Mutex
	next    *call[T] // has yet to begin
	running bool
}

type call[T any] struct {
	done   chan struct{}
	result T
	err    error
}

// New returns a Roll that runs one list at a time.
func New[T any](list func(context.Context) (T, error)) *Roll[T] { return &Roll[T]{list: list} }

// Call returns a listing that began after the call did: an earlier one could
// miss the caller's branch. Others share the result, so it must not be changed.
func (r *Roll[T]) Call(ctx context.Context) (T, error) {
	r.mu.Lock()
	if r.next == nil {
		r.next = &call[T]{done: make(chan struct{})}
	}
	c := r.next
	if !r.running {
		r.running = true
		go r.run(context.WithoutCancel(ctx))
	}
	r.mu.Unlock()
	select {
	case <-c.done:
		return c.result, c.err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}

func (r *Roll[T]) run(base context.Context) {
	for {
		r.mu.Lock()
		c := r.next
		r.next, r.running = nil, c != nil
		r.mu.Unlock()
		if c == nil {
			return
		}
		ctx, cancel := context.WithTimeout(base, timeout)
		c.result, c.err = r.list(ctx)
		cancel()
		close(c.done)
	}
}

package pagestore

import (
	"context"
	"errors"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/xa"
)

var errClosed = errors.New("the page store is closed")

// task is a call to the engine that waits for the disk and cannot be
// interrupted. It runs on when its caller gives up.
type task struct {
	done chan struct{}
	err  error
}

// start runs f as a task, unless the resource is closed.
func (r *resource) start(f func() error) (*task, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, errClosed
	}
	return r.spawn(f), nil
}

// spawn is start for a caller that holds the mutex and has seen the resource open.
func (r *resource) spawn(f func() error) *task {
	t := &task{done: make(chan struct{})}
	r.tasks.Go(func() {
		t.err = f()
		close(t.done)
	})
	return t
}

func (t *task) wait(ctx context.Context) error {
	select {
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *resource) checkOpen() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errClosed
	}
	return nil
}

// classify turns any error into an *xa.Error.
func classify(err error) error {
	if _, done := errors.AsType[*xa.Error](err); done || err == nil {
		return err
	}
	switch {
	case errors.Is(err, lock.ErrDeadlock):
		return xa.Errorf(xa.Deadlock, "%v, in which this transaction is the youngest", err)
	case errors.Is(err, lock.ErrClosed):
		return xa.Errorf(xa.Unavailable, "%v", store.ErrFailed)
	case errors.Is(err, context.DeadlineExceeded):
		return xa.Errorf(xa.Timeout, "%v", err)
	case errors.Is(err, context.Canceled), errors.Is(err, errClosed), errors.Is(err, store.ErrFailed):
		return xa.Errorf(xa.Unavailable, "%v", err)
	case errors.Is(err, store.ErrLimit):
		return xa.Errorf(xa.Limit, "%v", err)
	}
	return xa.Errorf(xa.OpFailed, "%v", err)
}

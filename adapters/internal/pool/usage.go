package pool

import "github.com/tmd-project/tmd/internal/observe"

// Usage says how the pool stands. A connection that is being made counts as in
// use, and a detached one does not count.
func (p *Pool[C]) Usage(name string) observe.Pool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return observe.Pool{Name: name, InUse: len(p.slots), Idle: len(p.idle), Limit: cap(p.slots), Waits: new(p.waits.Load())}
}

package redis

import (
	"slices"
	"sync"
	"time"
)

// waiters lets a branch try again as soon as this process frees a lock that it
// wants. Only Redis grants locks: one that another daemon frees is found by polling.
type waiters struct {
	mu    sync.Mutex
	byKey map[string][]*waiter // oldest first
}

type waiter struct {
	started time.Time
	entries []*entry
	turn    chan struct{}
}

func (ws *waiters) join(started time.Time, entries []*entry) *waiter {
	w := &waiter{started: started, entries: entries, turn: make(chan struct{}, 1)}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.byKey == nil {
		ws.byKey = map[string][]*waiter{}
	}
	for _, e := range entries {
		queue := ws.byKey[e.key]
		at, _ := slices.BinarySearchFunc(queue, started, func(w *waiter, t time.Time) int { return w.started.Compare(t) })
		ws.byKey[e.key] = slices.Insert(queue, at, w)
	}
	return w
}

// leave passes the turn on, except for keys that the waiter has locked to write.
func (ws *waiters) leave(w *waiter, locked bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, e := range w.entries {
		queue := slices.DeleteFunc(ws.byKey[e.key], func(other *waiter) bool { return other == w })
		if len(queue) == 0 {
			delete(ws.byKey, e.key)
			continue
		}
		if ws.byKey[e.key] = queue; !locked || len(e.writes) == 0 {
			queue[0].signal()
		}
	}
}

func (ws *waiters) wake(key string) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if queue := ws.byKey[key]; len(queue) > 0 {
		queue[0].signal()
	}
}

func (w *waiter) signal() {
	select {
	case w.turn <- struct{}{}:
	default:
	}
}

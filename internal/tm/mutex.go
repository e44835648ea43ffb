package tm

import "sync"

// spins is a few microseconds' worth, which is how long the lock is held.
const spins = 4000

// mutex spins before it sleeps. A sync.Mutex does not while other goroutines are
// runnable, so under load they all queue, and each turn costs a switch.
type mutex struct{ sync.Mutex }

func (m *mutex) Lock() {
	for range spins {
		if m.TryLock() {
			return
		}
	}
	m.Mutex.Lock()
}

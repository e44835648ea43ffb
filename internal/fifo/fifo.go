// Package fifo is a map that keeps only its newest keys. It has no lock.
package fifo

// Map holds a bounded number of entries, and drops the oldest to make room.
type Map[K comparable, V any] struct {
	values map[K]V
	order  []K // a ring once it is full
	oldest int
	limit  int
}

// New returns a map that holds at most limit entries, which must be positive.
func New[K comparable, V any](limit int) *Map[K, V] {
	return &Map[K, V]{values: map[K]V{}, limit: limit}
}

// Get returns the value of a key.
func (m *Map[K, V]) Get(key K) (V, bool) {
	value, ok := m.values[key]
	return value, ok
}

// Put sets the value of a key. A key that is there keeps its age.
func (m *Map[K, V]) Put(key K, value V) {
	if _, ok := m.values[key]; !ok {
		if len(m.order) < m.limit {
			m.order = append(m.order, key)
		} else {
			delete(m.values, m.order[m.oldest])
			m.order[m.oldest] = key
			m.oldest = (m.oldest + 1) % m.limit
		}
	}
	m.values[key] = value
}

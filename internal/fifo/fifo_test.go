package fifo

import "testing"

func TestKeepsTheNewestKeys(t *testing.T) {
	m := New[int, int](3)
	for key := range 8 {
		m.Put(key, 0)
		m.Put(key, key*10)
	}
	for key := range 8 {
		value, ok := m.Get(key)
		if ok != (key >= 5) || (ok && value != key*10) {
			t.Errorf("Get(%d) = %d, %v", key, value, ok)
		}
	}
}

package store

import (
	"sync/atomic"

	"github.com/tmd-project/tmd/internal/observe"
)

// poolCounts are read without the pool's mutex, which a slow disk may hold.
type poolCounts struct {
	frames       atomic.Int64
	hits, misses atomic.Uint64
}

// BufferPool says how the cache of pages stands.
func (db *DB) BufferPool() observe.BufferPool {
	c := &db.pool.counts
	return observe.BufferPool{
		Used: c.frames.Load() * pageSize, Limit: int64(db.pool.size) * pageSize, Hits: c.hits.Load(), Misses: c.misses.Load(),
	}
}

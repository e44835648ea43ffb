package pagestore

import "github.com/tmd-project/tmd/internal/observe"

// BufferPool serves the node's metrics.
func (r *resource) BufferPool() observe.BufferPool { return r.db.BufferPool() }

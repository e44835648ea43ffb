package redis

import (
	goredis "github.com/redis/go-redis/v9"

	"github.com/tmd-project/tmd/internal/observe"
)

// Pools serves the node's metrics.
func (r *resource) Pools() []observe.Pool {
	return []observe.Pool{usage("work", r.work), usage("phase_two", r.phaseTwo)}
}

func usage(name string, c *goredis.Client) observe.Pool {
	s := c.PoolStats()
	return observe.Pool{
		Name: name, InUse: int(s.TotalConns) - int(s.IdleConns), Idle: int(s.IdleConns), Limit: c.Options().PoolSize,
		// The driver's WaitCount has only the waits that got a connection.
		Waits: new(uint64(s.WaitCount) + uint64(s.Timeouts)),
	}
}

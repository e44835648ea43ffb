package observe

// Pool is how one of a resource's pools of connections stands.
type Pool struct {
	// Name is "work", "phase_two" or "control".
	Name               string
	InUse, Idle, Limit int
	// Waits counts the requests that found every connection in use. It is nil if
	// the pool keeps no such count.
	Waits *uint64
}

// BufferPool is how a page store's cache of pages stands.
type BufferPool struct {
	// Used and Limit are in bytes.
	Used, Limit int64
	// Hits and Misses count the pages that were asked for.
	Hits, Misses uint64
}

package mysql

import "github.com/tmd-project/tmd/internal/observe"

// Pools serves the node's metrics.
func (r *resource) Pools() []observe.Pool {
	return []observe.Pool{r.work.Usage("work"), r.phaseTwo.Usage("phase_two"), r.control.Usage("control")}
}

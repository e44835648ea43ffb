package pool

import (
	"cmp"
	"context"
	"io"

	"github.com/tmd-project/tmd/internal/observe"
)

const (
	defaultConnections  = 32
	phaseTwoConnections = 16
	controlConnections  = 2
)

// Set is an SQL resource's pools. They are apart so that neither phase two nor
// upkeep ever waits for operations.
type Set[C io.Closer] struct{ Work, PhaseTwo, Control *Pool[C] }

// NewSet takes the size of Work, or 0 for the default.
func NewSet[C io.Closer](size int, dial func(context.Context) (C, error)) Set[C] {
	size = cmp.Or(size, defaultConnections)
	return Set[C]{New(size, dial), New(min(size, phaseTwoConnections), dial), New(controlConnections, dial)}
}

// Close closes them all.
func (s Set[C]) Close() error {
	s.Work.Close()
	s.PhaseTwo.Close()
	s.Control.Close()
	return nil
}

// Pools serves the node's metrics.
func (s Set[C]) Pools() []observe.Pool {
	return []observe.Pool{s.Work.Usage("work"), s.PhaseTwo.Usage("phase_two"), s.Control.Usage("control")}
}

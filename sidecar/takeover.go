package sidecar

import (
	"context"

	"github.com/tmd-project/tmd/internal/journal/jetstream"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/internal/tm/natsbus"
)

// takeover pairs each adopted journal with a bus at its node's address.
type takeover struct {
	*jetstream.Journal
	bus natsbus.Config
}

// takeoverOf returns nil for a file journal.
func takeoverOf(j nodeJournal, bus natsbus.Config) tm.Takeover {
	replicated, ok := j.(*jetstream.Journal)
	if !ok {
		return nil
	}
	bus.StandIn = true
	return takeover{replicated, bus}
}

func (t takeover) Adopt(ctx context.Context) (tm.Estate, error) {
	for {
		j, err := t.Journal.Adopt(ctx)
		if err != nil {
			return tm.Estate{}, err
		}
		closeJournal := func() { _ = j.Close() } // its next holder reads what is durable
		bus, err := natsbus.Open(t.bus)
		if err == nil {
			return tm.Estate{Journal: j, Bus: bus, Lost: j.Failed(), Close: func() { bus.Close(); closeJournal() }}, nil
		}
		t.bus.Logger.Warn("cannot stand in for a lost node", "for", j.State().Node(), "error", err)
		closeJournal()
	}
}

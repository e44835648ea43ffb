package sidecar

import (
	"context"
	"os"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/journal/jetstream"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm"
)

// nodeJournal is a journal as its owner sees it.
type nodeJournal interface {
	tm.Journal
	// Failed is closed once Err is set.
	Failed() <-chan struct{}
	Stats() observe.JournalStats
	Close() error
}

// journalOptions are the terms of either kind of journal.
func (c *Config) journalOptions(log hclog.Logger) (jetstream.Options, error) {
	host, _ := os.Hostname() // without one, a new journal asks for a name
	bus, err := c.busConfig(log)
	return jetstream.Options{
		Options: journal.Options{
			Node: c.node, DefaultNode: host, Window: c.window, MaxOutcomes: c.maxOutcomes, MaxKeys: c.maxKeys, Logger: log,
		},
		Dir: c.journalDir(), URL: bus.URL, NATS: bus.Options, Lease: c.lease,
	}, err
}

// openJournal opens the configured kind of journal. If the node last ran with
// the other kind, its journal is moved first.
func openJournal(ctx context.Context, cfg *Config, log hclog.Logger) (nodeJournal, error) {
	opts, err := cfg.journalOptions(log)
	if err != nil {
		return nil, err
	}
	if cfg.journal == "nats" {
		return jetstream.Open(ctx, opts)
	}
	if err := jetstream.MoveToFiles(ctx, opts); err != nil {
		return nil, err
	}
	return journal.Open(opts.Dir, opts.Options)
}

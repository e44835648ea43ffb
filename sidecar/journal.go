package sidecar

import (
	"context"
	"os"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/journal"
	"github.com/tmd-project/tmd/tm"
)

// nodeJournal is a journal as its owner sees it.
type nodeJournal interface {
	tm.Journal
	// Failed is closed once Err is set.
	Failed() <-chan struct{}
	Close() error
}

func openJournal(_ context.Context, cfg *Config, log hclog.Logger) (nodeJournal, error) {
	host, _ := os.Hostname() // without one, a new journal asks for a name
	return journal.Open(cfg.journalDir(), journal.Options{
		Node: cfg.node, DefaultNode: host, Window: cfg.window, MaxOutcomes: cfg.maxOutcomes, MaxKeys: cfg.maxKeys, Logger: log,
	})
}

package sidecar

import (
	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/tm/natsbus"
)

// busConfig says how to reach NATS, for the bus and for a replicated journal.
func (c *Config) busConfig(log hclog.Logger) (natsbus.Config, error) {
	return natsbus.Config{URL: c.natsURL, Listen: c.natsListen, Logger: log}, nil
}

package main

import (
	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/sidecar"
	"github.com/tmd-project/tmd/xa"
)

func (c *cli) serveCommand(adapters []xa.Adapter) *cobra.Command {
	cmd := &cobra.Command{Use: "serve", Short: "Run the daemon", Args: cobra.NoArgs}
	load := c.configFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		return sidecar.Serve(cmd.Context(), cfg, adapters...)
	}
	return cmd
}

// configFlags gives a command the daemon's flags, and returns what loads them.
func (c *cli) configFlags(cmd *cobra.Command) func() (*sidecar.Config, error) {
	path := cmd.Flags().String("config", "", "configuration file")
	for _, s := range api.Settings {
		cmd.Flags().String(s.Flag(), "", s.Help+"; also "+s.Variable())
	}
	return func() (*sidecar.Config, error) {
		// The flags that every command takes stand for these two.
		flags := map[string]string{}
		if c.addr != "" {
			flags["listen"] = c.addr
		}
		if c.json {
			flags["log_format"] = "json"
		}
		for _, s := range api.Settings {
			if f := cmd.Flags().Lookup(s.Flag()); f.Changed {
				flags[s.Key] = f.Value.String()
			}
		}
		return sidecar.LoadConfig(*path, flags)
	}
}

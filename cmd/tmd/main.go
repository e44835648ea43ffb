// Command tmd is the transaction manager's daemon and its operator's commands.
package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/textfile"
	"github.com/tmd-project/tmd/sidecar"
)

func main() {
	c := &client{}
	root := &cobra.Command{Use: "tmd", Short: "Atomic commit across data stores and nodes", SilenceErrors: true, SilenceUsage: true}
	root.PersistentFlags().StringVar(&c.addr, "addr", "", "the daemon's host:port or unix:///path (TMD_ADDR; default "+api.DefaultAddr+")")
	root.PersistentFlags().StringVar(&c.token, "token", "", "bearer token (TMD_TOKEN)")
	root.PersistentFlags().BoolVar(&c.json, "json", false, "print JSON")
	// Whatever fails before a command runs is wrong usage.
	status := 2
	root.PersistentPreRun = func(*cobra.Command, []string) {
		status = 1
		c.addr = cmp.Or(c.addr, os.Getenv("TMD_ADDR"), api.DefaultAddr)
		c.token = cmp.Or(c.token, os.Getenv("TMD_TOKEN"))
	}
	root.AddCommand(
		serveCommand(),
		c.listCommand("list", "List open and unfinished transactions", "/v1/transactions"),
		c.listCommand("indoubt", "List what is prepared, still being finished, heuristic or a stranger", "/v1/indoubt"),
		&cobra.Command{Use: "run [FILE]", Short: "Run and commit a transaction from a JSON file or standard input", Args: cobra.MaximumNArgs(1), RunE: c.run},
		&cobra.Command{Use: "show ID", Short: "Show a transaction", Args: cobra.ExactArgs(1), RunE: c.show},
		&cobra.Command{Use: "abort ID", Short: "Abort a transaction", Args: cobra.ExactArgs(1), RunE: c.act},
		&cobra.Command{Use: "forget ID", Short: "Clear a heuristic report", Args: cobra.ExactArgs(1), RunE: c.act},
		&cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs, RunE: c.version},
	)
	if cmd, err := root.ExecuteC(); err != nil {
		fmt.Fprintln(os.Stderr, "tmd:", textfile.Escape(err.Error()))
		if status == 2 {
			fmt.Fprintf(os.Stderr, "See '%s --help'.\n", cmd.CommandPath())
		}
		os.Exit(status)
	}
}

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "serve", Short: "Run the daemon", Args: cobra.NoArgs}
	path := cmd.Flags().String("config", "", "configuration file")
	for _, s := range api.Settings {
		cmd.Flags().String(s.Flag(), "", s.Help+"; also "+s.Variable())
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		flags := map[string]string{}
		for _, s := range api.Settings {
			if f := cmd.Flags().Lookup(s.Flag()); f.Changed {
				flags[s.Key] = f.Value.String()
			}
		}
		cfg, err := sidecar.LoadConfig(*path, flags)
		if err != nil {
			return err
		}
		return sidecar.Serve(cmd.Context(), cfg, postgres.Adapter())
	}
	return cmd
}

func (c *client) version(*cobra.Command, []string) error {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(info.Main.Version, version)
	}
	if c.json {
		return json.NewEncoder(os.Stdout).Encode(map[string]string{"version": version})
	}
	_, err := fmt.Println("tmd", version)
	return err
}

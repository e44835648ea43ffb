package main

import (
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/cmd/tmd/internal/bench"
)

func (c *cli) benchCommand() *cobra.Command {
	var cfg bench.Config
	cmd := &cobra.Command{
		Use: "bench", Short: "Measure transfers through tmd against two-phase commit by hand", Args: cobra.NoArgs,
		Long: "Measure transfers through tmd against two-phase commit by hand.\n\n" +
			"It starts daemons of its own, and makes and removes tables and keys of its own.\nWith no servers it measures page stores and the manager alone.",
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&cfg.Postgres, "postgres", nil, "URL of a PostgreSQL database; give two, on different servers")
	flags.StringVar(&cfg.Redis, "redis", "", "URL of a Redis server")
	flags.StringVar(&cfg.NATS, "nats", "", "URL of NATS with JetStream, for a replicated journal; not one that your nodes use")
	flags.StringSliceVar(&cfg.Cases, "case", nil, "run only these: "+strings.Join(bench.Cases(), ", "))
	flags.IntVar(&cfg.Clients, "clients", 16, "concurrent clients")
	flags.DurationVar(&cfg.Duration, "duration", 10*time.Second, "how long each case is measured")
	flags.StringVar(&cfg.Dir, "dir", ".", "where the daemons' files go for the time, on the disk to measure")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := cfg.Check(); err != nil {
			return usageError{err}
		}
		if cfg.Binary, err = os.Executable(); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		p := newProgress()
		cfg.Progress = p.begin
		results, err := bench.Run(ctx, cfg)
		if p.end(); err != nil {
			return err
		}
		return c.print(map[string][]bench.Result{"results": results}, benchRows(results))
	}
	return cmd
}

func benchRows(results []bench.Result) [][]string {
	figure := func(f float64) string {
		if f == 0 {
			return "-"
		}
		return fmt.Sprintf("%.2f", f)
	}
	rows := [][]string{{"CASE", "CLIENTS", "PER SECOND", "P50 MS", "P99 MS", "SYNCS", "RATIO", "P99 RATIO", "OF"}}
	for _, r := range results {
		rows = append(rows, []string{
			r.Case, strconv.Itoa(r.Clients), fmt.Sprintf("%.0f", r.Rate), figure(r.P50), figure(r.P99), figure(r.Syncs), figure(r.Ratio), figure(r.P99Ratio), r.Of,
		})
	}
	return rows
}

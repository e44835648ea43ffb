package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/sidecar"
	"github.com/tmd-project/tmd/xa"
)

func (c *cli) doctorCommand(adapters []xa.Adapter) *cobra.Command {
	cmd := &cobra.Command{
		Use: "doctor", Short: "Check the configuration, the data directory, NATS and each server", Args: cobra.NoArgs,
		Long: "Check what tmd serve would need, and print the fix for each fault. Give it the daemon's\n" +
			"flags and variables, and run it as the daemon's user. The daemon may be running.",
	}
	load := c.configFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			return c.printFindings([]sidecar.Finding{{Check: "config", Status: "fault", Detail: err.Error(), Fix: "correct that; nothing else is checked until then"}})
		}
		// An interrupt lets the trial branches be rolled back, and a second one kills.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
		defer stop()
		context.AfterFunc(ctx, stop)
		findings := sidecar.Doctor(ctx, cfg, adapters...)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return c.printFindings(findings)
	}
	return cmd
}

// printFindings fails if any is a fault.
func (c *cli) printFindings(findings []sidecar.Finding) error {
	var rows [][]string
	faults := 0
	for _, f := range findings {
		rows = append(rows, []string{f.Status, f.Check, f.Detail})
		if f.Fix != "" {
			rows = append(rows, []string{"", "", "fix: " + f.Fix})
		}
		if f.Status == "fault" {
			faults++
		}
	}
	err := c.print(struct {
		OK       bool              `json:"ok"`
		Findings []sidecar.Finding `json:"findings"`
	}{faults == 0, findings}, rows)
	if err == nil && faults > 0 {
		return fmt.Errorf("found %s", english.Plural(faults, "fault", ""))
	}
	return err
}

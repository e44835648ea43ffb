package main

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/textfile"
	"github.com/tmd-project/tmd/internal/wal"
	"github.com/tmd-project/tmd/xa"
)

// journalSummary is what journal verify prints.
type journalSummary struct {
	Dir       string `json:"dir"`
	Node      string `json:"node"`
	Journal   string `json:"journal"`
	Count     int    `json:"count"`
	TornBytes int64  `json:"torn_bytes"`
	// These name transactions.
	Unfinished []string `json:"unfinished"`
	Heuristic  []string `json:"heuristic"`
	Resolved   []string `json:"resolved"`
}

type dumpedRecord struct {
	At           time.Time       `json:"at"`
	Kind         string          `json:"kind"`
	ID           string          `json:"id"`
	Outcome      string          `json:"outcome,omitempty"`
	Label        string          `json:"label,omitempty"`
	Reason       string          `json:"reason,omitempty"`
	KeyDigest    string          `json:"key_digest,omitempty"`
	Branches     []dumpedBranch  `json:"branches,omitempty"`
	Subordinates []string        `json:"subordinates,omitempty"`
	Damage       []record.Damage `json:"damage,omitempty"`
	Snapshot     bool            `json:"snapshot,omitempty"`
}

type dumpedBranch struct {
	Resource string `json:"resource"`
	XID      string `json:"xid"`
}

func (c *cli) journalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "journal", Short: "Read a stopped node's journal, and change nothing", Args: cobra.ArbitraryArgs,
		RunE: func(*cobra.Command, []string) error { return usageError{errors.New("name a command: dump or verify")} },
	}
	dataDir := cmd.PersistentFlags().String("data-dir", "", "the node's data directory (default tmd-data); also TMD_DATA_DIR")
	add := func(use, short string, show func(journalSummary, *record.Contents) error) {
		cmd.AddCommand(&cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
			if *dataDir == "" && cmd.Flags().Changed("data-dir") {
				return usageError{errors.New("--data-dir cannot be empty")}
			}
			dir := journalIn(cmp.Or(*dataDir, os.Getenv("TMD_DATA_DIR"), "tmd-data"))
			contents, err := journal.Inspect(dir)
			if _, damaged := errors.AsType[*wal.CorruptError](err); damaged {
				return fmt.Errorf("%w; the node will refuse it too. Keep the directory as it is, since it may hold decisions that prepared branches wait for", err)
			} else if err != nil {
				return err
			}
			return show(summarize(dir, contents), contents)
		}})
	}
	add("dump", "Print every record", c.dumpJournal)
	add("verify", "Check every record, and say what is unfinished", c.verifyJournal)
	return cmd
}

// journalIn also takes the journal's own directory, such as a copy of that alone.
func journalIn(dataDir string) string {
	if _, err := os.Stat(filepath.Join(dataDir, "snapshot")); err == nil {
		return dataDir
	}
	return filepath.Join(dataDir, "journal")
}

func summarize(dir string, c *record.Contents) journalSummary {
	ids := func(records []record.Record) []string {
		all := []string{}
		for _, r := range records {
			all = append(all, r.Txn)
		}
		return all
	}
	return journalSummary{
		Dir: dir, Node: c.State.Node(), Journal: c.State.Origin().Journal, Count: len(c.Records), TornBytes: c.TornBytes,
		Unfinished: ids(c.State.Unfinished()), Heuristic: ids(c.State.Reports()), Resolved: ids(c.State.Resolutions()),
	}
}

func (s journalSummary) tornTail() string {
	return fmt.Sprintf("it ends in a torn tail of %s, which was never synced: that is no damage, and the next start drops it", count(s.TornBytes, "byte"))
}

func (c *cli) verifyJournal(s journalSummary, contents *record.Contents) error {
	rows := [][]string{{fmt.Sprintf("%s is sound: node %s, journal %s, %s, %d unfinished, %d heuristic, %d resolved",
		s.Dir, s.Node, s.Journal, count(int64(s.Count), "record"), len(s.Unfinished), len(s.Heuristic), len(s.Resolved))}}
	if s.TornBytes > 0 {
		rows = append(rows, []string{s.tornTail()})
	}
	for _, records := range [][]record.Record{contents.State.Unfinished(), contents.State.Reports(), contents.State.Resolutions()} {
		for _, r := range records {
			rows = append(rows, dumpOf(r).row())
		}
	}
	return c.print(s, rows)
}

func (c *cli) dumpJournal(s journalSummary, contents *record.Contents) error {
	records := make([]dumpedRecord, len(contents.Records))
	rows := [][]string{{"TIME", "RECORD", "ID", "OUTCOME", "DETAILS"}}
	for i, r := range contents.Records {
		records[i] = dumpOf(r)
		if records[i].Snapshot = i < contents.InSnapshot; !c.json {
			rows = append(rows, records[i].row())
		}
	}
	err := c.print(struct {
		journalSummary
		Records []dumpedRecord `json:"records"`
	}{s, records}, rows)
	if s.TornBytes > 0 {
		fmt.Fprintln(os.Stderr, textfile.Escape("tmd: journal "+s.Dir+": "+s.tornTail()))
	}
	return err
}

func dumpOf(r record.Record) dumpedRecord {
	d := dumpedRecord{At: r.Time.UTC(), Kind: r.Kind.String(), ID: r.Txn, Label: r.Label, Damage: r.Damage}
	// An end or a report that is not marked as committed may be of an unknown outcome, so it proves no abort.
	if r.Kind == record.Commit || r.Committed {
		d.Outcome = committed
	}
	if r.Kind == record.Resolve {
		d.Outcome, d.Label, d.Reason = cmp.Or(d.Outcome, aborted), "", r.Label
	}
	if r.Key != (record.Digest{}) {
		d.KeyDigest = hex.EncodeToString(r.Key[:])
	}
	for _, b := range r.Branches {
		d.Branches = append(d.Branches, dumpedBranch{b.Resource, xa.XID{Transaction: r.Txn, Branch: b.Qualifier}.String()})
	}
	for _, s := range r.Subordinates {
		d.Subordinates = append(d.Subordinates, s.Name)
	}
	return d
}

func (d dumpedRecord) row() []string {
	var details []string
	if d.Label != "" {
		details = append(details, "label "+strconv.Quote(d.Label))
	}
	if d.Reason != "" {
		details = append(details, "reason "+strconv.Quote(d.Reason))
	}
	for _, b := range d.Branches {
		details = append(details, "branch "+b.Resource)
	}
	for _, name := range d.Subordinates {
		details = append(details, "node "+name)
	}
	for _, damage := range d.Damage {
		details = append(details, damage.Resource+" ended "+damage.Ended+": "+damage.Detail)
	}
	return []string{clock(d.At), d.Kind, d.ID, cmp.Or(d.Outcome, "-"), strings.Join(details, "; ")}
}

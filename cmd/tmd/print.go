package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/textfile"
)

// print writes value as JSON, or else rows as a table.
func (c *cli) print(value any, rows [][]string) error {
	if c.json {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetEscapeHTML(false)
		return encoder.Encode(value)
	}
	return writeTable(os.Stdout, rows)
}

// writeTable escapes every cell. A row of one cell or none starts the columns anew.
func writeTable(out io.Writer, rows [][]string) error {
	buffered := bufio.NewWriter(out)
	table := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = textfile.Escape(row[i])
		}
		if _, err := fmt.Fprintln(table, strings.TrimRight(strings.Join(row, "\t"), "\t")); err != nil {
			return err
		}
	}
	return cmp.Or(table.Flush(), buffered.Flush())
}

func join(items []string) string { return strings.Join(items, ", ") }

// filled drops the rows that have a name and no value.
func filled(rows [][]string) [][]string {
	return slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" })
}

func replyRows(r api.Reply) [][]string {
	rows := [][]string{{r.Outcome, r.ID}, {"pending", join(r.Pending)}, {"heuristic", join(r.Heuristic)}}
	if r.Replayed {
		rows = append(rows, []string{"replayed", "nothing was run again"})
	}
	for i, result := range r.Results {
		rows = append(rows, []string{fmt.Sprint("op ", i), string(result)})
	}
	return filled(rows)
}

// dashed makes a row with no empty cell.
func dashed(cells ...string) []string {
	for i := range cells {
		cells[i] = cmp.Or(cells[i], "-")
	}
	return cells
}

// paragraph sets rows off from those before, if there are any.
func paragraph(rows [][]string) [][]string {
	if len(rows) == 0 {
		return nil
	}
	return append([][]string{nil}, rows...)
}

func clock(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

func nodeOf(s api.Status) string {
	if s.StandIn != "" {
		return s.Node + " (at " + s.StandIn + ")"
	}
	return s.Node
}

func branchList(s api.Status) string {
	var branches []string
	for _, b := range s.Branches {
		branches = append(branches, b.Resource+":"+b.State)
	}
	return join(branches)
}

func statusRows(s api.Status) [][]string {
	rows := [][]string{
		{"id", s.ID}, {"outcome", s.Outcome}, {"state", s.State}, {"node", nodeOf(s)}, {"role", s.Role}, {"label", s.Label}, {"age", s.Age},
		{"waiting for", join(s.WaitingFor)}, {"heuristic", join(s.Heuristic)}, {"cause", s.Cause},
	}
	if r := s.Resolution; r != nil {
		rows = append(rows, []string{"resolution", r.Outcome + " by an operator at " + clock(r.At)}, []string{"reason", r.Reason})
	}
	for _, b := range s.Branches {
		rows = append(rows, []string{"branch", b.Resource, b.State, b.XID, b.Detail})
	}
	return filled(rows)
}

func timelineRows(events []observe.Event) [][]string {
	if len(events) == 0 {
		return nil
	}
	rows := [][]string{nil, {"TIME", "AFTER", "PART", "STATE"}}
	for _, e := range events {
		after := e.At.Sub(events[0].At).Round(100 * time.Microsecond)
		rows = append(rows, []string{clock(e.At), after.String(), cmp.Or(e.Branch, "(transaction)"), e.State})
	}
	return rows
}

// listRows has a column of nodes if the rows may be of several.
func listRows(all []api.Status, allNodes bool) [][]string {
	rows := [][]string{{"ID", "NODE", "STATE", "OUTCOME", "AGE", "LABEL", "BRANCHES", "WAITING FOR"}}
	for _, s := range all {
		allNodes = allNodes || s.StandIn != ""
		rows = append(rows, dashed(s.ID, nodeOf(s), s.State, s.Outcome, s.Age, s.Label, branchList(s), join(s.WaitingFor)))
	}
	if !allNodes {
		for i, row := range rows {
			rows[i] = slices.Delete(row, 1, 2)
		}
	}
	return rows
}

func unansweredRows(nodes []string) [][]string {
	if len(nodes) == 0 {
		return nil
	}
	return [][]string{nil, {"This may not be all. No answer came from: " + join(nodes)}}
}

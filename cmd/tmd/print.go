package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/textfile"
)

// print writes value as JSON, or else rows as a table.
func (c *cli) print(value any, rows [][]string) error {
	if c.json {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetEscapeHTML(false)
		return encoder.Encode(value)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = textfile.Escape(row[i])
		}
		if _, err := fmt.Fprintln(table, strings.TrimRight(strings.Join(row, "\t"), "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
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

func statusRows(s api.Status) [][]string {
	rows := [][]string{
		{"id", s.ID}, {"outcome", s.Outcome}, {"state", s.State}, {"role", s.Role}, {"label", s.Label}, {"age", s.Age},
		{"waiting for", join(s.WaitingFor)}, {"heuristic", join(s.Heuristic)}, {"cause", s.Cause},
	}
	for _, b := range s.Branches {
		rows = append(rows, []string{"branch", b.Resource, b.State, b.XID, b.Detail})
	}
	return filled(rows)
}

func listRows(all []api.Status) [][]string {
	rows := [][]string{{"ID", "STATE", "OUTCOME", "AGE", "LABEL", "BRANCHES", "WAITING FOR"}}
	for _, s := range all {
		var branches []string
		for _, b := range s.Branches {
			branches = append(branches, b.Resource+":"+b.State)
		}
		row := []string{s.ID, s.State, s.Outcome, s.Age, s.Label, join(branches), join(s.WaitingFor)}
		for i := range row {
			if row[i] == "" {
				row[i] = "-"
			}
		}
		rows = append(rows, row)
	}
	return rows
}

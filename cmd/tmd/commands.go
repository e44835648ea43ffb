package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/textfile"
)

func (c *client) run(_ *cobra.Command, args []string) (err error) {
	var data []byte
	if len(args) == 0 || args[0] == "-" {
		data, err = io.ReadAll(os.Stdin)
	} else {
		data, err = os.ReadFile(args[0])
	}
	if err == nil {
		data, err = textfile.Decode(data)
	}
	if err != nil {
		return err
	}
	body := map[string]json.RawMessage{}
	if err := json.Unmarshal(data, &body); err != nil {
		return fmt.Errorf("the input must be one JSON object: %w", err)
	}
	if body == nil || string(body["commit"]) == "false" {
		return errors.New(`the input must be one JSON object, without "commit": false`)
	}
	body["commit"] = json.RawMessage("true")
	if data, err = json.Marshal(body); err != nil {
		return err
	}
	var reply api.Reply
	if err = c.call(http.MethodPost, "/v1/transactions", data, &reply); errors.Is(err, errLost) {
		err = fmt.Errorf("outcome unknown: it may have committed, so repeat it only if it has an idempotency_key: %w", err)
		return errors.Join(err, c.print(api.Reply{Outcome: "unknown", Error: &api.Error{Code: "outcome_unknown", Message: err.Error()}}, nil))
	} else if err != nil {
		return err
	}
	rows := [][]string{{reply.Outcome, reply.ID}, {"pending", join(reply.Pending)}, {"heuristic", join(reply.Heuristic)}}
	if reply.Replayed {
		rows = append(rows, []string{"replayed", "nothing was run again"})
	}
	for i, result := range reply.Results {
		rows = append(rows, []string{fmt.Sprint("op ", i), string(result)})
	}
	return c.print(reply, rows)
}

// act posts to the route that has the command's name.
func (c *client) act(cmd *cobra.Command, args []string) error {
	var reply api.Reply
	if err := c.call(http.MethodPost, "/v1/transactions/"+url.PathEscape(args[0])+"/"+cmd.Name(), nil, &reply); err != nil {
		return err
	}
	return c.print(reply, [][]string{{reply.Outcome, reply.ID}, {"heuristic", join(reply.Heuristic)}})
}

func (c *client) show(_ *cobra.Command, args []string) error {
	var s api.Status
	if err := c.call(http.MethodGet, "/v1/transactions/"+url.PathEscape(args[0]), nil, &s); err != nil {
		return err
	}
	rows := [][]string{
		{"id", s.ID}, {"outcome", s.Outcome}, {"state", s.State}, {"role", s.Role}, {"label", s.Label}, {"age", s.Age},
		{"waiting for", join(s.WaitingFor)}, {"heuristic", join(s.Heuristic)}, {"cause", s.Cause},
	}
	for _, b := range s.Branches {
		rows = append(rows, []string{"branch", b.Resource, b.State, b.XID, b.Detail})
	}
	return c.print(s, rows)
}

func (c *client) listCommand(name, short, path string) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs}
	olderThan := cmd.Flags().Duration("older-than", 0, "only what was started at least this long ago")
	cmd.RunE = func(*cobra.Command, []string) error {
		all, query := api.Page{Transactions: []api.Status{}}, url.Values{}
		if *olderThan != 0 {
			query.Set("older_than", olderThan.String())
		}
		for more := true; more; {
			var page api.Page
			if err := c.call(http.MethodGet, path+"?"+query.Encode(), nil, &page); err != nil {
				return err
			}
			all.Transactions, more = append(all.Transactions, page.Transactions...), page.Next != ""
			query.Set("after", page.Next)
		}
		rows := [][]string{{"ID", "STATE", "OUTCOME", "AGE", "LABEL", "BRANCHES", "WAITING FOR"}}
		for _, s := range all.Transactions {
			var branches []string
			for _, b := range s.Branches {
				branches = append(branches, b.Resource+":"+b.State)
			}
			rows = append(rows, []string{s.ID, s.State, s.Outcome, s.Age, s.Label, join(branches), join(s.WaitingFor)})
		}
		return c.print(all, rows)
	}
	return cmd
}

func join(items []string) string { return strings.Join(items, ", ") }

// print writes value as JSON, or else the rows whose second cell is not empty.
func (c *client) print(value any, rows [][]string) error {
	if c.json {
		return json.NewEncoder(os.Stdout).Encode(value)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = textfile.Escape(row[i])
		}
		if row[1] != "" {
			if _, err := fmt.Fprintln(table, strings.Join(row, "\t")); err != nil {
				return err
			}
		}
	}
	return table.Flush()
}

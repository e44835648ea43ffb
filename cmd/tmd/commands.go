package main

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"runtime/debug"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/tm"
)

func transactionPath(id string) string { return "/v1/transactions/" + url.PathEscape(id) }

func (c *cli) abort(_ *cobra.Command, args []string) error {
	var reply api.Reply
	if err := c.call(http.MethodPost, transactionPath(args[0])+"/abort", nil, &reply); err != nil {
		return err
	}
	return c.print(reply, replyRows(reply))
}

func (c *cli) show(_ *cobra.Command, args []string) error {
	var s api.Status
	if err := c.call(http.MethodGet, transactionPath(args[0]), nil, &s); err != nil {
		return err
	}
	var a advice
	if s.Role != "" || len(s.Branches) > 0 || s.State == "stranger" {
		a = advise([]api.Status{s}, c.roll())
	} else if s.State != "done" || s.Outcome == string(tm.Unknown) {
		a.why = "node " + s.Node + " has no part in it now; tmd list --all-nodes shows the nodes that do"
	}
	return c.print(s, slices.Concat(statusRows(s), timelineRows(s.Timeline), paragraph(a.rows())))
}

func (c *cli) forget(_ *cobra.Command, args []string) error {
	c.preferAdminToken()
	var s api.Status
	if err := c.call(http.MethodPost, transactionPath(args[0])+"/forget", nil, &s); err != nil {
		return err
	}
	return c.print(s, [][]string{{"forgotten", s.ID}, {"outcome", s.Outcome}, {"state", s.State}})
}

func (c *cli) listCommand(name, short, path string) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs}
	olderThan := cmd.Flags().Duration("older-than", 0, "only what was started at least this long ago")
	allNodes := cmd.Flags().Bool("all-nodes", false, "ask every node, and name those that do not answer")
	cmd.RunE = func(*cobra.Command, []string) error {
		all, query := api.Page{Transactions: []api.Status{}}, url.Values{}
		if *olderThan < 0 {
			return usageError{errors.New("--older-than cannot be negative")}
		} else if *olderThan > 0 {
			query.Set("older_than", olderThan.String())
		}
		if *allNodes {
			query.Set("all_nodes", "true")
		}
		for more := true; more; {
			var page api.Page
			if err := c.call(http.MethodGet, path+"?"+query.Encode(), nil, &page); err != nil {
				return err
			}
			all.Transactions, more = append(all.Transactions, page.Transactions...), page.Next != ""
			all.Unanswered = append(all.Unanswered, page.Unanswered...)
			query.Set("after", page.Next)
		}
		slices.Sort(all.Unanswered)
		all.Unanswered = slices.Compact(all.Unanswered)
		rows := listRows(all.Transactions, *allNodes)
		if name == "indoubt" && len(all.Transactions) > 0 {
			rows = append(rows, nil, []string{"On the node that lists it, tmd show ID says why it waits and what is safe to do."})
		}
		return c.print(all, append(rows, unansweredRows(all.Unanswered)...))
	}
	return cmd
}

// release is set by the linker, in `make dist`.
var release string

func (c *cli) version(*cobra.Command, []string) error {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(release, info.Main.Version, version)
	}
	return c.print(map[string]string{"version": version}, [][]string{{"tmd " + version}})
}

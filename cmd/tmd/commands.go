package main

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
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
	return c.status(http.MethodGet, transactionPath(args[0]))
}

func (c *cli) forget(_ *cobra.Command, args []string) error {
	c.preferAdminToken()
	return c.status(http.MethodPost, transactionPath(args[0])+"/forget")
}

// status makes a call that gives a status, and prints that.
func (c *cli) status(method, path string) error {
	var s api.Status
	if err := c.call(method, path, nil, &s); err != nil {
		return err
	}
	return c.print(s, statusRows(s))
}

func (c *cli) listCommand(name, short, path string) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs}
	olderThan := cmd.Flags().Duration("older-than", 0, "only what was started at least this long ago")
	cmd.RunE = func(*cobra.Command, []string) error {
		all, query := api.Page{Transactions: []api.Status{}}, url.Values{}
		if *olderThan < 0 {
			return usageError{errors.New("--older-than cannot be negative")}
		} else if *olderThan > 0 {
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
		return c.print(all, listRows(all.Transactions))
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

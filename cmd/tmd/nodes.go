package main

import (
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/observe"
)

func (c *cli) nodes(*cobra.Command, []string) error {
	var all api.Nodes
	if err := c.call(http.MethodGet, "/v1/nodes", nil, &all); err != nil {
		return err
	}
	return c.print(all, nodeRows(all.Nodes, time.Now()))
}

// roll asks at most once, and not at all for JSON, which has no advice.
func (c *cli) roll() roll {
	return sync.OnceValue(func() []observe.Node {
		var all api.Nodes
		if !c.json {
			_ = c.call(http.MethodGet, "/v1/nodes", nil, &all) // the advice then names no node
		}
		return all.Nodes
	})
}

func nodeRows(nodes []observe.Node, now time.Time) [][]string {
	since := func(t time.Time) string { return max(0, now.Sub(t)).Round(time.Second).String() }
	rows := [][]string{{"NODE", "STATUS", "JOURNAL", "OPEN", "IN DOUBT", "HEURISTIC", "STRANGERS", "RESOURCES"}}
	var notes [][]string
	for _, n := range nodes {
		if !n.Answered {
			status := "no answer"
			if !n.LastSeen.IsZero() {
				status += ", last heard " + since(n.LastSeen) + " ago"
			}
			rows = append(rows, dashed(n.Name, status, "", "", "", "", "", ""))
			continue
		}
		status, inDoubt := "up "+since(n.Started), strconv.Itoa(n.InDoubt)
		if n.Self {
			status += " (this node)"
		}
		if n.InDoubt > 0 {
			inDoubt += " (oldest " + since(n.OldestInDoubt) + ")"
		}
		var resources []string
		for _, r := range n.Resources {
			if !r.Healthy {
				notes = append(notes, []string{fmt.Sprintf("%s/%s is down: %s", n.Name, r.Name, r.Error)})
				r.Name += ":down"
			}
			resources = append(resources, r.Name)
		}
		if len(n.StandsInFor) > 0 {
			notes = append(notes, []string{n.Name + " stands in for " + join(n.StandsInFor)})
		}
		rows = append(rows, dashed(n.Name, status, n.Journal, strconv.Itoa(n.Open), inDoubt, strconv.Itoa(n.Heuristic), strconv.Itoa(n.Strangers), join(resources)))
	}
	return append(rows, paragraph(notes)...)
}

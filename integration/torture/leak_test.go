package torture

import (
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
)

// slack allows for a scan under way, and for a log file that is being replaced.
const slack = 4

// usage is what an idle daemon holds, apart from its pools, which fill on demand
// and are bounded.
type usage struct{ goroutines, files int }

func (m metrics) usage() usage {
	return usage{
		// The MySQL driver has a goroutine for each connection.
		goroutines: m.sum("go_goroutines") - m.sum("tmd_pool_connections", `"mysql"`),
		files:      m.sum("process_open_fds") - m.sum("tmd_pool_connections"),
	}
}

// usage also leaves out log segments. Each start begins one, and they stay open
// until the next checkpoint or compaction.
func (n *node) usage(m metrics) usage {
	u := m.usage()
	for _, pattern := range []string{"journal/*.wal", "resources/*/*.wal"} {
		segments, _ := filepath.Glob(filepath.Join(n.dir, pattern)) // the pattern is sound
		u.files -= len(segments)
	}
	return u
}

func (u usage) within(base usage) error {
	return unless(u.goroutines <= base.goroutines+slack && u.files <= base.files+slack, "it has %+v, and began with %+v", u, base)
}

// baseline is the most that any daemon holds before the load.
func (w *world) baseline() (base usage, err error) {
	for _, n := range w.nodes {
		m, err := n.metrics()
		if err != nil {
			return base, err
		}
		if m.sum("go_goroutines") == 0 || m.sum("process_open_fds") == 0 || m.sum("tmd_resource_up") <= len(w.databases) {
			return base, fmt.Errorf("node %s lacks a metric, or has not reached a resource", n.name)
		}
		u := n.usage(m)
		base = usage{max(base.goroutines, u.goroutines), max(base.files, u.files)}
	}
	return base, nil
}

// lean says what has grown since the baseline, in the daemons or at the servers.
func (w *world) lean(base usage) error {
	pooled := map[string]int{}
	for _, n := range w.nodes {
		n.client.Close()
		m, err := n.metrics()
		if err != nil {
			return err
		}
		busy := m.sum("tmd_pool_connections") - m.sum("tmd_pool_connections", `"idle"`)
		if err := errors.Join(n.usage(m).within(base), unless(busy == 0, "%d connections are in use", busy)); err != nil {
			return fmt.Errorf("node %s: %w", n.name, err)
		}
		for _, d := range w.databases {
			pooled[d.name] += m.sum("tmd_pool_connections", `"`+d.name+`"`)
		}
	}
	for _, d := range w.databases {
		sessions, err := d.sessions(w.t.Context())
		if err := errors.Join(err, unless(sessions <= pooled[d.name], "it has %d connections, and the pools have %d", sessions, pooled[d.name])); err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
	}
	// A node has one for its messages, and one for a replicated journal.
	want, got := len(w.nodes), 0
	if w.journal == "nats" {
		want *= 2
	}
	for _, url := range w.nats.Monitors {
		var varz struct{ Connections int }
		body, err := get(url + "/varz")
		if err := errors.Join(err, json.Unmarshal(body, &varz)); err != nil {
			return err
		}
		got += varz.Connections
	}
	return unless(got == want, "NATS has %d connections; want %d", got, want)
}

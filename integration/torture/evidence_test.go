package torture

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// shown is the first three violations of each rule. They are printed, and looked up at the nodes.
func (w *world) shown() (some []violation) {
	seen := map[string]int{}
	for _, v := range w.found() {
		if seen[v.rule]++; seen[v.rule] <= 3 {
			some = append(some, v)
		}
	}
	return some
}

// saveEvidence writes what it takes to debug a failed run, while the servers still exist.
func (w *world) saveEvidence() {
	save := func(name, text string) {
		if err := os.WriteFile(filepath.Join(w.dir, name), []byte(text), 0o600); err != nil {
			w.t.Error(err)
		}
	}
	var transfers, statuses bytes.Buffer
	for _, tr := range w.transfers {
		fmt.Fprintln(&transfers, tr)
	}
	save("transfers.log", transfers.String())

	paths := []string{"/v1/indoubt", "/v1/transactions", "/v1/nodes", "/v1/locks", "/metrics"}
	for _, v := range w.shown() {
		for i := 0; v.transfer != nil && i < len(v.transfer.attempts); i++ {
			if id := v.transfer.attempts[i].id; id != "" {
				paths = append(paths, "/v1/transactions/"+id)
			}
		}
	}
	for _, n := range w.nodes {
		for _, path := range paths {
			body, err := n.get(path)
			if fmt.Fprintf(&statuses, "== node %s: %s\n%s\n", n.name, path, body); err != nil {
				fmt.Fprintln(&statuses, err)
				break
			}
		}
	}
	save("statuses.log", statuses.String())

	for _, d := range w.databases {
		save(d.name+".log", d.server.Log())
	}
	for i := 0; w.nats != nil && i < len(w.nats.Servers); i++ {
		streams, _ := get(w.nats.Monitors[i] + "/jsz?streams=true&raft=true") // The server may be down.
		save(fmt.Sprintf("nats-s%d.log", i), w.nats.Servers[i].Log()+string(streams))
	}
	w.t.Logf("the evidence is in %s", w.dir)
	for _, n := range w.nodes {
		// A Go program answers SIGQUIT with all its goroutines' stacks.
		n.daemon.Signal(w.t, syscall.SIGQUIT)
		for deadline := time.Now().Add(10 * time.Second); n.daemon.Running() && time.Now().Before(deadline); {
			time.Sleep(50 * time.Millisecond)
		}
		save("node-"+n.name+".log", n.daemon.Log())
	}
}

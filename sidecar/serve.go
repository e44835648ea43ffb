// Package sidecar assembles a node from its configuration and serves its HTTP
// API. A program with adapters of its own calls LoadConfig, then Serve.
//
// The package keeps no state about transactions: each request becomes a call on
// the manager. A request with operations that cannot be read still reaches the
// manager, which aborts the transaction, so that it cannot commit without them.
package sidecar

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/internal/tm/natsbus"
	"github.com/tmd-project/tmd/xa"
)

const (
	// grace is how long decided work may take to finish at shutdown.
	grace = 10 * time.Second
	// replyGrace is how long replies may take to leave after that.
	replyGrace = 2 * time.Second
	// spanGrace is how long the last spans may take.
	spanGrace = 500 * time.Millisecond
	// heapFloor is allocated and never touched. It takes no memory, and keeps the
	// garbage collector from running many times a second over a small heap.
	heapFloor = 12 << 20
)

// Serve runs a node, logging to standard error, until ctx ends or SIGTERM or
// SIGINT arrives; then it shuts down and returns nil. It returns an error if the
// node cannot start or its journal fails. If no resources are configured and the
// page store is among the adapters, the node has one, named "store".
func Serve(ctx context.Context, cfg *Config, adapters ...xa.Adapter) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills
	defer runtime.KeepAlive(make([]byte, heapFloor))
	n := node{cfg: cfg, log: cfg.logger(os.Stderr), openJournal: openJournal, grace: grace, stall: transferWait, spanGrace: spanGrace}
	return n.run(ctx, adapters)
}

// node is one run of a daemon.
type node struct {
	cfg          *Config
	log          hclog.Logger
	openJournal  func(context.Context, *Config, hclog.Logger) (nodeJournal, error)
	grace, stall time.Duration
	spanGrace    time.Duration
}

// run opens the node's parts, serves, and closes them in the opposite order. The
// journal comes first, since its lock keeps a second process from all the rest.
func (n node) run(ctx context.Context, adapters []xa.Adapter) (err error) {
	if slices.ContainsFunc(adapters, isPageStore) {
		n.cfg = n.cfg.withDefaultStore()
	}
	chosen, err := n.cfg.chooseAdapters(adapters)
	if err != nil {
		return err
	}
	j, err := n.openJournal(ctx, n.cfg, n.log.Named("journal"))
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, j.Close()) }()
	listener, err := n.cfg.openListener()
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }() // the server may have closed it
	resources, err := n.cfg.openResources(ctx, chosen, n.log)
	if err != nil {
		return err
	}
	defer closeResources(resources, n.log)
	busConfig, err := n.cfg.busConfig(n.log.Named("nats"))
	if err != nil {
		return err
	}
	bus, err := natsbus.Open(busConfig)
	if err != nil {
		return err
	}
	defer bus.Close()
	counts := newMetrics()
	ended := counts.count
	if n.cfg.otlpEndpoint != "" {
		spans, err := startTracer(n.cfg.otlpEndpoint, j.State().Node(), counts.droppedTraces, n.log.Named("otlp"))
		if err != nil {
			return err
		}
		defer spans.close(n.spanGrace)
		ended = func(e observe.Ended) {
			counts.count(e)
			spans.add(e)
		}
	}
	m, err := tm.Open(ctx, tm.Config{
		Journal: j, Bus: bus, Resources: resources, ScanInterval: n.cfg.scanInterval, MaxTransactions: n.cfg.maxTransactions, Logger: n.log,
		Takeover: takeoverOf(j, busConfig), Observe: ended,
	})
	if err != nil {
		return err
	}
	b := &backups{resources: resources, log: n.log, stall: n.stall}
	return n.serve(ctx, listener, m, j, newRouter(m, b, counts.handler(m, j, resources), n.cfg))
}

// serve answers requests until it is time to stop, and then shuts the manager down.
func (n node) serve(ctx context.Context, listener net.Listener, m *tm.Manager, j nodeJournal, api http.Handler) (err error) {
	requests, endRequests := context.WithCancel(context.WithoutCancel(ctx))
	defer endRequests()
	server := newServer(requests, api, n.log)
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	n.log.Info("ready", "node", j.State().Node(), "listen", listener.Addr().String())

	wait := n.grace
	select {
	case <-ctx.Done():
	case err = <-served:
	case <-j.Failed():
		wait = min(wait, replyGrace)
	}
	n.log.Info("shutting down")
	// The API stays up meanwhile, so that callers can still learn outcomes.
	finish, cancel := context.WithTimeout(requests, wait)
	defer cancel()
	err = cmp.Or(err, m.Shutdown(finish))

	endRequests() // whoever still waits is told how things stand
	replies, cancelReplies := context.WithTimeout(context.WithoutCancel(ctx), replyGrace)
	defer cancelReplies()
	if server.Shutdown(replies) != nil {
		_ = server.Close() // only stalled clients are left
	}
	if failure := j.Err(); failure != nil {
		return fmt.Errorf("the journal failed: %w", failure)
	}
	return err
}

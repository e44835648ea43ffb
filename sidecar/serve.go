// Package sidecar assembles a node from its configuration and serves its HTTP
// API. A program with adapters of its own calls LoadConfig, then Serve.
package sidecar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/textfile"
	"github.com/tmd-project/tmd/journal"
	"github.com/tmd-project/tmd/tm"
	"github.com/tmd-project/tmd/tm/natsbus"
	"github.com/tmd-project/tmd/xa"
)

const (
	// grace is how long decided work may take to finish at shutdown.
	grace = 10 * time.Second
	// replyGrace is how long replies may take to leave after that.
	replyGrace = 2 * time.Second
)

// Serve runs a node, logging to standard error, until ctx ends or SIGTERM or
// SIGINT arrives; then it shuts down and returns nil. It returns an error if the
// node cannot start or its journal fails.
func Serve(ctx context.Context, cfg *Config, adapters ...xa.Adapter) (err error) {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	defer stop()
	log := hclog.New(&hclog.LoggerOptions{
		Level: hclog.LevelFromString(cfg.logLevel), JSONFormat: cfg.logFormat == "json", Output: oneLine{os.Stderr, cfg.logFormat == "json"},
	})
	host, _ := os.Hostname() // without one, a new journal asks for a name
	j, err := journal.Open(filepath.Join(cfg.dataDir, "journal"), journal.Options{
		Node: cfg.node, DefaultNode: host, Window: cfg.window, MaxOutcomes: cfg.maxOutcomes, MaxKeys: cfg.maxKeys, Logger: log.Named("journal"),
	})
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, j.Close()) }()
	listener, err := listen(cfg.listen, cfg.token != "")
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }() // the server may have closed it
	resources := map[string]tm.Resource{}
	for name, rc := range cfg.resources {
		r, err := rc.open(ctx, xa.Config{Name: name, Dir: filepath.Join(cfg.dataDir, "resources", name), Logger: log.Named(name)}, adapters)
		if err != nil {
			return fmt.Errorf("resource %s: %w", name, err)
		}
		defer func() {
			if err := r.Close(); err != nil {
				log.Warn("cannot close a resource", "resource", name, "error", err)
			}
		}()
		resources[name] = tm.Resource{Resource: r, Remote: rc.remote}
	}
	bus, err := natsbus.Open(natsbus.Config{URL: cfg.natsURL, Listen: cfg.natsListen, Logger: log.Named("nats")})
	if err != nil {
		return err
	}
	defer bus.Close()
	m, err := tm.Open(ctx, tm.Config{
		Journal: j, Bus: bus, Resources: resources, ScanInterval: cfg.scanInterval, MaxTransactions: cfg.maxTransactions, Logger: log,
	})
	if err != nil {
		return err
	}
	server := &http.Server{
		Handler:           newHandler(m, cfg.token, cfg.adminToken),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       5 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn}),
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	log.Info("ready", "node", j.State().Node(), "listen", listener.Addr().String())

	wait := grace
	select {
	case <-ctx.Done():
	case err = <-served:
	case <-j.Failed():
		wait = replyGrace
	}
	stop() // a second signal kills
	log.Info("shutting down")
	finish, cancel := context.WithTimeout(context.WithoutCancel(ctx), wait)
	defer cancel()
	err = cmp.Or(err, m.Shutdown(finish))
	replies, cancelReplies := context.WithTimeout(context.WithoutCancel(ctx), replyGrace)
	defer cancelReplies()
	if server.Shutdown(replies) != nil {
		_ = server.Close() // only stalled clients are left
	}
	select {
	case <-j.Failed():
		return fmt.Errorf("the journal failed: %w", j.Err())
	default:
		return err
	}
}

func (r *resourceConfig) open(ctx context.Context, cfg xa.Config, adapters []xa.Adapter) (xa.Resource, error) {
	var types []string
	for _, a := range adapters {
		if types = append(types, a.Type); !strings.EqualFold(a.Type, r.kind) {
			continue
		}
		for key := range r.settings {
			if !slices.Contains(a.Settings, key) {
				return nil, fmt.Errorf("%s: %s: unknown key for type %s", r.where[key], key, a.Type)
			}
		}
		cfg.URL, cfg.MaxConnections, cfg.Settings = r.url, r.maxConnections, r.settings
		return a.Open(ctx, cfg)
	}
	return nil, fmt.Errorf("%s: type must be one of: %s", cmp.Or(r.where["type"], r.where[""]), strings.Join(types, ", "))
}

func listen(address string, hasToken bool) (net.Listener, error) {
	if path, ok := strings.CutPrefix(address, "unix://"); ok {
		return listenUnix(path)
	}
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("listen must be host:port or unix:///path: %w", err)
	}
	if !addr.IP.IsLoopback() && !hasToken {
		return nil, fmt.Errorf("listen = %q is open to other hosts, so token must be set", address)
	}
	return net.Listen("tcp", addr.String())
}

func listenUnix(path string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			_ = conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // its process is dead; if this fails, so does Listen
		}
	}
	// A chmod afterwards would leave a moment in which anyone could connect.
	defer syscall.Umask(syscall.Umask(0o077))
	return net.Listen("unix", path)
}

// oneLine keeps each text log entry on one line, free of terminal escapes.
type oneLine struct {
	out  io.Writer
	json bool
}

func (w oneLine) Write(entry []byte) (int, error) {
	if w.json {
		return w.out.Write(entry)
	}
	_, err := io.WriteString(w.out, textfile.Escape(strings.TrimRight(string(entry), " \n"))+"\n")
	return len(entry), err
}

// Package testenv gives tests real servers, and a proxy that breaks the way to
// them. A test never skips: if a server cannot be had, it fails and says what
// to install.
//
// A server runs in the first of these that works: its official image, an image
// made from the binaries on this machine, or those binaries themselves.
// TMD_TEST_NO_PULL=1 skips the attempt to pull, and TMD_TEST_SERVERS set to
// "docker" or "local" insists on containers or on plain processes.
//
// Servers listen on 127.0.0.1 only. They are removed when their test ends, or
// by a watchdog process if the test binary dies first. Built images, and seed
// files under the user's cache directory, stay for the next run.
//
// Everything is safe for parallel tests and parallel test binaries, except
// that Kill, Start, Pause and Resume on one Server must not overlap.
package testenv

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is only reached when something is broken.
const patience = 2 * time.Minute

// Password is in the URL of every server that has one, so a test can look for it in logs.
const Password = "tmd-test-password"

// kind describes one sort of server.
type kind struct {
	name    string
	install string            // what to tell someone who lacks the binary
	image   string            // the official image, whose entry point takes args' result
	env     map[string]string // for the official image
	port    int               // inside a container
	quit    syscall.Signal    // ends the server at once, leaving nothing outside its directory

	unprivileged bool // it refuses to run as root
	// program is the binary of a Program, which needs neither locate nor an image.
	program string

	// locate finds the server's binary, and the files besides shared libraries
	// that it needs in an image.
	locate func() (installation, error)
	// seed fills an empty data directory, once for each binary. Optional.
	seed func(binary, dir string) error
	// args is the command line. dir is empty in the official image, which has
	// its own data directory.
	args func(host string, port int, dir string, settings []string) []string
	url  func(addr string) string
	ping func(ctx context.Context, url string) error
	// newDatabase returns the URL of a new, empty database. Optional.
	newDatabase func(ctx context.Context, url, name string) (string, error)
}

type installation struct {
	binary string
	files  []string
}

// setup is what sets one server apart from others of its kind.
type setup struct {
	settings []string
	// loopback has a container use this machine's network, so that it can reach
	// other servers and proxies. Only Linux allows that; elsewhere it means a process.
	loopback bool
	mounts   []string // paths that a container shares with this machine
}

// runner is a server as a container or as a process.
type runner interface {
	start(ctx context.Context) error
	kill(ctx context.Context) error
	signal(ctx context.Context, signal syscall.Signal) error
	pause(ctx context.Context) error
	resume(ctx context.Context) error
	running(ctx context.Context) bool
	logs(ctx context.Context) string
	remove(ctx context.Context) error
}

// Server is a running server.
type Server struct {
	// URL reaches the server with full privileges.
	URL string

	kind      *kind
	runner    runner
	port      *reservation
	shared    bool
	databases atomic.Int64
}

// NewDatabase returns the URL of a new, empty database on the server.
func (s *Server) NewDatabase(t testing.TB) string {
	t.Helper()
	if s.kind.newDatabase == nil {
		t.Fatalf("testenv: %s has no databases", s.kind.name)
	}
	var url string
	s.must(t, "create a database", func(ctx context.Context) (err error) {
		url, err = s.kind.newDatabase(ctx, s.URL, fmt.Sprintf("db%d", s.databases.Add(1)))
		return err
	})
	return url
}

// Kill ends the server with SIGKILL.
func (s *Server) Kill(t testing.TB) {
	t.Helper()
	s.disturb(t, "kill", s.runner.kill)
}

// Pause stops the server's every thread until Resume. Its connections stay open.
func (s *Server) Pause(t testing.TB) {
	t.Helper()
	s.disturb(t, "pause", s.runner.pause)
}

// Resume undoes Pause.
func (s *Server) Resume(t testing.TB) {
	t.Helper()
	s.disturb(t, "resume", s.runner.resume)
}

// Signal sends a signal, and does not wait for its effect.
func (s *Server) Signal(t testing.TB, signal syscall.Signal) {
	t.Helper()
	s.disturb(t, "signal", func(ctx context.Context) error { return s.runner.signal(ctx, signal) })
}

// Running reports whether the server has not ended. A paused one is running.
func (s *Server) Running() bool { return s.runner.running(context.Background()) }

// Log returns what the server has printed, over all its starts.
func (s *Server) Log() string { return s.runner.logs(context.Background()) }

func (s *Server) disturb(t testing.TB, what string, do func(context.Context) error) {
	t.Helper()
	if s.shared {
		t.Fatalf("testenv: other tests use this %s server; start one of your own to %s", s.kind.name, what)
	}
	s.must(t, what, func(ctx context.Context) error {
		err := do(ctx)
		// A program may just have ended by itself, which Docker is slow to note.
		for tries := 0; err != nil && s.kind.program != "" && tries < 100; tries++ {
			if !s.runner.running(ctx) {
				return nil
			}
			time.Sleep(100 * time.Millisecond)
		}
		return err
	})
}

// Start brings a killed server back with the same port and data, and waits
// until it answers.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	s.must(t, "start", s.start)
}

func (s *Server) must(t testing.TB, what string, do func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := do(ctx); err != nil {
		t.Fatalf("testenv: %s: %s: %v", s.kind.name, what, err)
	}
}

func (s *Server) start(ctx context.Context) error {
	if err := s.runner.start(ctx); err != nil {
		return err
	}
	for {
		err := s.kind.ping(ctx, s.URL)
		if err == nil {
			return nil
		}
		if ctx.Err() != nil || !s.runner.running(ctx) {
			log := s.runner.logs(context.WithoutCancel(ctx))
			return fmt.Errorf("the server does not answer: %w; its log ends:\n%s", err, log[max(0, len(log)-2000):])
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (s *Server) remove() error {
	defer s.port.release()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := s.runner.remove(ctx); err != nil {
		return fmt.Errorf("testenv: remove %s: %w", s.kind.name, err)
	}
	return nil
}

func launch(k *kind, su setup) (*Server, error) {
	port, err := reservePort()
	if err != nil {
		return nil, err
	}
	r, err := newRunner(k, port.number, su)
	if err != nil {
		port.release()
		return nil, err
	}
	s := &Server{URL: k.url(port.addr()), kind: k, runner: r, port: port}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := s.start(ctx); err != nil {
		_ = s.remove() // The failure to start is the one to report.
		return nil, err
	}
	return s, nil
}

func newRunner(k *kind, port int, su setup) (runner, error) {
	switch mode := os.Getenv("TMD_TEST_SERVERS"); mode {
	case "":
		if dockerEngine() != nil || su.loopback && runtime.GOOS != "linux" {
			return newProcess(k, port, su.settings)
		}
		return newContainer(k, port, su)
	case "local":
		return newProcess(k, port, su.settings)
	case "docker":
		if err := dockerEngine(); err != nil {
			return nil, fmt.Errorf("TMD_TEST_SERVERS=docker, but no Docker engine answers: %w", err)
		}
		return newContainer(k, port, su)
	default:
		return nil, fmt.Errorf(`TMD_TEST_SERVERS is %q; want "docker", "local" or nothing`, mode)
	}
}

// fresh starts a server that lasts as long as the test.
func fresh(t testing.TB, k *kind, settings []string) *Server {
	t.Helper()
	return freshWith(t, k, setup{settings: settings})
}

func freshWith(t testing.TB, k *kind, su setup) *Server {
	t.Helper()
	s, err := launch(k, su)
	if err != nil {
		t.Fatalf("testenv: cannot run %s: %v", k.name, err)
	}
	t.Cleanup(func() {
		if err := s.remove(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// memo computes one result for each key, however many goroutines ask.
type memo[K comparable, V any] struct {
	mu      sync.Mutex
	results map[K]func() (V, error)
}

func (m *memo[K, V]) get(key K, compute func() (V, error)) (V, error) {
	m.mu.Lock()
	if m.results == nil {
		m.results = map[K]func() (V, error){}
	}
	if m.results[key] == nil {
		m.results[key] = sync.OnceValues(compute)
	}
	result := m.results[key]
	m.mu.Unlock()
	return result()
}

var (
	inMain        atomic.Bool
	sharedServers memo[string, *Server]
)

// shared returns the server of that name, which lasts until Main returns.
func shared(t testing.TB, k *kind, name string) *Server {
	t.Helper()
	if !inMain.Load() {
		t.Fatal("testenv: a shared server needs func TestMain(m *testing.M) { testenv.Main(m) }")
	}
	s, err := sharedServers.get(name, func() (*Server, error) {
		s, err := launch(k, setup{})
		if err == nil {
			s.shared = true
		}
		return s, err
	})
	if err != nil {
		t.Fatalf("testenv: cannot run %s: %v", k.name, err)
	}
	return s
}

// Main runs a package's tests and then removes the shared servers. Call it from
// TestMain, which exits with the tests' status when it returns.
func Main(m *testing.M) {
	inMain.Store(true)
	m.Run()
	var failed atomic.Bool
	var wg sync.WaitGroup
	for _, result := range sharedServers.results {
		if s, err := result(); err == nil {
			wg.Go(func() {
				if err := s.remove(); err != nil {
					fmt.Fprintln(os.Stderr, err)
					failed.Store(true)
				}
			})
		}
	}
	wg.Wait()
	if failed.Load() {
		os.Exit(1)
	}
}

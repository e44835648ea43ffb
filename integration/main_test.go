// Package integration tests tmd from outside: real daemons, built with crash
// points, against real stores and NATS.
//
// Each test builds a cluster of nodes and banks, and moves money. When it ends,
// an audit checks that every store agrees with every outcome that tmd reported,
// that no branch or lock is left, and that other people's work is untouched.
package integration

import (
	"flag"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/testenv"
)

// patience bounds every wait. It is only reached when something is broken.
const patience = 60 * time.Second

// scratch holds the daemon's binary and the nodes' directories.
var scratch string

func TestMain(m *testing.M) {
	// The tests mostly wait for timers, so more run at once than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		log.Fatal(err)
	}
	var err error
	if scratch, err = os.MkdirTemp("", "tmd-test-integration-"); err != nil {
		log.Fatal(err)
	}
	dismiss, err := testenv.Watchdog(`sleep 1; rm -rf "$1"`, scratch)
	if err != nil {
		log.Fatal(err)
	}
	testenv.Main(m)
	if err := os.RemoveAll(scratch); err != nil {
		log.Fatal(err)
	}
	dismiss()
}

// raced names the tests in which most happens at once. Their daemons have the race
// detector, which is too slow for all.
var raced = regexp.MustCompile(`^Test(KillsAtRandomUnderLoad/(postgres|pagestore)-postgres|FastScans|ClientsVanish|DeadlockAcross|StandIn|SIGTERM|ResolveAgainst)`)

var (
	plainDaemon = sync.OnceValues(func() (string, error) { return buildDaemon("tmd", "CGO_ENABLED=0") })
	racedDaemon = sync.OnceValues(func() (string, error) { return buildDaemon("raced/tmd", "CGO_ENABLED=1", "-race") })
)

func daemonBinary(t *testing.T) (string, error) {
	if raced.MatchString(t.Name()) || os.Getenv("TMD_TEST_RACE") == "1" {
		return racedDaemon()
	}
	return plainDaemon()
}

func buildDaemon(name, cgo string, flags ...string) (string, error) {
	// Looking at the sources makes go test's cache depend on them.
	err := filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, ".go") {
			_, err = os.Stat(path)
		}
		return err
	})
	if err != nil {
		return "", err
	}
	binary := filepath.Join(scratch, name)
	cmd := exec.Command("go", slices.Concat([]string{"build", "-tags=failpoints", "-ldflags=-w", "-o", binary}, flags, []string{"../cmd/tmd"})...)
	cmd.Env = append(os.Environ(), cgo)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building tmd: %w\n%s", err, out)
	}
	return binary, nil
}

// eventually polls until check returns nil.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still, after %v: %v", patience, err)
		}
	}
}

// unless returns an error if ok is false.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// inBackground starts f, and returns a function that waits for its result.
func inBackground[T any](f func() T) func() T {
	result := make(chan T, 1)
	go func() { result <- f() }()
	return sync.OnceValue(func() T { return <-result })
}

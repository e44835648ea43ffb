// Package torture moves money through three nodes while daemons, NATS servers
// and databases are killed, paused and cut off, and then checks the books.
// docs/torture.md describes the load, the faults and the check.
package torture

import (
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/testenv"
)

// patience bounds every wait. It is only reached when something is broken.
const patience = 90 * time.Second

// scratch holds the daemon's binaries.
var scratch string

func TestMain(m *testing.M) {
	// The runs last a set time, so they go side by side however few the cores.
	if err := flag.Set("test.parallel", "4"); err != nil {
		log.Fatal(err)
	}
	var err error
	if scratch, err = os.MkdirTemp("", "tmd-test-torture-"); err != nil {
		log.Fatal(err)
	}
	dismiss, err := testenv.Watchdog(`sleep 1; rm -rf "$1"`, scratch)
	if err != nil {
		log.Fatal(err)
	}
	m.Run()
	if err := os.RemoveAll(scratch); err != nil {
		log.Fatal(err)
	}
	dismiss()
}

var soundBuild = sync.OnceValues(func() (string, error) { return build("tmd") })

// brokenBuild is a daemon whose journal loses every record that it forces, and
// says that it is durable. It works perfectly until it is killed.
var brokenBuild = sync.OnceValues(func() (string, error) {
	const sound, broken = "m.journal.Force(*r, ", "(func(done func(error)) { go done(nil) })("
	if _, err := soundBuild(); err != nil { // so that no package is compiled twice
		return "", err
	}
	original, err := filepath.Abs("../../internal/tm/actions.go")
	if err != nil {
		return "", err
	}
	source, err := os.ReadFile(original)
	if err != nil {
		return "", err
	}
	if strings.Count(string(source), sound) != 1 {
		return "", fmt.Errorf("%s no longer has %q once: break the build in another way", original, sound)
	}
	changed, overlay := filepath.Join(scratch, "actions.go"), filepath.Join(scratch, "overlay.json")
	if err := os.WriteFile(changed, []byte(strings.Replace(string(source), sound, broken, 1)), 0o600); err != nil {
		return "", err
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{original: changed}})
	if err != nil {
		return "", err
	}
	if err := os.WriteFile(overlay, text, 0o600); err != nil {
		return "", err
	}
	return build("tmd-broken", "-overlay", overlay)
})

func build(name string, flags ...string) (string, error) {
	binary := filepath.Join(scratch, name)
	cmd := exec.Command("go", append(append([]string{"build", "-ldflags=-w", "-o", binary}, flags...), "../../cmd/tmd")...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", name, err, out)
	}
	return binary, nil
}

// await polls until check returns nil, and returns its last error if it never does.
func await(check func() error) error {
	deadline := time.Now().Add(patience)
	for {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// unless returns an error if ok is false.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

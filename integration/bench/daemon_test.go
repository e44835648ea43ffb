// Package bench runs tmd bench against local servers, and measures a daemon's
// memory and restart. docs/performance.md has the figures.
package bench

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/sidecar/client"
)

// build makes tmd as it is released.
func build(t testing.TB) string {
	binary := filepath.Join(t.TempDir(), "tmd")
	cmd := exec.Command("go", "build", "-ldflags=-s", "-o", binary, "../../cmd/tmd")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return binary
}

type daemon struct {
	*client.Client
	addr string
}

// serve returns once the daemon says that it is ready.
func serve(b *testing.B, binary string, flags ...string) daemon {
	cmd := exec.CommandContext(b.Context(), binary, append([]string{"serve", "--json", "--node", "a", "--listen", "127.0.0.1:0"}, flags...)...)
	log, err := cmd.StderrPipe()
	require.NoError(b, err)
	require.NoError(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	var entry struct{ Listen string }
	for lines := bufio.NewScanner(log); entry.Listen == ""; {
		require.True(b, lines.Scan(), "the daemon did not start")
		require.NoError(b, json.Unmarshal(lines.Bytes(), &entry), lines.Text())
	}
	go func() { _, _ = io.Copy(io.Discard, log) }()
	c, err := client.New(client.Config{Addr: entry.Listen})
	require.NoError(b, err)
	return daemon{c, entry.Listen}
}

func (d daemon) metric(b *testing.B, name string) float64 {
	resp, err := http.Get("http://" + d.addr + "/metrics")
	require.NoError(b, err)
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	require.NoError(b, err)
	found := regexp.MustCompile(`(?m)^` + name + ` (.*)$`).FindSubmatch(text)
	require.NotNil(b, found, "no metric %s", name)
	value, err := strconv.ParseFloat(string(found[1]), 64)
	require.NoError(b, err)
	return value
}

// each shares the numbers below n out among workers.
func each(b *testing.B, n, workers int, work func(i int) error) {
	var next atomic.Int64
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && !b.Failed(); i = int(next.Add(1)) - 1 {
				if err := work(i); err != nil {
					b.Error(err)
				}
			}
		})
	}
	if all.Wait(); b.Failed() {
		b.FailNow()
	}
}

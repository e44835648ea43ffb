package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
	"github.com/tmd-project/tmd/xa/xatest"
)

// With FILESTORE_AS_MAIN, the test binary is the example.
func TestMain(m *testing.M) {
	if os.Getenv("FILESTORE_AS_MAIN") != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func openIn(t *testing.T, dir string) xa.Resource {
	r, err := open(t.Context(), xa.Config{Dir: dir})
	require.NoError(t, err)
	return r
}

func committed(t *testing.T, dir, key string) string {
	var c contents
	require.NoError(t, c.read(filepath.Join(dir, "store.json")))
	return c.Values[key]
}

func TestConformance(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	xatest.Run(t, xatest.Harness{
		Open:      func(t *testing.T) xa.Resource { return openIn(t, dir) },
		Write:     func(k, v string) json.RawMessage { return fmt.Appendf(nil, `{"key":%q,"value":%q}`, k, v) },
		Read:      func(k string) json.RawMessage { return fmt.Appendf(nil, `{"key":%q}`, k) },
		Committed: func(t *testing.T, k string) string { return committed(t, dir, k) },
		ReadLocks: true,
		OpenOther: func(t *testing.T) xa.Resource { return openIn(t, t.TempDir()) },
	})
}

func TestFormatAndFailedWrite(t *testing.T) {
	t.Parallel()
	dir, xid := t.TempDir(), xa.XID{Transaction: "t", Branch: "b"}
	const fixture = `{"format":1,"identity":"i","values":{"k":"old"},"prepared":{"tmd1:t:b":{"writes":{"k":"new"},"locks":["k"]}}}`
	require.NoError(t, os.WriteFile(filepath.Join(dir, "store.json"), []byte(fixture), 0o600))
	r, obstacle := openIn(t, dir), filepath.Join(dir, "store.json.tmp")
	require.NoError(t, os.Mkdir(obstacle, 0o700))
	for range 2 {
		require.ErrorContains(t, r.Commit(t.Context(), xid, xa.Receipt{Server: "i"}), obstacle)
	}
	require.NoError(t, os.Remove(obstacle))
	require.NoError(t, openIn(t, dir).Commit(t.Context(), xid, xa.Receipt{Server: "i"}))
	require.Equal(t, "new", committed(t, dir, "k"))
}

func TestDaemon(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	require.NoError(t, err)
	addr, dir := testenv.Addr(t), t.TempDir()
	daemon := exec.CommandContext(t.Context(), self, "--config", "tmd.toml")
	daemon.Env = []string{"FILESTORE_AS_MAIN=1", "TMD_LISTEN=" + addr, "TMD_DATA_DIR=" + dir}
	daemon.Stderr = t.Output()
	require.NoError(t, daemon.Start())
	t.Cleanup(func() { _ = daemon.Wait() })
	require.Eventually(t, func() bool {
		reply, err := http.Get("http://" + addr + "/readyz")
		return err == nil && reply.Body.Close() == nil && reply.StatusCode == http.StatusOK
	}, time.Minute, 20*time.Millisecond)

	pay := func(note string, amount int) string {
		reply, err := http.Post("http://"+addr+"/v1/transactions", "application/json", strings.NewReader(fmt.Sprintf(`{"commit": true, "ops": [
			{"resource": "notes", "key": "alice", "value": %q},
			{"resource": "store", "op": "add", "table": "accounts", "key": "alice", "delta": %d, "min": 0}]}`, note, amount)))
		require.NoError(t, err)
		defer func() { _ = reply.Body.Close() }()
		body, err := io.ReadAll(reply.Body)
		require.NoError(t, err)
		return string(body)
	}
	notes := filepath.Join(dir, "resources", "notes")
	require.Contains(t, pay("paid in", 10), `"outcome":"committed"`)
	for deadline := time.Now().Add(time.Minute); committed(t, notes, "alice") == ""; time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "the note is still pending")
	}
	require.Contains(t, pay("overdrawn", -11), `"outcome":"aborted"`)
	require.Equal(t, "paid in", committed(t, notes, "alice"))
}

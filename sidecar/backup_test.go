package sidecar

import (
	"context"
	"errors"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

const backupPath = "/v1/resources/store/backup"

// scriptedStore has the backup that a test gives it.
type scriptedStore struct {
	*memory
	backup func(w io.Writer) error
}

func (s scriptedStore) Backup(_ context.Context, w io.Writer) (int64, error) { return 0, s.backup(w) }
func (scriptedStore) Size() int64                                            { return 8192 }

// storeDaemon has no resources configured, and that store as its page store.
func storeDaemon(t *testing.T, backup func(w io.Writer) error) *daemon {
	t.Helper()
	d := newDaemon(t)
	clear(d.cfg.resources)
	d.adapters = append(d.adapters, xa.Adapter{Type: "pagestore", Open: func(_ context.Context, cfg xa.Config) (xa.Resource, error) {
		d.a.config = cfg
		return scriptedStore{d.a, backup}, nil
	}})
	return d
}

func endless(w io.Writer) (err error) {
	for block := make([]byte, 1<<20); err == nil; {
		_, err = w.Write(block)
	}
	return err
}

// stalledBackup begins a backup, and reads none of it.
func (d *daemon) stalledBackup() io.Closer {
	d.t.Helper()
	client := http.Client{Transport: d.client.Transport}
	resp, err := client.Get("http://localhost" + backupPath)
	require.NoError(d.t, err)
	d.t.Cleanup(func() { _ = resp.Body.Close() })
	require.Equal(d.t, http.StatusOK, resp.StatusCode)
	return resp.Body
}

func TestDefaultStore(t *testing.T) {
	t.Parallel()
	const put = `{"commit": true, "ops": [{"resource": "store", "put": "k", "value": 1}]}`
	d := storeDaemon(t, nil)
	require.NoError(t, d.start())
	d.post("", put).is(200, "committed")
	require.Equal(t, filepath.Join(d.cfg.dataDir, "resources", "store"), d.a.config.Dir)

	configured, unlinked := newDaemon(t), newDaemon(t)
	configured.adapters = append(configured.adapters, d.adapters[1])
	clear(unlinked.cfg.resources)
	for _, d := range []*daemon{configured, unlinked} {
		require.NoError(t, d.start())
		d.post("", put).fails(409, "aborted", "invalid", "store")
	}
}

func TestBackup(t *testing.T) {
	t.Parallel()
	data := strings.Repeat("0123456789", 20_000)
	d := storeDaemon(t, func(w io.Writer) error {
		_, err := io.WriteString(w, data)
		return err
	})
	require.NoError(t, d.start())
	require.Equal(t, "8192", d.do(http.MethodHead, backupPath, nil).header.Get("Tmd-Store-Size"))
	require.NotContains(t, d.logText(), "backup")
	for range 2 {
		r := d.get(backupPath)
		require.True(t, r.text == data, "got %d bytes", len(r.text))
		require.Equal(t, "application/octet-stream", r.header.Get("Content-Type"))
	}
	d.get("/v1/resources/other/backup").fails(404, "", "not_found", `"other"`)
	startDaemon(t).get("/v1/resources/a/backup").fails(400, "", "invalid", "not a page store")
}

func TestFailedBackupDoesNotLookWhole(t *testing.T) {
	t.Parallel()
	sizes := make(chan int, 2)
	d := storeDaemon(t, func(w io.Writer) error {
		for range <-sizes {
			_, _ = w.Write(make([]byte, 1<<10))
		}
		return errors.New("page 7 is damaged")
	})
	require.NoError(t, d.start())
	sizes <- 0
	d.get(backupPath).fails(503, "", "unavailable", "page 7 is damaged")

	sizes <- 100
	resp, err := d.client.Get("http://localhost" + backupPath)
	require.NoError(t, err)
	_, err = io.Copy(io.Discard, resp.Body)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	require.NoError(t, resp.Body.Close())
	require.Equal(t, 2, strings.Count(d.logText(), "page 7 is damaged"))
}

func TestStalledBackupIsCutOff(t *testing.T) {
	t.Parallel()
	d := storeDaemon(t, endless)
	d.stall = 500 * time.Millisecond
	require.NoError(t, d.start())
	d.stalledBackup()
	eventually(t, func() bool { return strings.Contains(d.logText(), "i/o timeout") })
}

func TestOneBackupAtATime(t *testing.T) {
	t.Parallel()
	d := storeDaemon(t, endless)
	d.stall = time.Hour
	require.NoError(t, d.start())
	first := d.stalledBackup()
	d.get(backupPath).fails(409, "", "in_progress", "another backup")
	require.NoError(t, first.Close())
	eventually(t, func() bool { return strings.Contains(d.logText(), "a backup failed") })

	// Nor does one keep the node from stopping.
	d.stalledBackup()
	d.stop()
	require.NoError(t, d.wait())
}

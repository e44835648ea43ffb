package sidecar

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/testenv"
)

// socketPath is short enough for macOS, which t.TempDir is not.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "tmd")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	require.NoError(t, err)
	stale.SetUnlinkOnClose(false)
	require.NoError(t, stale.Close())

	setting := `listen = "unix://` + path + `"`
	d := startDaemon(t, setting)
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Zero(t, info.Mode().Perm()&0o077)
	require.ErrorContains(t, newDaemon(t, setting).start(), "in use")
	d.do("GET", transactions, nil, host("any.example")).is(200, "")

	d.stop()
	require.NoError(t, d.wait())
	_, err = os.Stat(path)
	require.ErrorIs(t, err, fs.ErrNotExist)

	require.NoError(t, os.WriteFile(path, []byte("keep"), 0o600))
	require.ErrorContains(t, newDaemon(t, setting).start(), "is not a socket")
	require.FileExists(t, path)
	require.ErrorContains(t, newDaemon(t, `listen = "unix://`+path+strings.Repeat("x", 100)+`"`).start(), "limit")
}

func TestRefusedStart(t *testing.T) {
	t.Parallel()
	running := startDaemon(t)
	for setting, want := range map[string]string{
		`listen = ":0"`:                            "token must be set",
		`listen = "0.0.0.0:0"`:                     "token must be set",
		`listen = "` + running.addr + `"`:          "in use",
		`data_dir = "` + running.cfg.dataDir + `"`: "in use by another process",
	} {
		require.ErrorContains(t, newDaemon(t, setting).start(), want)
	}

	d := newDaemon(t, `resources.c.type = "memory"`)
	require.ErrorContains(t, d.start(), "line 1: resource c: no such store")
	require.True(t, d.a.closed && d.b.closed)
}

func TestShutdownWithRequestsInFlight(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	idle := d.begin()
	working := d.postInBackground("", `{"timeout": "1h", "ops": [{"resource": "a", "fault": "hold op"}]}`)
	await(t, d.a.held)
	decided := d.postInBackground("", twoStores("hold commit"))
	await(t, d.b.held)

	d.stop()
	require.True(t, await(t, working).fails(409, "aborted", "unavailable").Error.Retryable)
	d.get("/readyz").fails(503, "", "unavailable", "shutting down")
	d.get("/healthz").is(200, "")
	d.post("", "").fails(503, "", "unavailable")
	d.post(idle+"/commit", "").is(409, "aborted")

	close(d.b.release)
	await(t, decided).is(200, "committed")
	require.NoError(t, d.wait())
	require.Equal(t, "12", d.a.value("k")+d.b.value("k"))
	require.True(t, d.a.closed && d.b.closed)
}

func TestShutdownLeavesWhatItCannotFinish(t *testing.T) {
	t.Parallel()
	d := newDaemon(t)
	d.grace = time.Millisecond
	require.NoError(t, d.start())
	decided := d.postInBackground("", twoStores("hold commit"))
	await(t, d.b.held)
	d.stop()
	r := await(t, decided).is(200, "committed")
	require.Contains(t, r.Pending, "b")
	require.NoError(t, d.wait())
	require.Empty(t, d.b.value("k"))

	close(d.b.release)
	require.NoError(t, d.start())
	eventually(t, func() bool { return d.b.value("k") == "2" })
	d.show(r.ID).is(200, "committed")
}

// badDisk is a journal whose first force fails, or if stalled is set, never ends.
type badDisk struct {
	nodeJournal
	stalled chan struct{}
	failed  chan struct{}
	once    sync.Once
}

var errDisk = errors.New("input/output error")

func (j *badDisk) Force(_ record.Record, done func(error)) {
	if j.stalled != nil {
		close(j.stalled)
		return
	}
	j.once.Do(func() { close(j.failed) })
	go done(errDisk)
}

func (j *badDisk) Failed() <-chan struct{} { return j.failed }

func (j *badDisk) Err() error {
	select {
	case <-j.failed:
		return errDisk
	default:
		return nil
	}
}

func (j *badDisk) open(ctx context.Context, cfg *Config, log hclog.Logger) (_ nodeJournal, err error) {
	j.nodeJournal, err = openJournal(ctx, cfg, log)
	return j, err
}

func TestJournalFailureStopsTheNode(t *testing.T) {
	t.Parallel()
	d := newDaemon(t)
	d.openJournal = (&badDisk{failed: make(chan struct{})}).open
	require.NoError(t, d.start())
	require.False(t, d.post("", twoStores("")).fails(503, "unknown", "outcome_unknown").Error.Retryable)
	require.EqualError(t, d.wait(), "the journal failed: input/output error")
	require.Len(t, d.a.prepared, 1)
	require.Len(t, d.b.prepared, 1)
}

func TestShutdownAnswersACommitThatWaitsForTheDisk(t *testing.T) {
	t.Parallel()
	d, disk := newDaemon(t), &badDisk{stalled: make(chan struct{})}
	d.openJournal, d.grace = disk.open, time.Millisecond
	require.NoError(t, d.start())
	commit := d.postInBackground("", twoStores(""))
	await(t, disk.stalled)
	d.stop()
	await(t, commit).fails(409, "undecided", "in_progress")
	require.NoError(t, d.wait())
}

func TestUserTextCannotForgeALogEntry(t *testing.T) {
	t.Parallel()
	const forged = `x\n2030-01-01T00:00:00.000Z [ERROR] forged\r\u001b[2J\u2028`
	for _, format := range []string{"text", "json"} {
		d := startDaemon(t, `log_format = "`+format+`"`)
		d.post("", `{"commit": true, "ops": [{"resource": "a", "put": "k", "fault": "lose commit", "message": "`+forged+`"}]}`).is(503, "unknown")
		require.Contains(t, d.logText(), "forged")
		require.NotRegexp(t, "[\r\x1b\u2028]", d.logText())
		for line := range strings.Lines(d.logText()) {
			require.Equal(t, strings.Contains(line, "forged"), strings.Contains(line, "the outcome is unknown"), line)
			require.Equal(t, format == "json", json.Valid([]byte(line)), line)
		}
	}
}

func TestNATSPasswordIsNotLogged(t *testing.T) {
	t.Parallel()
	addr := testenv.Addr(t)
	d := startDaemon(t, `log_level = "trace"`, `nats.url = "nats://u:secret@`+addr+`"`)
	eventually(t, func() bool { return strings.Contains(d.logText(), "cannot connect to NATS") })
	d.post("", twoStores("")).is(200, "committed")
	require.NotContains(t, d.logText(), "secret")

	err := newDaemon(t, `nats.url = "nats://u:secret/x@`+addr+`"`).start()
	require.ErrorContains(t, err, "percent-encode")
	require.NotContains(t, err.Error(), "secret")
}

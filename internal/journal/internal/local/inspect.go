package local

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/gofrs/flock"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

var errNoJournal = errors.New("there is none: give the node's data directory")

// Inspect reads a file journal with all the checks of Recover, and writes nothing.
func Inspect(path string) (*record.Contents, error) {
	d := Dir{FS: vfs.OS{}, Path: path}
	// A shared lock needs no right to write. A copy may have no lock file.
	lock := flock.New(filepath.Join(path, lockName), flock.SetFlag(os.O_RDONLY))
	held, lockErr := lock.TryRLock()
	defer func() { _ = lock.Close() }()

	switch marker, err := d.Marker(); {
	case errors.Is(err, syscall.ENOTDIR):
		return nil, errNoJournal
	case err != nil:
		return nil, err
	case marker != nil:
		return nil, fmt.Errorf("node %q keeps it on NATS, or was moving it there or back, so this directory does not have its records: "+
			"ask a running node, with tmd indoubt --all-nodes", marker.Node)
	case lockErr == nil && !held:
		return nil, errors.New("its node is running, or another command is at work there: stop it first, or ask it with tmd indoubt")
	case lockErr != nil && !errors.Is(lockErr, fs.ErrNotExist):
		return nil, lockErr
	}

	var f Files
	err := d.recover(&f, record.Unbounded, wal.Options{Kind: Kind, ReadOnly: true})
	if f.Log != nil {
		defer func() { _ = f.Log.Close() }()
	}
	if errors.Is(err, fs.ErrNotExist) || (err == nil && f.State == nil) {
		return nil, errNoJournal
	} else if err != nil {
		return nil, err
	}
	c := &record.Contents{State: f.State, TornBytes: f.Log.Stats().Dropped}
	if _, _, err := wal.ReadFile(d.FS, filepath.Join(path, SnapshotName), Kind, c.Add); err != nil {
		return nil, err
	}
	c.InSnapshot = len(c.Records)
	if err := f.Log.Scan(f.SnapshotAt, func(_ wal.LSN, entry []byte) error { return c.Add(entry) }); err != nil {
		return nil, err
	}
	return c, nil
}

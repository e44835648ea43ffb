package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/internal/vfs"
)

// backup writes a temporary file beside the target, and names it only once it is
// synced and has been read back whole.
func (s *storeCLI) backup(cmd *cobra.Command, args []string) error {
	path := args[0]
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, errExists(path))
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	file, err := os.CreateTemp(filepath.Dir(path), ".tmd-backup-*.partial")
	if err != nil {
		return fmt.Errorf("cannot write in %s: %w", filepath.Dir(path), errors.Unwrap(err))
	}
	defer func() { _, _ = file.Close(), os.Remove(file.Name()) }()

	result := backupResult{File: path}
	if result.Bytes, err = s.download(ctx, file); err == nil {
		err = file.Sync()
	}
	if err == nil {
		written := io.NewSectionReader(file, 0, result.Bytes)
		result.Keys, err = store.VerifyBackup(s.progress.reading("verifying", interruptible(ctx, written), result.Bytes))
	}
	if err == nil {
		err = publish(file.Name(), path)
	}
	if err != nil {
		return fmt.Errorf("no backup was made: %w", cmp.Or(context.Cause(ctx), err))
	}
	if err := (vfs.OS{}).SyncDir(filepath.Dir(path)); err != nil {
		return fmt.Errorf("%s is whole, but its name may not outlast a power cut: %w", path, err)
	}
	return s.report(result, "backed up %s to %s (%s)", count(result.Keys, "key"), path, size(result.Bytes))
}

func errExists(path string) error {
	return fmt.Errorf("%s exists, and a backup never overwrites: choose another name", path)
}

func interruptible(ctx context.Context, r io.Reader) io.Reader {
	return readerFunc(func(p []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		return r.Read(p)
	})
}

// download takes as long as it needs, unless the daemon falls silent.
func (s *storeCLI) download(ctx context.Context, file io.Writer) (int64, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(replyWait, func() { cancel(fmt.Errorf("the daemon has sent nothing for %v", replyWait)) })
	defer silence.Stop()

	s.preferAdminToken()
	resp, err := s.send(ctx, http.MethodGet, "/v1/resources/"+url.PathEscape(s.resource)+"/backup", nil)
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return 0, s.receive(resp, nil)
	}
	step := "copying"
	if inUse, err := strconv.ParseInt(resp.Header.Get(api.StoreSizeHeader), 10, 64); err == nil {
		step += " a store of " + size(inUse)
	}
	n, err := io.Copy(file, s.progress.reading(step, watch(resp.Body, func(int) { silence.Reset(replyWait) }), 0))
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("the daemon broke off after %s; its log says why", size(n))
	}
	return n, err
}

// publish gives a file its name, unless that has been taken meanwhile.
func publish(temporary, path string) error {
	if os.Link(temporary, path) == nil {
		return os.Remove(temporary)
	}
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, errExists(path))
	}
	return os.Rename(temporary, path) // this file system has no hard links
}

package sidecar

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/offline"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/xa"
)

// pageStoreType is known here only by name, so that a program need not link the adapter.
const pageStoreType = "pagestore"

// withDefaultStore gives a configuration that has no resources one page store.
func (c *Config) withDefaultStore() *Config {
	if len(c.resources) > 0 {
		return c
	}
	with := *c
	with.resources = map[string]*resourceConfig{api.DefaultStore: {kind: entry{value: pageStoreType}}}
	return &with
}

func isPageStore(a xa.Adapter) bool { return strings.EqualFold(a.Type, pageStoreType) }

// usedMark is an empty file that says a page store has been opened. It lies outside
// resources, which may be a volume of its own.
func (c *Config) usedMark(name string) string { return filepath.Join(c.dataDir, "used", name) }

// storeIsThere is false for a directory with only a lock, or a new volume's lost+found.
func (c *Config) storeIsThere(name string) bool {
	return slices.ContainsFunc([]string{"checkpoint", "restoring"}, func(file string) bool {
		_, err := os.Stat(filepath.Join(c.resourceDir(name), file))
		return !errors.Is(err, fs.ErrNotExist) // opening the store names any other error
	})
}

// checkNotLost keeps a new, empty store from standing in for one that has gone missing.
func (c *Config) checkNotLost(name string) error {
	if _, err := os.Stat(c.usedMark(name)); err == nil && !c.storeIsThere(name) {
		return fmt.Errorf("the page store in %s is gone: mount or restore it, or delete %s to start with an empty one", c.resourceDir(name), c.usedMark(name))
	}
	return nil
}

func (c *Config) markUsed(name string) error {
	mark := c.usedMark(name)
	if _, err := os.Stat(mark); err == nil || !c.storeIsThere(name) {
		return nil
	}
	if err := vfs.MkdirAll(vfs.OS{}, filepath.Dir(mark)); err != nil {
		return err
	}
	if err := os.WriteFile(mark, nil, 0o600); err != nil {
		return err
	}
	return vfs.OS{}.SyncDir(filepath.Dir(mark))
}

// open is the adapter's Open. A page store must be new, or still there.
func (c *Config) open(ctx context.Context, a xa.Adapter, cfg xa.Config) (xa.Resource, error) {
	if !isPageStore(a) {
		return a.Open(ctx, cfg)
	}
	if err := c.checkNotLost(cfg.Name); err != nil {
		return nil, err
	}
	store, err := a.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	if err := c.markUsed(cfg.Name); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return store, nil
}

func init() { offline.WithStore = withStore }

func withStore(file string, flags map[string]string, name string, use func(dir string) error) error {
	c, err := LoadConfig(file, flags)
	if err != nil {
		return err
	}
	if !resourceName.MatchString(name) {
		return fmt.Errorf("%q: %w", name, errResourceName)
	}
	if resources := c.withDefaultStore().resources; c.file != "" {
		if r := resources[name]; r == nil {
			return fmt.Errorf("%s has no resource %q, only: %s", c.file, name, strings.Join(slices.Sorted(maps.Keys(resources)), ", "))
		} else if !strings.EqualFold(r.kind.value, pageStoreType) {
			return fmt.Errorf("resource %q in %s is not a page store", name, c.file)
		}
	}
	// The store's own lock is not enough: its directory may have been moved from under the node.
	lock, err := vfs.OS{}.Lock(filepath.Join(c.journalDir(), "lock"))
	switch {
	case errors.Is(err, vfs.ErrLocked):
		return fmt.Errorf("the node in %s is running, or another command is at work there: stop it first", c.dataDir)
	case err == nil:
		defer func() { _ = lock.Close() }()
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	return use(c.resourceDir(name))
}

package sidecar

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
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

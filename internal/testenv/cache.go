package testenv

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// recipe is part of every cache key. Raise it when seeds or images are made differently.
const recipe = 3

// template is what a server starts from, outside its official image.
type template struct {
	installation
	key  string // changes with the binary
	data string // a data directory to copy
}

var templates memo[*kind, template]

func (k *kind) template() (template, error) {
	if k.program != "" {
		return template{installation: installation{binary: k.program}}, nil
	}
	return templates.get(k, func() (template, error) {
		inst, err := k.locate()
		if err != nil {
			return template{}, fmt.Errorf("%s: %w", k.install, err)
		}
		info, err := os.Stat(inst.binary)
		if err != nil {
			return template{}, err
		}
		sum := sha256.Sum256(fmt.Append(nil, recipe, inst, info.Size(), info.ModTime().Unix()))
		key := fmt.Sprintf("%s-%x", k.name, sum[:6])
		data, err := cached(key, func(dir string) error { return k.seedInto(inst.binary, dir) })
		return template{inst, key, data}, err
	})
}

// seedInto works in the temporary directory, since the server's user may be
// unable to reach the cache.
func (k *kind) seedInto(binary, dir string) (err error) {
	if k.seed == nil {
		return nil
	}
	tmp, err := os.MkdirTemp("", "tmd-test-seed-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(tmp)) }()
	data := filepath.Join(tmp, "data")
	if err := errors.Join(os.Mkdir(data, 0o700), handOver(tmp)); err != nil {
		return err
	}
	if err := k.seed(binary, data); err != nil {
		return err
	}
	return os.CopyFS(dir, os.DirFS(data))
}

// cached returns the named cache directory, which fill makes whole or not at all.
func cached(name string, fill func(dir string) error) (dir string, err error) {
	err = exclusively(name, func(root string) error {
		dir = filepath.Join(root, name)
		if _, err := os.Stat(dir); err == nil {
			return nil
		}
		partial := dir + ".partial"
		if err := errors.Join(os.RemoveAll(partial), os.Mkdir(partial, 0o755)); err != nil {
			return err
		}
		if err := fill(partial); err != nil {
			return err
		}
		return os.Rename(partial, dir)
	})
	return dir, err
}

// exclusively runs do under a lock that all test binaries share, and gives it
// the cache's directory.
func exclusively(name string, do func(root string) error) error {
	root, err := os.UserCacheDir()
	if err != nil {
		return err
	}
	root = filepath.Join(root, "tmd-testenv")
	if err := os.MkdirAll(root, 0o755); err != nil {
		return err
	}
	lock := flock.New(filepath.Join(root, name+".lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	return errors.Join(do(root), lock.Unlock())
}

package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
)

const format = 1

// contents is the store's file. Each change replaces all of it, so a branch's
// writes arrive in the same step in which its intent goes.
type contents struct {
	Format   int               `json:"format"`
	Identity string            `json:"identity"`
	Values   map[string]string `json:"values"`
	Prepared map[string]intent `json:"prepared"` // by XID
}

// intent is all that a prepared branch needs after a crash.
type intent struct {
	Writes map[string]string `json:"writes"`
	Locks  []string          `json:"locks"`
}

func (c *contents) read(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(data, c); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if c.Format != format {
		return fmt.Errorf("%s has format %d, and this program reads %d", path, c.Format, format)
	}
	return nil
}

// write leaves the old file or the new one, whenever the machine stops.
func (c *contents) write(path string) error {
	data, err := json.Marshal(c)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".tmp", data, 0o600); err != nil {
		return err
	}
	if err := syncPath(path + ".tmp"); err != nil {
		return err
	}
	if err := os.Rename(path+".tmp", path); err != nil {
		return err
	}
	return syncPath(filepath.Dir(path))
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}

// makeDir makes a directory and its parents, durably.
func makeDir(dir string) error {
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return syncPath(parent)
}

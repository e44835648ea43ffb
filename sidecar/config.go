package sidecar

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tmd-project/tmd/internal/api"
)

// Config is a node's configuration, as LoadConfig makes it.
type Config struct {
	file                                     string // empty if none was read
	node, dataDir, listen, token, adminToken string
	natsURL, natsListen, logLevel, logFormat string
	journal, otlpEndpoint                    string
	// A zero leaves the default to the manager or the journal.
	scanInterval, window, lease           time.Duration
	maxTransactions, maxOutcomes, maxKeys int
	resources                             map[string]*resourceConfig
}

func (c *Config) journalDir() string { return filepath.Join(c.dataDir, "journal") }

func (c *Config) resourceDir(name string) string { return filepath.Join(c.dataDir, "resources", name) }

// entry is a key with its value, or a table's header.
type entry struct {
	path  []string
	value string
	table bool
	// where is a file and line, a variable or a flag.
	where string
}

func (e entry) key() string { return strings.Join(e.path, ".") }

// fault says where an error is. It quotes no value, since any may be a secret.
func (e entry) fault(err error) error { return fmt.Errorf("%s: %s: %w", e.where, e.key(), err) }

var errUnknownKey = errors.New("unknown key")

// LoadConfig reads the TOML file at path, unless path is empty. TMD_* variables
// override it, and flags, keyed like "data_dir" or "nats.url", override those.
func LoadConfig(path string, flags map[string]string) (*Config, error) {
	entries, err := readConfigFile(path)
	if err != nil {
		return nil, err
	}
	c := &Config{file: path, dataDir: "tmd-data", listen: api.DefaultAddr, journal: "file", logLevel: "info", logFormat: "text", resources: map[string]*resourceConfig{}}
	overrides := overridesOf(flags)
	for _, e := range entries {
		if _, overridden := overrides[e.key()]; overridden {
			continue
		}
		if e.value, err = expand(e.value); err == nil {
			err = c.set(e)
		}
		if err != nil {
			return nil, e.fault(err)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(overrides)) {
		if err := c.set(overrides[key]); err != nil {
			return nil, overrides[key].fault(err)
		}
	}
	return c, nil
}

// overridesOf returns the flags, and the variables that no flag hides.
func overridesOf(flags map[string]string) map[string]entry {
	all := map[string]entry{}
	for _, s := range api.Settings {
		if value := os.Getenv(s.Variable()); value != "" {
			all[s.Key] = entry{path: strings.Split(s.Key, "."), value: value, where: s.Variable()}
		}
	}
	for key, value := range flags {
		all[key] = entry{path: strings.Split(key, "."), value: value, where: "--" + api.Setting{Key: key}.Flag()}
	}
	return all
}

func (c *Config) set(e entry) (err error) {
	switch {
	case e.path[0] == "resources" && len(e.path) > 1:
		return c.setResource(e)
	case e.key() == "resources", e.key() == "nats":
		if !e.table {
			return errors.New("it must be a table")
		}
		return nil
	case e.table:
		return errors.New("unknown table; there are [nats] and [resources.NAME]")
	}
	switch v := e.value; e.key() {
	case "node":
		c.node, err = nodeName(v)
	case "data_dir":
		c.dataDir, err = notEmpty(v)
	case "listen":
		c.listen, err = listenAddress(v)
	case "journal":
		c.journal, err = oneOf(v, "file", "nats")
	case "lease":
		c.lease, err = duration(v)
	case "otlp_endpoint":
		c.otlpEndpoint = v
	case "token":
		c.token, err = bearerToken(v)
	case "admin_token":
		c.adminToken, err = bearerToken(v)
	case "nats.url":
		c.natsURL = v
	case "nats.listen":
		c.natsListen, err = hostPort(v)
	case "log_level":
		c.logLevel, err = oneOf(v, "trace", "debug", "info", "warn", "error")
	case "log_format":
		c.logFormat, err = oneOf(v, "text", "json")
	case "scan_interval":
		c.scanInterval, err = duration(v)
	case "outcome_window":
		c.window, err = duration(v)
	case "max_transactions":
		c.maxTransactions, err = count(v)
	case "max_outcomes":
		c.maxOutcomes, err = count(v)
	case "max_idempotency_keys":
		c.maxKeys, err = count(v)
	default:
		err = errUnknownKey
	}
	return err
}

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
	natsLogin                                natsLogin
	apiTLS, natsTLS                          tlsFiles
	// A zero leaves the default to the part that uses the value.
	scanInterval, window, lease           time.Duration
	maxTransactions, maxOutcomes, maxKeys int
	maxClients                            int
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
	overrides, given := overridesOf(flags), map[string]entry{}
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
		given[e.key()] = e
	}
	for _, key := range slices.Sorted(maps.Keys(overrides)) {
		if err := c.set(overrides[key]); err != nil {
			return nil, overrides[key].fault(err)
		}
	}
	maps.Copy(given, overrides)
	if err := c.checkTogether(given); err != nil {
		return nil, err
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

func (c *Config) set(e entry) error {
	switch {
	case e.path[0] == "resources" && len(e.path) > 1:
		return c.setResource(e)
	case e.key() == "resources", e.key() == "nats":
		if !e.table {
			return errors.New("it must be a table")
		}
		return nil
	case e.table:
		return unknownTable(e.path)
	}
	setters := c.setters()
	if set := setters[e.key()]; set != nil {
		return set(e.value)
	}
	return unknownKey(e.path, slices.Sorted(maps.Keys(setters)))
}

// setters has every key but those of the resources.
func (c *Config) setters() map[string]func(value string) error {
	return map[string]func(string) error{
		"node":                 into(&c.node, nodeName),
		"data_dir":             into(&c.dataDir, notEmpty),
		"listen":               into(&c.listen, listenAddress),
		"token":                into(&c.token, bearerToken),
		"admin_token":          into(&c.adminToken, bearerToken),
		"tls_cert":             into(&c.apiTLS.cert, filePath),
		"tls_key":              into(&c.apiTLS.key, filePath),
		"tls_client_ca":        into(&c.apiTLS.ca, filePath),
		"journal":              into(&c.journal, choice("file", "nats")),
		"lease":                into(&c.lease, leaseTime),
		"otlp_endpoint":        into(&c.otlpEndpoint, optionalHTTPURL),
		"log_level":            into(&c.logLevel, choice("trace", "debug", "info", "warn", "error")),
		"log_format":           into(&c.logFormat, choice("text", "json")),
		"scan_interval":        into(&c.scanInterval, duration),
		"outcome_window":       into(&c.window, duration),
		"max_clients":          into(&c.maxClients, count),
		"max_transactions":     into(&c.maxTransactions, count),
		"max_outcomes":         into(&c.maxOutcomes, count),
		"max_idempotency_keys": into(&c.maxKeys, count),
		"nats.url":             into(&c.natsURL, natsServers),
		"nats.listen":          into(&c.natsListen, hostPort),
		"nats.user":            into(&c.natsLogin.user, notEmpty),
		"nats.password":        into(&c.natsLogin.password, notEmpty),
		"nats.token":           into(&c.natsLogin.token, notEmpty),
		"nats.creds_file":      into(&c.natsLogin.credsFile, filePath),
		"nats.tls_cert":        into(&c.natsTLS.cert, filePath),
		"nats.tls_key":         into(&c.natsTLS.key, filePath),
		"nats.tls_ca":          into(&c.natsTLS.ca, filePath),
	}
}

func into[T any](field *T, parse func(string) (T, error)) func(string) error {
	return func(value string) (err error) {
		*field, err = parse(value)
		return err
	}
}

// checkTogether refuses keys that lack or contradict each other, so that no
// setting for security is silently left unused.
func (c *Config) checkTogether(given map[string]entry) error {
	has := func(key string) bool { return given[key].value != "" }
	const oneLogin = "give only one of nats.user, nats.token, nats.creds_file and a login in nats.url"
	inURL, noServer := strings.Contains(c.natsURL, "@"), !has("nats.url") && !has("nats.listen")
	for _, rule := range []struct {
		key     string
		broken  bool
		message string
	}{
		{"tls_cert", !has("tls_key"), "it needs tls_key"},
		{"tls_key", !has("tls_cert"), "it needs tls_cert"},
		{"tls_client_ca", !has("tls_cert"), "it needs tls_cert and tls_key"},
		{"tls_cert", strings.HasPrefix(c.listen, unixScheme), "TLS is for a TCP port, and listen is a socket"},
		{"journal", c.journal == "nats" && !has("nats.url"), "a replicated journal needs nats.url, since the embedded server stores nothing"},
		{"nats.listen", has("nats.url"), "it is for the embedded server, which runs only without nats.url"},
		{"nats.user", !has("nats.password"), "it needs nats.password"},
		{"nats.password", !has("nats.user"), "it needs nats.user"},
		{"nats.user", inURL || has("nats.token") || has("nats.creds_file"), oneLogin},
		{"nats.token", inURL || has("nats.creds_file"), oneLogin},
		{"nats.creds_file", inURL, oneLogin},
		{"nats.creds_file", !has("nats.url"), "it needs nats.url; the embedded server takes a user or a token"},
		{"nats.tls_cert", !has("nats.tls_key"), "it needs nats.tls_key"},
		{"nats.tls_key", !has("nats.tls_cert"), "it needs nats.tls_cert"},
		{"nats.tls_cert", noServer, "it needs nats.url or nats.listen"},
		{"nats.tls_ca", !has("nats.url") && !has("nats.tls_cert"), "it needs nats.url, or for the embedded server nats.tls_cert and nats.tls_key"},
	} {
		if has(rule.key) && rule.broken {
			return given[rule.key].fault(errors.New(rule.message))
		}
	}
	return nil
}

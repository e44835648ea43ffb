package sidecar

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/textfile"
)

// Config is a node's configuration, as LoadConfig makes it.
type Config struct {
	node, dataDir, listen, token, adminToken string
	natsURL, natsListen, logLevel, logFormat string
	scanInterval, window                     time.Duration
	maxTransactions, maxOutcomes, maxKeys    int
	resources                                map[string]*resourceConfig
}

type resourceConfig struct {
	kind, url      string
	maxConnections int
	remote         bool
	settings       map[string]string
	// where says where each key was given, and under "" the resource.
	where map[string]string
}

// given is a key's value, and where it came from.
type given struct {
	path         []string
	value, where string
}

var (
	variable     = regexp.MustCompile(`\$\{\w+\}`)
	resourceName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,62}$`)
)

// LoadConfig reads the TOML file at path, unless path is empty. TMD_* variables
// override it, and flags, keyed like "data_dir" or "nats.url", override those.
func LoadConfig(path string, flags map[string]string) (*Config, error) {
	values := map[string]given{}
	if path != "" {
		if err := readFile(path, values); err != nil {
			return nil, err
		}
	}
	overridden := map[string]bool{}
	for _, s := range api.Settings {
		if value := os.Getenv(s.Variable()); value != "" {
			values[s.Key], overridden[s.Key] = given{strings.Split(s.Key, "."), value, s.Variable()}, true
		}
	}
	for key, value := range flags {
		values[key], overridden[key] = given{strings.Split(key, "."), value, "--" + api.Setting{Key: key}.Flag()}, true
	}
	c := &Config{dataDir: "tmd-data", listen: api.DefaultAddr, logLevel: "info", resources: map[string]*resourceConfig{}}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		g := values[key]
		var err error
		if !overridden[key] {
			g.value, err = expand(g.value)
		}
		if err == nil {
			err = c.set(key, g)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %s: %w", g.where, key, err)
		}
	}
	return c, nil
}

func expand(s string) (expanded string, err error) {
	expanded = variable.ReplaceAllStringFunc(s, func(ref string) string {
		value, ok := os.LookupEnv(ref[2 : len(ref)-1])
		if !ok {
			err = fmt.Errorf("the environment variable in %s is not set", ref)
		}
		return value
	})
	return expanded, err
}

func readFile(path string, values map[string]given) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if data, err = textfile.Decode(data); err == nil {
		err = toml.Unmarshal(data, new(map[string]any))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf("%s, line %d: %w", path, line, err)
	} else if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	// The decoder has checked the syntax; only the parser knows each key's line.
	var walk func(prefix []string, n *unstable.Node) []string
	walk = func(prefix []string, n *unstable.Node) []string {
		key, where := slices.Clone(prefix), ""
		for it := n.Key(); it.Next(); {
			key = append(key, string(it.Node().Data))
			where = fmt.Sprintf("%s, line %d", path, 1+bytes.Count(data[:it.Node().Raw.Offset], []byte("\n")))
		}
		switch {
		case n.Kind == unstable.Table && len(key) == 2 && key[0] == "resources":
			values[strings.Join(key, ".")] = given{append(slices.Clone(key), ""), "", where}
		case n.Kind == unstable.Table:
		case n.Kind == unstable.ArrayTable || n.Value().Kind == unstable.Array:
			err = fmt.Errorf("%s: %s cannot be an array", where, strings.Join(key, "."))
		case n.Value().Kind == unstable.InlineTable:
			for it := n.Value().Children(); it.Next(); {
				walk(key, it.Node())
			}
		default:
			values[strings.Join(key, ".")] = given{key, string(n.Value().Data), where}
		}
		return key
	}
	var p unstable.Parser
	var table []string
	for p.Reset(data); err == nil && p.NextExpression(); {
		if n := p.Expression(); n.Kind == unstable.KeyValue {
			walk(table, n)
		} else {
			table = walk(nil, n)
		}
	}
	return cmp.Or(err, p.Error())
}

// set quotes no value in its errors, since any may be a secret.
func (c *Config) set(key string, g given) (err error) {
	switch v := g.value; key {
	case "node":
		c.node = v
		if v == "" || len(v) > 255 || !utf8.ValidString(v) || strings.Contains(v, "/") || strings.ContainsFunc(v, unicode.IsControl) {
			err = errors.New("a node's name is 1 to 255 bytes of UTF-8, without '/' or control characters")
		}
	case "data_dir":
		if c.dataDir = v; v == "" {
			err = errors.New("it cannot be empty")
		}
	case "listen":
		c.listen = v
	case "journal":
		if v != "file" {
			err = errors.New(`unsupported: this version has only "file"`)
		}
	case "token":
		c.token = v
	case "admin_token":
		c.adminToken = v
	case "nats.url":
		c.natsURL = v
	case "nats.listen":
		c.natsListen = v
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
		if len(g.path) != 3 || g.path[0] != "resources" {
			return errors.New("unknown key")
		}
		return c.setResource(g.path[1], g.path[2], g)
	}
	return err
}

func (c *Config) setResource(name, key string, g given) (err error) {
	r := c.resources[name]
	if r == nil {
		if !resourceName.MatchString(name) {
			return errors.New("a resource's name is 1 to 63 letters, digits, '_', '-' and '.', and starts with neither of the last two")
		}
		for other := range c.resources {
			if strings.EqualFold(name, other) {
				return fmt.Errorf("only letter case tells it from resource %q, which some file systems ignore", other)
			}
		}
		r = &resourceConfig{settings: map[string]string{}, where: map[string]string{"": g.where}}
		c.resources[name] = r
	}
	r.where[key] = g.where
	switch key {
	case "":
	case "type":
		r.kind = strings.ToLower(g.value)
	case "url":
		r.url = g.value
	case "max_connections":
		r.maxConnections, err = count(g.value)
	case "remote":
		g.value, err = oneOf(g.value, "true", "false")
		r.remote = g.value == "true"
	default:
		r.settings[key] = g.value
	}
	return err
}

func oneOf(value string, choices ...string) (string, error) {
	if value = strings.ToLower(value); !slices.Contains(choices, value) {
		return "", fmt.Errorf("it must be one of: %s", strings.Join(choices, ", "))
	}
	return value, nil
}

func duration(value string) (time.Duration, error) {
	if d, err := time.ParseDuration(value); err == nil && d > 0 {
		return d, nil
	}
	return 0, errors.New(`it must be a positive duration with a unit, such as "30s"`)
}

func count(value string) (int, error) {
	if n, err := strconv.Atoi(strings.ReplaceAll(value, "_", "")); err == nil && n > 0 {
		return n, nil
	}
	return 0, errors.New("it must be a positive whole number")
}

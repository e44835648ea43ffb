package sidecar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

type resourceConfig struct {
	maxConnections int
	remote         bool
	// The entries keep their places, since only Serve knows the adapters that
	// they are checked against.
	kind, url entry
	settings  []entry
}

// A resource's name is also that of a directory.
var resourceName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,62}$`)

var errResourceName = errors.New("a resource's name is 1 to 63 ASCII letters, digits, '_', '-' and '.', and starts with neither of the last two")

// setResource takes an entry under resources.NAME.
func (c *Config) setResource(e entry) error {
	r, err := c.resource(e)
	switch {
	case err != nil:
		return err
	case len(e.path) == 2 && e.table:
		return nil
	case len(e.path) == 2:
		return errors.New("a resource is a table, such as [resources.orders]")
	case len(e.path) > 3 || e.table:
		return errors.New(`a resource holds no tables; put a name that has a dot in quotes, as in [resources."a.b"]`)
	}
	switch e.path[2] {
	case "type":
		r.kind = e
	case "url":
		r.url = e
	case "max_connections":
		r.maxConnections, err = count(e.value)
	case "remote":
		e.value, err = oneOf(e.value, "true", "false")
		r.remote = e.value == "true"
	default:
		r.settings = append(r.settings, e)
	}
	return err
}

// resource returns the resource that an entry is about, and adds it if it is new.
func (c *Config) resource(e entry) (*resourceConfig, error) {
	name := e.path[1]
	if r := c.resources[name]; r != nil {
		return r, nil
	}
	if !resourceName.MatchString(name) {
		return nil, errResourceName
	}
	for other := range c.resources {
		if strings.EqualFold(name, other) {
			return nil, fmt.Errorf("only letter case tells it from resource %q, and some file systems ignore that", other)
		}
	}
	c.resources[name] = &resourceConfig{kind: entry{path: []string{"resources", name, "type"}, where: e.where}}
	return c.resources[name], nil
}

// chooseAdapters returns each resource's adapter, and checks the keys that are left to it.
func (c *Config) chooseAdapters(adapters []xa.Adapter) (map[string]xa.Adapter, error) {
	var types []string
	for _, a := range adapters {
		types = append(types, strings.ToLower(a.Type))
	}
	chosen := map[string]xa.Adapter{}
	for _, name := range slices.Sorted(maps.Keys(c.resources)) {
		r := c.resources[name]
		kind, err := oneOf(r.kind.value, types...)
		if err != nil {
			for _, e := range r.settings {
				if r.kind.value == "" && nearest(e.path[2], []string{"type"}) != "" {
					return nil, e.fault(fmt.Errorf("%w%s", errUnknownKey, suggest("type")))
				}
			}
			return nil, r.kind.fault(err)
		}
		a := adapters[slices.Index(types, kind)]
		known := append([]string{"type", "url", "max_connections", "remote"}, a.Settings...)
		if isPageStore(a) {
			known = append([]string{"type", "remote"}, a.Settings...) // it refuses the other two
		}
		for _, e := range r.settings {
			if !slices.Contains(known, e.path[2]) {
				return nil, e.fault(fmt.Errorf("%w; type %s takes %s%s", errUnknownKey, a.Type, strings.Join(known, ", "), c.resourceKeyHint(e.path[2], known)))
			}
		}
		chosen[name] = a
	}
	return chosen, nil
}

// openResources opens all of the resources, or none.
func (c *Config) openResources(ctx context.Context, adapters map[string]xa.Adapter, log hclog.Logger) (map[string]tm.Resource, error) {
	resources := map[string]tm.Resource{}
	for _, name := range slices.Sorted(maps.Keys(c.resources)) {
		r := c.resources[name]
		opened, err := c.open(ctx, adapters[name], r.adapterConfig(name, c.resourceDir(name), log.Named(name)))
		if err != nil {
			closeResources(resources, log)
			if where := r.placeOf(err); where != "" {
				return nil, fmt.Errorf("%s: resource %s: %w", where, name, err)
			}
			return nil, fmt.Errorf("resource %s: %w", name, err)
		}
		resources[name] = tm.Resource{Resource: opened, Remote: r.remote}
	}
	return resources, nil
}

func (r *resourceConfig) adapterConfig(name, dir string, log hclog.Logger) xa.Config {
	settings := map[string]string{}
	for _, e := range r.settings {
		settings[e.path[2]] = e.value
	}
	return xa.Config{Name: name, URL: r.url.value, MaxConnections: r.maxConnections, Settings: settings, Dir: dir, Logger: log}
}

// placeOf returns the line that an adapter's refusal is about: that of the
// setting with which it begins, or else of the url or the type.
func (r *resourceConfig) placeOf(err error) string {
	for _, e := range r.settings {
		if strings.HasPrefix(err.Error(), e.path[2]+" ") {
			return e.where
		}
	}
	return cmp.Or(r.url.where, r.kind.where)
}

func closeResources(resources map[string]tm.Resource, log hclog.Logger) {
	for name, r := range resources {
		if err := r.Close(); err != nil {
			log.Warn("cannot close a resource", "resource", name, "error", err)
		}
	}
}

package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/tmd-project/tmd/adapters/internal/durability"
	"github.com/tmd-project/tmd/xa"
)

const (
	defaultConnections  = 32
	phaseTwoConnections = 16
	// openTimeout is how long Open waits before it takes the server to be down.
	openTimeout = 2 * time.Second
	// replyTimeout bounds a request. No script waits in the server.
	replyTimeout = 10 * time.Second
	poolTimeout  = 5 * time.Second

	defaultLongestString = 512 << 20
)

var silenceDriver = sync.OnceFunc(logging.Disable)

func open(ctx context.Context, cfg xa.Config) (xa.Resource, error) {
	relaxed, err := durability.Relaxed(cfg)
	if err != nil {
		return nil, err
	}
	silenceDriver()
	r := &resource{log: cmp.Or(cfg.Logger, hclog.NewNullLogger()), relaxed: relaxed}
	r.longestString.Store(defaultLongestString)
	size := cmp.Or(cfg.MaxConnections, defaultConnections)
	if r.work, err = newClient(cfg.URL, size, r.inspect); err != nil {
		return nil, err
	}
	// Phase two gets through whatever has become of the server's settings.
	if r.phaseTwo, err = newClient(cfg.URL, min(size, phaseTwoConnections), checkServer); err != nil {
		return nil, errors.Join(err, r.work.Close())
	}

	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	_, err = start(ctx, func() (int64, error) { return r.work.HLen(ctx, preparedKey).Result() }).wait(ctx)
	if e, ok := errors.AsType[*xa.Error](classify(err)); ok && !e.Retryable {
		_ = r.Close()
		return nil, e
	}
	return r, nil
}

func newClient(text string, size int, check func(context.Context, *goredis.Conn) error) (*goredis.Client, error) {
	opts, err := parseURL(text)
	if err != nil {
		return nil, err
	}
	opts.Protocol, opts.ClientName, opts.DisableIdentity = 2, "", true
	opts.MaxRetries, opts.DialerRetries = -1, 1
	opts.PoolSize, opts.MaxActiveConns, opts.MinIdleConns, opts.PoolTimeout = size, size, 0, poolTimeout
	opts.ReadTimeout, opts.WriteTimeout = replyTimeout, replyTimeout
	opts.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	opts.OnConnect = func(ctx context.Context, c *goredis.Conn) error {
		if err := check(ctx, c); err != nil {
			return fmt.Errorf("%w", classify(err)) // the driver takes off one wrapping
		}
		return nil
	}
	return goredis.NewClient(opts), nil
}

// parseURL passes on none of the driver's messages, which may quote a password.
func parseURL(text string) (*goredis.Options, error) {
	if text == "" {
		return nil, errors.New(`a redis resource needs a url, such as "redis://127.0.0.1:6379/0"`)
	}
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || (u.Scheme != "unix" && strings.Contains(u.EscapedPath()+u.RawQuery+u.Fragment, "@")) {
		return nil, errors.New("the url is malformed; in a password, write each of @ / ? # % and space as %XX")
	}
	if u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix" {
		return nil, errors.New("the url must begin with redis://, rediss:// or unix://")
	}
	if u.Query().Has("addr") || strings.Contains(u.Host, ",") {
		return nil, errors.New("the url names several servers, and Redis Cluster and Sentinel are not supported")
	}
	opts, err := goredis.ParseURL(u.String())
	if err != nil {
		return nil, errors.New("the url has a path that is not a database number, or an option that is unknown or has a bad value")
	}
	return opts, nil
}

var errCluster = xa.Errorf(xa.OpFailed, "the server is in cluster mode, which is not supported: one script must be able to reach every key")

// checkServer refuses a server on which the scripts cannot work.
func checkServer(ctx context.Context, c *goredis.Conn) error {
	reply, err := c.Do(ctx, "HELLO", 2).Slice()
	if goredis.HasErrorPrefix(err, "unknown command") {
		return xa.Errorf(xa.OpFailed, "the server has no HELLO command; Redis 7.0 or later is needed")
	} else if err != nil {
		return err
	}
	about := map[string]string{}
	for i := 0; i < len(reply); i += 2 {
		about[verdict(reply).text(i)] = verdict(reply).text(i + 1)
	}
	major, _, _ := strings.Cut(about["version"], ".")
	switch version, _ := strconv.Atoi(major); {
	case about["mode"] == "cluster":
		return errCluster
	case about["mode"] == "sentinel":
		return xa.Errorf(xa.OpFailed, "the server is a Sentinel: give the url of the primary")
	case version < 7:
		return xa.Errorf(xa.OpFailed, "the server's version is %.20q; Redis 7.0 or later is needed", about["version"])
	case about["role"] == "replica":
		return xa.Errorf(xa.Unavailable, "the server is a replica, which cannot prepare")
	}
	return nil
}

// inspect checks each new connection, since a server may restart with other settings.
func (r *resource) inspect(ctx context.Context, c *goredis.Conn) error {
	if err := checkServer(ctx, c); err != nil {
		return err
	}
	settings, err := readSettings(ctx, c)
	if err != nil {
		return err
	}
	if n, err := strconv.ParseInt(settings["proto-max-bulk-len"], 10, 64); err == nil {
		r.longestString.Store(n)
	}
	if r.relaxed {
		return nil
	}
	var changes, unchecked []string
	need := func(name, want string) {
		if got := settings[name]; got == "" {
			unchecked = append(unchecked, name+" "+want)
		} else if got != want {
			changes = append(changes, name+" "+want)
		}
	}
	need("appendonly", "yes")
	need("appendfsync", "always")
	need("no-appendfsync-on-rewrite", "no")
	// A volatile policy spares tmd's keys, which have no expiry.
	if settings["maxmemory"] != "0" && !strings.HasPrefix(settings["maxmemory-policy"], "volatile-") {
		need("maxmemory-policy", "noeviction")
	}
	if len(changes) > 0 {
		return durability.Refusal(changes...)
	}
	if len(unchecked) > 0 {
		r.warnUnchecked.Do(func() {
			r.log.Warn("the server does not show all its settings; it can lose half of a commit unless it has these", "settings", strings.Join(unchecked, ", "))
		})
	}
	return nil
}

// readSettings returns those that the server shows. Hosted ones forbid CONFIG, and INFO has some of them.
func readSettings(ctx context.Context, c *goredis.Conn) (map[string]string, error) {
	settings := map[string]string{}
	config := goredis.NewMapStringStringCmd(ctx, "CONFIG", "GET", "append*", "no-appendfsync-on-rewrite", "maxmemory*", "proto-max-bulk-len")
	if err := c.Process(ctx, config); err != nil && !isReply(err) {
		return nil, err
	}
	if config.Val()["appendonly"] == "" {
		info, err := c.InfoMap(ctx, "persistence", "memory").Result()
		if err != nil && !isReply(err) {
			return nil, err
		}
		settings["appendonly"] = map[string]string{"0": "no", "1": "yes"}[info["Persistence"]["aof_enabled"]]
		settings["maxmemory"], settings["maxmemory-policy"] = info["Memory"]["maxmemory"], info["Memory"]["maxmemory_policy"]
	}
	maps.Copy(settings, config.Val())
	return settings, nil
}

package redis_test

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/redis"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
)

// use opens a resource and commits through it. On a slow machine Open takes the
// server to be down, and a refusal then comes at the first use.
func use(t *testing.T, cfg xa.Config) (err error) {
	defer func() {
		if err != nil {
			require.NotContains(t, err.Error(), testenv.Password)
		}
	}()
	r, err := redis.Adapter().Open(t.Context(), cfg)
	if err != nil {
		return err
	}
	defer func() { require.NoError(t, r.Close()) }()
	b := (&database{T: t, resource: r}).begin("INCR app:n")
	if err := b.vote(); err != nil {
		return err
	}
	return b.tell()
}

func changed(t *testing.T, text string, change func(*url.URL)) string {
	u, err := url.Parse(text)
	require.NoError(t, err)
	change(u)
	return u.String()
}

// user makes an ACL user with these rules, and returns the database's URL for it.
func (d *database) user(name, rules string) string {
	d.do("ACL SETUSER " + name + " reset on >p@ss/" + testenv.Password + " " + rules)
	return changed(d.T, d.url, func(u *url.URL) { u.User = url.UserPassword(name, "p@ss/"+testenv.Password) })
}

// documentedRules are those in docs/redis.md.
const documentedRules = "~tmd1:* ~app:* +@read +@write +@scripting +@connection -@dangerous +time +info +config|get"

func TestServerSettings(t *testing.T) {
	t.Parallel()
	d := databaseAt(t, testenv.Redis(t).URL)
	hosted := d.user("hosted", "~* +@all -config")
	relaxed := map[string]string{"durability": "relaxed"}
	for _, c := range []struct {
		settings, want string
		inINFO         bool
	}{
		{"appendfsync everysec", "set appendfsync always there", false},
		{"no-appendfsync-on-rewrite yes", "no-appendfsync-on-rewrite no", false},
		{"maxmemory 1gb maxmemory-policy allkeys-lru", "maxmemory-policy noeviction", true},
		{"maxmemory 1gb maxmemory-policy volatile-lru", "", false},
		{"maxmemory-policy allkeys-lru", "", false},
		{"appendonly no", "appendonly yes", true},
	} {
		d.do("CONFIG SET appendfsync always no-appendfsync-on-rewrite no maxmemory 0", "CONFIG SET "+c.settings)
		if err := use(t, xa.Config{URL: d.url}); c.want == "" {
			require.NoError(t, err, c.settings)
		} else {
			require.ErrorContains(t, err, c.want)
			require.ErrorContains(t, err, `durability = "relaxed"`)
		}
		require.NoError(t, use(t, xa.Config{URL: d.url, Settings: relaxed}), c.settings)

		var log bytes.Buffer
		if err := use(t, xa.Config{URL: hosted, Logger: hclog.New(&hclog.LoggerOptions{Output: &log})}); c.inINFO {
			require.ErrorContains(t, err, c.want)
		} else {
			require.NoError(t, err, c.settings)
			require.Contains(t, log.String(), "appendfsync always")
		}
	}
	require.ErrorContains(t, use(t, xa.Config{URL: d.url, Settings: map[string]string{"durability": "no"}}), `"strict" or "relaxed"`)

	// A full server takes no new branch, and still finishes those that it has.
	b := d.begin("INCR full").prepare()
	d.do("CONFIG SET maxmemory-policy noeviction maxmemory 1")
	wantError(t, d.begin("INCR other").vote(), xa.Unavailable, "OOM")
	wantError(t, d.begin("INCR other").Commit(t.Context()), xa.Unavailable, "OOM")
	b.commit()
	require.Equal(t, []any{"1", nil}, d.do("MGET full other"))

	d.do("CONFIG SET maxmemory 0 proto-max-bulk-len 1mb", "SETRANGE long 1048574 x")
	r, err := redis.Adapter().Open(t.Context(), xa.Config{URL: d.url, Settings: relaxed})
	require.NoError(t, err)
	defer func() { _ = r.Close() }()
	short := &database{T: t, resource: r}
	wantError(t, short.begin("STRLEN long", "APPEND long xx").vote(), xa.OpFailed, "proto-max-bulk-len")
	short.begin("APPEND long x").prepare().commit()
}

func TestClusterIsRefused(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t, "cluster-enabled=yes")
	for _, url := range []string{server.URL, server.URL + "/1"} {
		require.ErrorContains(t, use(t, xa.Config{URL: url}), "cluster mode, which is not supported")
	}
}

func TestBadURLs(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for text, want := range map[string]string{
		"": "needs a url",
		strings.Replace(d.url, "redis", "http", 1):           "redis://",
		strings.Replace(d.url, "@", "/x@", 1):                "%XX",
		d.url + "x":                                          "database number",
		d.url + "?" + testenv.Password + "=1":                "option",
		d.url + "?addr=x":                                    "Cluster",
		d.url + "0000":                                       "out of range",
		strings.Replace(d.url, "@", "x@", 1):                 "user or password",
		changed(t, d.url, func(u *url.URL) { u.User = nil }): "user or password",
	} {
		require.ErrorContains(t, use(t, xa.Config{URL: text}), want)
	}
}

func TestOpensWhileTheServerIsOutOfReach(t *testing.T) {
	t.Parallel()
	direct := newDatabase(t)
	link := testenv.Proxy(t, direct.url)
	link.Cut()
	d := direct.through(link.URL)
	wantError(t, d.begin("INCR k").vote(), xa.Unavailable, "connection")
	link.Restore()
	d.begin("INCR k").prepare().commit()
	require.Equal(t, "1", d.do("GET k"))
	require.Nil(t, newDatabase(t).do("GET k"), "it is in another database too")
}

func TestACLUser(t *testing.T) {
	t.Parallel()
	admin := newDatabase(t)
	d := admin.through(admin.user("app", documentedRules))
	d.do("SET app:n 1 EX 100000", "XADD app:s * f v")
	d.begin("INCR app:n", "GET app:n", "PERSIST app:n", "XADD app:s * f v", "XLEN app:s").prepare().commit()
	require.NotEmpty(t, d.server())
	wantError(t, d.begin("INCR app:n", "SET theirs 1").vote(), xa.OpFailed, "NOPERM")
	_, err := d.begin().try("GET theirs")
	wantError(t, err, xa.OpFailed, "theirs")

	// A right that is taken away holds phase two up, and costs no write.
	for _, right := range []string{"incrby", "hdel", "setrange", "type"} {
		d.do("DEL app:a app:b")
		b := d.begin("SET app:a 1", "INCRBY app:b 1").prepare()
		d.do("ACL SETUSER app -" + right)
		wantError(t, b.tell(), xa.OpFailed, "")
		wantError(t, d.begin("INCRBY app:c 1").vote(), xa.OpFailed, "")
		require.Equal(t, []any{nil, nil}, d.do("MGET app:a app:b"), right)
		d.do("ACL SETUSER app +" + right)
		b.commit()
		require.Equal(t, []any{"1", "1"}, d.do("MGET app:a app:b"), right)
	}
	d.wantClean()
}

// behindTLS returns the database's URL at a front that speaks TLS, with a certificate that nobody trusts.
func (d *database) behindTLS() string {
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: donor.TLS.Certificates})
	require.NoError(d, err)
	var wg sync.WaitGroup
	d.Cleanup(func() { _ = listener.Close(); wg.Wait() })
	relay := func(to, from net.Conn) { _, _ = io.Copy(to, from); _ = to.Close() }
	wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			if server, err := net.Dial("tcp", d.outside.Options().Addr); err == nil {
				wg.Go(func() { relay(server, client) })
				wg.Go(func() { relay(client, server) })
			}
		}
	})
	return changed(d.T, d.url, func(u *url.URL) { u.Scheme, u.Host = "rediss", listener.Addr().String() })
}

func TestTLS(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	secure := d.behindTLS()
	wantError(t, use(t, xa.Config{URL: secure}), xa.OpFailed, "certificate")
	require.NoError(t, use(t, xa.Config{URL: secure + "?skip_verify=true"}))
	require.Equal(t, "1", d.do("GET app:n"))
}

package redis_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/redis"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
	"github.com/tmd-project/tmd/xa/xatest"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// patience bounds every wait. It is only reached when something is broken.
const patience = time.Minute

// database is one database, seen from outside and through a resource.
type database struct {
	*testing.T
	url      string
	outside  *goredis.Client
	resource xa.Resource
}

func newDatabase(t *testing.T) *database { return databaseAt(t, testenv.SharedRedis(t).NewDatabase(t)) }

func databaseAt(t *testing.T, url string) *database {
	opts, err := goredis.ParseURL(url)
	require.NoError(t, err)
	opts.Protocol, opts.ReadTimeout = 2, patience
	d := &database{T: t, url: url, outside: goredis.NewClient(opts)}
	t.Cleanup(func() { _ = d.outside.Close() })
	return d.through(url)
}

// through returns the database with another resource, as a second daemon has.
func (d *database) through(url string) *database {
	other := *d
	other.resource = open(d.T, url)
	d.Cleanup(func() { _ = other.resource.Close() })
	return &other
}

func (d *database) in(t *testing.T) *database {
	sub := *d
	sub.T = t
	return &sub
}

const connections = 8

func open(t *testing.T, url string) xa.Resource {
	r, err := redis.Adapter().Open(t.Context(), xa.Config{URL: url, MaxConnections: connections})
	require.NoError(t, err)
	return r
}

func words(command string) (args []any) {
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	return args
}

// do runs commands outside tmd, and returns the last reply.
func (d *database) do(commands ...string) (reply any) {
	d.Helper()
	for _, command := range commands {
		var err error
		if reply, err = d.outside.Do(d.Context(), words(command)...).Result(); !errors.Is(err, goredis.Nil) {
			require.NoError(d, err, command)
		}
	}
	return reply
}

func (d *database) await(what string, done func() bool) {
	d.Helper()
	require.Eventually(d, done, patience, 5*time.Millisecond, what)
}

// wantClean checks that no branch, lock or shadow is left.
func (d *database) wantClean() {
	d.Helper()
	for _, key := range d.outside.Keys(d.Context(), "tmd1:*").Val() {
		require.Regexp(d, "^tmd1:(id$|count$|committed$|next:)", key)
	}
}

func opOf(args ...any) json.RawMessage {
	body, _ := json.Marshal(map[string]any{"resource": "r", "command": args})
	return body
}

func op(command string) json.RawMessage { return opOf(words(command)...) }

type branch struct {
	xa.Branch
	d       *database
	xid     xa.XID
	receipt xa.Receipt
}

func newXID() xa.XID { return xa.XID{Transaction: strings.ToLower(rand.Text()), Branch: "b"} }

func (d *database) beginAs(xid xa.XID, opts xa.Options, commands ...string) *branch {
	d.Helper()
	handle, err := d.resource.Begin(d.Context(), xid, opts)
	require.NoError(d, err)
	b := &branch{Branch: handle, d: d, xid: xid}
	for _, command := range commands {
		b.value(command)
	}
	return b
}

func (d *database) begin(commands ...string) *branch {
	d.Helper()
	return d.beginAs(newXID(), xa.Options{}, commands...)
}

func (b *branch) try(command string) (value string, err error) {
	result, err := b.Exec(b.d.Context(), op(command))
	return strings.TrimSuffix(strings.TrimPrefix(string(result), `{"value":`), "}"), err
}

// value runs a command that must succeed, and returns its reply as JSON.
func (b *branch) value(command string) string {
	b.d.Helper()
	value, err := b.try(command)
	require.NoError(b.d, err, command)
	return value
}

func (b *branch) vote() (err error) {
	if _, b.receipt, err = b.Prepare(b.d.Context()); err != nil {
		_ = b.Rollback(context.Background())
	}
	return err
}

func (b *branch) prepare() *branch {
	b.d.Helper()
	require.NoError(b.d, b.vote())
	return b
}

func (b *branch) tell() error { return b.d.resource.Commit(b.d.Context(), b.xid, b.receipt) }

func (b *branch) commit() {
	b.d.Helper()
	require.NoError(b.d, b.tell())
}

func (b *branch) rollback() {
	b.d.Helper()
	require.NoError(b.d, b.d.resource.Rollback(b.d.Context(), b.xid, b.receipt))
}

func wantError(t *testing.T, err error, code xa.Code, text string) {
	t.Helper()
	e, ok := errors.AsType[*xa.Error](err)
	require.True(t, ok, "got %v; want an *xa.Error with %q", err, text)
	require.Equal(t, code, e.Code, e.Message)
	require.Contains(t, e.Message, text)
}

func TestConformance(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	d := databaseAt(t, server.NewDatabase(t))
	xatest.Run(t, xatest.Harness{
		Open:  func(t *testing.T) xa.Resource { return open(t, d.url) },
		Write: func(key, value string) json.RawMessage { return opOf("SET", key, value) },
		Read:  func(key string) json.RawMessage { return opOf("GET", key) },
		Committed: func(t *testing.T, key string) string {
			value, _ := d.in(t).do("GET " + key).(string)
			return value
		},
		Connections: connections,
		ReadLocks:   true,
		VoteNo:      func(key string) json.RawMessage { return opOf("INCR", key) },
		Crash:       func(t *testing.T) { server.Kill(t); server.Start(t) },
		FinishByHand: func(t *testing.T, xid xa.XID, commit bool) {
			if commit {
				require.NoError(t, d.resource.Commit(t.Context(), xid, xa.Receipt{}))
			} else {
				d.in(t).do("HDEL tmd1:prepared " + xid.String())
			}
		},
		OpenOther:      func(t *testing.T) xa.Resource { return open(t, server.NewDatabase(t)) },
		PrepareForeign: func(t *testing.T) { d.in(t).do("HSET tmd1:prepared someone-else x") },
	})
}

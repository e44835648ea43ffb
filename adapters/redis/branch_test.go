package redis_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

func TestRefusals(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for commands, want := range map[string]string{
		"flushall":                              `"FLUSHALL" is not supported`,
		"EVAL x 0":                              `"EVAL" is not supported`,
		"GET":                                   "wrong number of arguments for GET",
		"MSET a 1 b":                            "wrong number of arguments for MSET",
		"HSET h a":                              "wrong number of arguments for HSET",
		"DEL a tmd1:prepared":                   "tmd's own",
		"SET a 1 get":                           `SET with "GET"`,
		"ZADD z xx incr 1 a":                    `ZADD with "INCR"`,
		"ZINCRBY z -inf a":                      `ZINCRBY with "-inf"`,
		"SET a 1; HSET a f 1":                   "a write to it as a string",
		"EXPIREAT a 1; INCR a":                  "set the expiry last",
		"XADD s * f 1; XADD s 5-1 f 1":          "not known until the commit",
		"XADD s MAXLEN ~ 9 * f 1; XRANGE s - +": "not known until the commit",
	} {
		all := strings.Split(commands, "; ")
		_, err := d.begin(all[:len(all)-1]...).try(all[len(all)-1])
		wantError(t, err, xa.Invalid, want)
	}
	for body, want := range map[string]string{
		`{"command":["SET","a",null]}`:                           "argument 2 of SET",
		`{"command":["SET","a",["x"]]}`:                          "argument 2 of SET",
		`{"command":[null]}`:                                     "not supported",
		`{"command":"GET a"}`:                                    "takes a Redis operation",
		`{"command":["GET","a"],"encoding":"base64"}`:            "argument 1 is not padded",
		`{"command":["GET","dG1kMTppZA=="],"encoding":"base64"}`: "tmd's own",
	} {
		_, err := d.begin().Exec(t.Context(), json.RawMessage(body))
		wantError(t, err, xa.Invalid, want)
	}
}

func TestValuesPassExactly(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	b := d.begin()
	for _, step := range [][2]string{
		{`"command":["SET","n",9007199254740993]`, `{"queued":true}`},
		{`"command":["INCRBY","n",9007199254740993]`, `{"queued":true}`},
		{`"command":["GET","n"]`, `{"value":"18014398509481986"}`},
		{`"command":["HSET","/wA=","","AP8NCg=="],"encoding":"base64"`, `{"queued":true}`},
		{`"command":["HGETALL","/wA="],"encoding":"base64"`, `{"value":{"":"AP8NCg=="}}`},
		{`"command":["SET","","a b\r\n"]`, `{"queued":true}`},
		{`"command":["XADD","s","*","f","v"]`, `{"queued":true}`},
		{`"command":["XLEN","s"]`, `{"value":1}`},
	} {
		got, err := b.Exec(t.Context(), json.RawMessage("{"+step[0]+"}"))
		require.NoError(t, err)
		require.Equal(t, step[1], string(got))
	}
	b.prepare().commit()
	require.Equal(t, []any{"18014398509481986", "a b\r\n"}, d.outside.MGet(t.Context(), "n", "").Val())
	require.Equal(t, map[string]string{"": "\x00\xff\r\n"}, d.outside.HGetAll(t.Context(), "\xff\x00").Val())
	require.EqualValues(t, 1, d.do("XLEN s"))

	d.do("SET bytes \xff", "SET far 1", "PEXPIREAT far 9223372036854775807")
	_, err := d.begin().try("GET bytes")
	wantError(t, err, xa.Invalid, "base64")
	_, err = d.begin().try("PEXPIRETIME far")
	wantError(t, err, xa.OpFailed, "too large a number")
	d.begin("INCR far").prepare().commit()
	require.EqualValues(t, 9223372036854775807, d.do("PEXPIRETIME far"))
}

// fill adds so many members to a key. The command has i where each one's number goes.
func (d *database) fill(members int, command string) {
	d.Helper()
	script := fmt.Sprintf("for i = 1, %d do redis.call(%s) end return 1", members, command)
	require.NoError(d, d.outside.Eval(d.Context(), script, nil).Err())
}

func TestLimits(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	push := func(n int) json.RawMessage {
		return opOf(append([]any{"RPUSH", "l"}, slices.Repeat([]any{"x"}, n)...)...)
	}
	b := d.begin()
	_, err := b.Exec(t.Context(), push(6998))
	require.NoError(t, err)
	b.prepare().commit()
	require.EqualValues(t, 6998, d.do("LLEN l"))
	_, err = d.begin().Exec(t.Context(), push(6999))
	wantError(t, err, xa.Limit, "7000 arguments")

	// untilRefused returns how often a command succeeds in one branch.
	untilRefused := func(b *branch, command, limit string) int {
		for n := range 1000 {
			if _, err := b.try(command); err != nil {
				wantError(t, err, xa.Limit, limit)
				return n
			}
		}
		return -1
	}
	require.Equal(t, 10, untilRefused(d.begin(), "DEL"+strings.Repeat(" k", 5000), "50000 commands"))
	d.fill(93_000, "'RPUSH', 'l', 'x'")
	require.Equal(t, 9, untilRefused(d.begin("RPUSH l y", "RPUSH l y", "RPUSH l y"), "LLEN l", "1000000 steps"))

	d.do("RPUSH l a b c")
	_, err = d.begin("RPUSH l y").try("LLEN l")
	wantError(t, err, xa.OpFailed, "over 100000 members")
	require.Equal(t, "1", d.begin("DEL l", "RPUSH l y").value("LLEN l"))

	d.do("SETRANGE big 17000000 x")
	require.Equal(t, 15, untilRefused(d.begin("APPEND big y"), "STRLEN big", "1000000 steps"))
	_, err = d.begin("SET k " + strings.Repeat("v", 1<<20)).try("EXISTS" + strings.Repeat(" k", 6000))
	wantError(t, err, xa.Limit, "name each key once")
	_, err = d.begin().try("GET big")
	wantError(t, err, xa.Limit, "16 MiB")
	d.do("FLUSHDB")
}

// The cost is counted in what the server does, since time is no measure on a busy machine.
func TestCostOfAWriteDoesNotGrowWithItsKey(t *testing.T) {
	d := newDatabase(t) // not parallel: the statistics are the server's
	costs := func(members int) map[string]string {
		d.do("FLUSHDB", "SETRANGE string "+strconv.Itoa(100*members)+" x")
		for _, command := range []string{"'HSET', 'hash', i, i", "'RPUSH', 'list', i", "'SADD', 'set', i", "'ZADD', 'zset', i, i", "'XADD', 'stream', '*', 'f', i"} {
			d.fill(members, command)
		}
		d.do("CONFIG RESETSTAT")
		b := d.begin("APPEND string x", "HINCRBY hash 1 1", "HDEL hash 2", "LPUSH list x", "RPOP list", "SADD set x", "ZINCRBY zset 1 1", "XADD stream * f v")
		require.Equal(t, `"2"`, b.value("HGET hash 1"))
		b.prepare()
		require.Less(t, d.do("HSTRLEN tmd1:prepared "+b.xid.String()), int64(1000))
		b.commit()
		calls := map[string]string{}
		for name, stats := range d.outside.InfoMap(t.Context(), "commandstats").Val()["Commandstats"] {
			calls[strings.TrimPrefix(name, "cmdstat_")], _, _ = strings.Cut(stats, ",")
		}
		return calls
	}
	costs(100) // loads the scripts and opens the connections
	small, large := costs(100), costs(10_000)
	require.Equal(t, small, large)
	// These are the ones that the scripts and this transaction may use, none of which walks a key.
	for name := range large {
		require.Contains(t, strings.Fields(`config|resetstat evalsha type strlen get set incr exists unlink pexpiretime setrange append
			hget hset hdel hexists hstrlen hincrby hgetall lpush rpush rpop sadd zadd zincrby xadd xsetid xinfo|stream`), name)
	}
	require.Equal(t, "calls=6", large["hgetall"], "it is for the six keys' locks alone")
	d.do("FLUSHDB")
}

func TestValidation(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for _, c := range []struct {
		read, meanwhile string
		stale           bool
	}{
		{"GET s", "INCR s", true},
		{"GET missing", "SET missing 1", true},
		{"GET s", "DEL s", true},
		{"HGET h a", "HSET h a 2", true},
		{"HGET h a", "HSET h b 2", false},
		{"HGETALL h", "HSET h a 2 b 1", true},
		{"HINCRBY h a 1; HGET h a", "HINCRBY h a 1", true},
		{"HSET h a 5; HGET h a", "HINCRBY h a 1", false},
		{"SMEMBERS set", "SADD set 4", true},
		{"SMEMBERS set", "SADD set x; SREM set x", false},
		{"TTL s", "EXPIRE s 5", true},
		{"TTL s", "INCR s", false},
		{"HDEL h a b; TTL h", "HSET h c 1", true},
		{"INCR s", "INCR s", false},
	} {
		for _, level := range []xa.Isolation{"", xa.ReadCommitted} {
			d.pipeline("FLUSHDB", "SET s 1 EX 100000", "HSET h a 1 b 3", "SADD set 1 2 3")
			b := d.beginAs(newXID(), xa.Options{Isolation: level}, strings.Split(c.read+"; SET out 1", "; ")...)
			d.do(strings.Split(c.meanwhile, "; ")...)
			if err := b.vote(); c.stale && level == "" {
				wantError(t, err, xa.Conflict, "has changed")
			} else {
				require.NoError(t, err, "%+v", c)
				b.commit()
			}
			d.wantClean()
		}
	}
}

package redis_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/redis"
	"github.com/tmd-project/tmd/xa"
)

// forms has the commands for each type of key. A word that is in choices is
// replaced at random.
var forms = map[string][]string{
	"any": {
		"EXISTS k j k", "TYPE k", "TTL k", "PTTL k", "EXPIRETIME k", "PEXPIRETIME k", "DEL k j", "UNLINK k", "PERSIST k",
		"EXPIRE k $span $when", "PEXPIRE k $span000 $when", "EXPIREAT k $date $when", "PEXPIREAT k $date000 $when",
	},
	"string": {
		"GET k", "MGET k j", "STRLEN k", "GETRANGE k $index $index", "SET k $value $if $keep", "MSET k $value j $value",
		"SETEX k $span $value", "PSETEX k $span000 $value", "SETNX k $value", "APPEND k $value", "INCR k", "DECR k",
		"INCRBY k $number", "DECRBY k $number", "INCRBYFLOAT k $score",
	},
	"hash": {
		"HGET k $member", "HMGET k $member $member", "HEXISTS k $member", "HSTRLEN k $member", "HLEN k", "HKEYS k", "HVALS k",
		"HGETALL k", "HSET k $member $value $member $value", "HMSET k $member $value", "HSETNX k $member $value",
		"HDEL k $member $member", "HINCRBY k $member $number", "HINCRBYFLOAT k $member $score",
	},
	"list": {
		"LLEN k", "LINDEX k $index", "LRANGE k $index $index", "LPOS k $member", "LPUSH k $member $member", "RPUSH k $member",
		"LPOP k $count", "RPOP k $count", "LREM k $index $member", "LTRIM k $index $index",
	},
	"set": {"SISMEMBER k $member", "SMISMEMBER k $member $member", "SCARD k", "SMEMBERS k", "SADD k $member $member", "SREM k $member $member"},
	"zset": {
		"ZSCORE k $member", "ZMSCORE k $member $member", "ZCARD k", "ZCOUNT k $score $score", "ZRANK k $member", "ZREVRANK k $member",
		"ZRANGE k $index $index WITHSCORES", "ZREVRANGE k $index $index", "ZRANGEBYSCORE k $score +inf", "ZREVRANGEBYSCORE k +inf $score",
		"ZADD k $when $score $member", "ZINCRBY k $score $member", "ZREM k $member $member", "ZREMRANGEBYSCORE k $score $score",
		"ZREMRANGEBYRANK k $index $index",
	},
	"stream": {"XLEN k", "XRANGE k - +", "XREVRANGE k + - COUNT 2", "XADD k $trim $id $member $value", "XDEL k $id", "XTRIM k MAXLEN $count"},
}

// Moments of expiry are days apart, so that a slow machine changes no comparison.
var choices = map[string][]string{
	"$value":   {"5", "-7", "x", "1.5", "é'\"]]", "9223372036854775807", strings.Repeat("1", 6000)},
	"$number":  {"1", "-3", "9007199254740993", "9223372036854775807", "x"},
	"$score":   {"0", "1", "0.1", "-2.5", "1e3", "inf", "x"},
	"$member":  {"a", "b", "c"},
	"$index":   {"0", "1", "-1", "-2", "5"},
	"$count":   {"", "0", "1", "2", "-1"},
	"$if":      {"", "", "NX", "xx"},
	"$keep":    {"", "", "KEEPTTL", "EX 1000000", "EXAT 4000000000", "EX 0"},
	"$when":    {"", "", "NX", "XX", "gt", "LT"},
	"$span":    {"2000000", "0"},
	"$span000": {"3000000000", "-1"},
	"$date":    {"4100000000", "1"},
	"$date000": {"4200000000000", "1"},
	"$id":      {"1-1", "2-1", "2-*", "3-1", "4-*", "x"},
	"$trim":    {"", "", "NOMKSTREAM", "MAXLEN = 1"},
}

var seeds = map[string][]string{
	"string": {"SET k 10", "SET k $value"},
	"hash":   {"HSET k a 1", "HSET k a $value b $value"},
	"list":   {"RPUSH k a", "RPUSH k a b a c"},
	"set":    {"SADD k a", "SADD k a b 7"},
	"zset":   {"ZADD k 1 a", "ZADD k inf a 0.1 b -1 c"},
	"stream": {"XADD k 2-1 a 1", "XGROUP CREATE k g 0 MKSTREAM"},
}

type generator struct{ *rand.Rand }

func (g generator) pick(from []string) string { return from[g.IntN(len(from))] }

func (g generator) fill(form string) string {
	all := strings.Fields(form)
	for i, word := range all {
		if from := choices[word]; from != nil {
			all[i] = g.pick(from)
		}
	}
	return strings.Join(all, " ")
}

// story returns commands that set the scene, and those of a transaction.
func (g generator) story() (scene, commands []string) {
	kinds := slices.Sorted(maps.Keys(seeds))
	kind := g.pick(kinds)
	scene = []string{"DEL k j"}
	if n := g.IntN(10); n == 0 {
		scene = append(scene, g.fill(g.pick(seeds[g.pick(kinds)])))
	} else if n > 2 {
		scene = append(scene, g.fill(g.pick(seeds[kind])))
	}
	if g.IntN(2) == 0 {
		scene = append(scene, "EXPIREAT k 4050000000")
	}
	for range 1 + g.IntN(6) {
		from := forms[kind]
		if n := g.IntN(20); n == 0 {
			from = forms[g.pick(kinds)]
		} else if n < 6 {
			from = forms["any"]
		}
		commands = append(commands, g.fill(g.pick(from)))
	}
	return scene, commands
}

// pipeline runs commands outside tmd, whether or not they fail.
func (d *database) pipeline(commands ...string) (replies []*goredis.Cmd) {
	p := d.outside.Pipeline()
	for _, command := range commands {
		replies = append(replies, p.Do(d.Context(), words(command)...))
	}
	if _, err := p.Exec(d.Context()); err != nil {
		require.ErrorAs(d, err, new(goredis.Error))
	}
	return replies
}

func nameOf(command string) string { return strings.Fields(command)[0] }

// normal leaves out of a reply in JSON what may differ: the order of a set, and the hour.
func normal(t *testing.T, command, reply string) any {
	var value any
	decoder := json.NewDecoder(strings.NewReader(reply))
	decoder.UseNumber()
	require.NoError(t, decoder.Decode(&value))
	list, isList := value.([]any)
	switch name := nameOf(command); {
	case name == "HGETALL" && isList:
		fields := map[string]any{}
		for pair := range slices.Chunk(list, 2) {
			fields[pair[0].(string)] = pair[1]
		}
		return fields
	case name == "HKEYS" || name == "HVALS" || name == "SMEMBERS":
		slices.SortFunc(list, func(a, b any) int { return strings.Compare(a.(string), b.(string)) })
	case strings.HasSuffix(name, "TTL") || strings.HasSuffix(name, "TIME"):
		if n, _ := value.(json.Number).Int64(); n > 0 {
			return hour(n)
		}
	}
	return value
}

// hour is a time or a span, which equals another if it is close.
type hour int64

func wantSame(t *testing.T, command, want, got, story string) {
	t.Helper()
	a, b := normal(t, command, want), normal(t, command, got)
	x, timed := a.(hour)
	if y, alsoTimed := b.(hour); timed && alsoTimed {
		slack := map[bool]float64{false: 3600, true: 3600_000}[command[0] == 'P']
		require.InDelta(t, int64(x), int64(y), slack, "%s in %s", command, story)
	} else {
		require.Equal(t, a, b, "%s in %s", command, story)
	}
}

func asJSON(reply *goredis.Cmd) string {
	if failed(reply) {
		return `["failed"]`
	}
	text, _ := json.Marshal(reply.Val())
	return string(text)
}

func failed(reply *goredis.Cmd) bool {
	return reply.Err() != nil && !errors.Is(reply.Err(), goredis.Nil)
}

var everything = []string{"MGET k j", "HKEYS k", "HMGET k a b c", "LRANGE k 0 -1", "SMEMBERS k", "ZRANGE k 0 -1 WITHSCORES", "XRANGE k - +", "TYPE k", "PTTL k", "PTTL j"}

// Each transaction also runs on plain Redis. It must give the same replies and
// leave the same data or, if a command fails there, leave nothing.
func TestAgainstPlainRedis(t *testing.T) {
	t.Parallel()
	plain, d := newDatabase(t), newDatabase(t)
	g, committed := generator{rand.New(rand.NewPCG(1, 1))}, map[string]int{}
	const rounds = 1000
	refused := 0
	for round := range rounds {
		scene, commands := g.story()
		story := fmt.Sprintf("round %d: %.80q then %.80q", round, scene, commands)
		all := plain.pipeline(slices.Concat(scene, everything, commands, everything)...)[len(scene):]
		before, replies, after := all[:len(everything)], all[len(everything):len(all)-len(everything)], all[len(all)-len(everything):]
		d.pipeline(scene...)

		b, err := d.begin(), error(nil)
		for i, command := range commands {
			var got string
			if got, err = b.try(strings.ToLower(nameOf(command)) + command[len(nameOf(command)):]); err != nil {
				break
			}
			if got != `{"queued":true` {
				require.False(t, failed(replies[i]), "%s gave %s in %s", command, got, story)
				wantSame(t, command, asJSON(replies[i]), got, story)
			}
		}
		if err == nil && (round%2 == 0 || !b.Wrote()) {
			err = b.Commit(t.Context())
		} else if err == nil {
			if err = b.vote(); err == nil {
				b.commit()
			}
		}

		if e, ok := errors.AsType[*xa.Error](err); err == nil {
			require.False(t, slices.ContainsFunc(replies, failed), "it committed: %s", story)
			for _, command := range commands {
				committed[nameOf(command)]++
			}
		} else if after = before; !slices.ContainsFunc(replies, failed) {
			require.True(t, ok && e.Code == xa.Invalid, "%v in %s", err, story)
			refused++
		}
		for i, got := range d.pipeline(everything...) {
			wantSame(t, everything[i], asJSON(after[i]), asJSON(got), story)
		}
	}
	require.Equal(t, redis.Commands(), slices.Sorted(maps.Keys(committed)))
	require.Less(t, refused, rounds/10, "too many that Redis would run are refused")
	d.wantClean()
}

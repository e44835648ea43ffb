package redis_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
)

func TestExpiryBetweenThePhases(t *testing.T) {
	t.Parallel()
	const gone, lasting, renewed = "gone", "lasting", "renewed"
	cases := []struct{ seed, commands, look, want, expiry string }{
		// The writes would have expired with the key.
		{"SET k 5", "INCR k", "GET k", "<nil>", gone},
		{"SET k 5", "GET k; INCR k", "GET k", "<nil>", gone},
		{"HSET k a 1", "HSET k b 2", "HLEN k", "0", gone},
		// They hold whether or not it is there.
		{"SET k 5", "GET k; SET k 6", "GET k", "6", lasting},
		{"SET k 5", "INCR k; EXPIRE k 1000", "GET k", "1", renewed},
		// They outlive it, and the transaction has seen what it held.
		{"SET k 5", "GET k; INCR k; EXPIRE k 1000", "GET k", "6", renewed},
		{"SET k 5", "GET k; PERSIST k", "GET k", "5", lasting},
		{"SET k 5", "GET k; EXPIRE k 1000 GT", "GET k", "5", renewed},
		{"SET k 5", "GET k; EXPIRE k 2000 LT; EXPIRE k 1000 XX GT", "GET k", "5", renewed},
		{"RPUSH k a b", "LINDEX k 0; LPOP k; EXPIRE k 1000", "LRANGE k 0 -1", "[b]", renewed},
		{"RPUSH k a b", "LINDEX k 0; LPOP k; RPUSH k c", "LRANGE k 0 -1", "[]", gone},
		{"RPUSH k a", "LINDEX k 0; LPOP k; RPUSH k c", "LRANGE k 0 -1", "[c]", lasting},
	}
	d := newDatabase(t)
	on := func(i int, commands string) []string {
		return strings.Split(strings.ReplaceAll(commands, " k", fmt.Sprint(" k", i)), "; ")
	}
	var branches []*branch
	// A slow machine may need longer to prepare them all in time.
	for life := 300 * time.Millisecond; branches == nil; life *= 2 {
		d.do("FLUSHDB")
		expire := fmt.Sprint("; PEXPIREAT k ", d.outside.Time(t.Context()).Val().Add(life).UnixMilli())
		d.do(on(-1, "SET k 1"+expire)...)
		var err error
		for i, c := range cases {
			d.pipeline(on(i, c.seed+expire)...)
			b := d.begin(on(i, c.commands)...)
			branches, err = append(branches, b), errors.Join(err, b.vote())
		}
		if d.do("GET k-1") == nil {
			branches = nil
		} else {
			require.NoError(t, err)
		}
	}
	d.await("the keys expire", func() bool { return d.outside.Exists(t.Context(), "k-1").Val() == 0 })
	for i, c := range cases {
		branches[i].commit()
		require.Equal(t, c.want, fmt.Sprint(d.do(on(i, c.look)...)), c.commands)
		require.InDelta(t, map[string]int{gone: -2, lasting: -1, renewed: 900}[c.expiry], d.do(on(i, "TTL k")...),
			map[string]float64{renewed: 100}[c.expiry], c.commands)
	}
	d.wantClean()
}

func TestRollbackGivesAPinnedKeyItsExpiryBack(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.do("SET k 5 EXAT 4000000000")
	b := d.begin("GET k", "PERSIST k").prepare()
	require.Greater(t, d.do("EXPIRETIME k"), int64(4000000000))
	b.rollback()
	require.EqualValues(t, 4000000000, d.do("EXPIRETIME k"))
}

func (d *database) held() (xids []xa.XID) {
	d.Helper()
	all, err := d.resource.Recover(d.Context())
	require.NoError(d, err)
	for _, h := range all {
		xids = append(xids, h.XID)
	}
	return xids
}

func TestOutsiderMakesAWriteImpossible(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for _, c := range []struct {
		commands, outsider string
		want               error
		other              any
	}{
		{"INCR k", "SET k text", xa.ErrHeuristicRollback, nil},
		{"INCR k; INCR k", "SET k 9223372036854775806", xa.ErrHeuristicRollback, nil},
		{"XADD k 5-1 f v", "XADD k 6-1 f v", xa.ErrHeuristicRollback, nil},
		{"SADD k a; INCR other", "RPUSH k a", xa.ErrHeuristicMixed, "1"},
	} {
		d.do("DEL k other")
		b := d.begin(strings.Split(c.commands, "; ")...).prepare()
		left := d.do(c.outsider, "DUMP k")
		for range 2 {
			err := b.tell()
			require.ErrorIs(t, err, c.want)
			require.ErrorContains(t, err, `key "k"`)
			require.Equal(t, []xa.XID{b.xid}, d.held())
		}
		require.Equal(t, left, d.do("DUMP k"))
		require.Equal(t, c.other, d.do("GET other"))
		require.NoError(t, d.resource.Forget(t.Context(), b.xid))
		d.wantClean()
	}

	// A change that leaves the writes possible is no damage.
	b := d.begin("INCR n").prepare()
	d.do("SET n 10")
	b.commit()
	require.Equal(t, "11", d.do("GET n"))
}

func (d *database) server() string {
	d.Helper()
	identity, err := d.resource.(xa.ServerIdentifier).Server(d.Context())
	require.NoError(d, err)
	return identity
}

func TestServer(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	identity := d.server()
	require.NotEmpty(t, identity)
	require.Equal(t, identity, d.begin("INCR k").prepare().receipt.Server)
	require.Equal(t, identity, d.through(testenv.Proxy(t, d.url).URL).server())
	require.NotEqual(t, identity, newDatabase(t).server())
}

// In each case a later branch commits under the lost one's number.
func TestLostBranchIsNotTakenForCommitted(t *testing.T) {
	t.Parallel()
	for loss, want := range map[string]error{
		"FLUSHDB": xa.ErrHeuristicHazard,
		// What a replica holds that was promoted a moment behind.
		"DEL tmd1:prepared tmd1:lock:k; DECR tmd1:count": xa.ErrHeuristicRollback,
	} {
		d := newDatabase(t)
		lost := d.begin("INCR k").prepare()
		d.do(strings.Split(loss, "; ")...)
		d.begin("INCR j").prepare().commit()
		require.ErrorIs(t, lost.tell(), want, loss)
	}
}

func TestEvidenceRunsOut(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	b := d.begin("INCR k").prepare()
	b.commit()
	d.do("INCRBY tmd1:count 1048575")
	b.commit()
	d.begin("INCR j").prepare().commit()
	require.ErrorIs(t, b.tell(), xa.ErrNotFound)
	require.EqualValues(t, 8, d.do("STRLEN tmd1:committed"))
}

func TestLostReplies(t *testing.T) {
	t.Parallel()
	direct := newDatabase(t)
	link := testenv.Proxy(t, direct.url)
	d := direct.through(link.URL)
	d.begin("INCR warm").prepare().commit() // so that the first request is the one that runs

	b := d.begin("INCR one")
	link.On(b.xid.String(), testenv.SwallowReply)
	require.ErrorIs(t, b.Commit(t.Context()), xa.ErrOutcomeUnknown)

	b = d.begin("INCR never")
	link.On(b.xid.String(), testenv.SwallowReply)
	wantError(t, b.vote(), xa.Unavailable, "connection")

	b = d.begin("INCR two").prepare()
	link.On(b.xid.String(), testenv.SwallowReply)
	wantError(t, b.tell(), xa.Unavailable, "connection")
	b.commit()
	require.Equal(t, []any{"1", nil, "1"}, d.do("MGET one never two"))
	d.wantClean()
}

func TestPrepareThatLandsAfterItsCallerGaveUp(t *testing.T) {
	t.Parallel()
	direct := newDatabase(t)
	link := testenv.Proxy(t, direct.url)
	d := direct.through(link.URL)
	d.begin("INCR warm").prepare().commit()
	b := d.begin("INCR k")
	trap := link.On(b.xid.String(), testenv.Hold)
	ctx, cancel := context.WithCancel(t.Context())
	voted := make(chan error)
	go func() {
		_, _, err := b.Prepare(ctx)
		voted <- err
	}()
	trap.Wait(t)
	cancel()
	require.Error(t, <-voted)
	require.Error(t, b.Rollback(ctx))
	trap.Release()
	d.await("the prepare lands", func() bool { return d.outside.HLen(t.Context(), "tmd1:prepared").Val() == 1 })
	require.Equal(t, []xa.XID{b.xid}, d.held())
	b.rollback()
	require.Nil(t, d.do("GET k"))
	d.wantClean()
}

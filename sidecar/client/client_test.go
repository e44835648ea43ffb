package client_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"go/build"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/sidecar/client"
)

func newClient(t *testing.T, config client.Config) *client.Client {
	t.Helper()
	tmd, err := client.New(config)
	require.NoError(t, err)
	t.Cleanup(tmd.Close)
	return tmd
}

func failure(t *testing.T, err error) *client.Error {
	t.Helper()
	e, ok := errors.AsType[*client.Error](err)
	require.True(t, ok, "%v is not a *client.Error", err)
	return e
}

// counter is a key that no other test uses.
type counter string

func newCounter() counter { return counter(rand.Text()) }

func (c counter) add() client.Op { return client.Add("store", "counters", string(c), 1) }

func (c counter) work(ctx context.Context, tx *client.Tx) error {
	_, err := tx.Exec(ctx, c.add())
	return err
}

// want waits for the key's lock, so it also shows that no transaction was left open.
func (c counter) want(t *testing.T, want int64) {
	t.Helper()
	done, err := newClient(t, client.Config{}).Do(t.Context(), []client.Op{client.Get("store", "counters", string(c))},
		client.WithTimeout(20*time.Second), client.WithAttempts(1))
	require.NoError(t, err)
	got, err := done.Results[0].Int()
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestImportsOnlyTheStandardLibrary(t *testing.T) {
	everywhere := build.Default
	everywhere.UseAllFiles = true
	self, err := everywhere.ImportDir(".", 0)
	require.NoError(t, err)
	require.Contains(t, self.Imports, "net/http")
	require.Empty(t, self.IgnoredGoFiles)
	for _, path := range self.Imports {
		first, _, _ := strings.Cut(path, "/")
		require.NotContains(t, first, ".", path)
	}
}

func TestConfig(t *testing.T) {
	for _, addr := range []string{"ftp://localhost", "http://", "unix://", "http://me:secret@localhost", "localhost:1?secret", "a b"} {
		_, err := client.New(client.Config{Addr: addr})
		require.ErrorContains(t, err, "the address must be", addr)
		require.NotContains(t, err.Error(), "secret")
	}
	_, err := client.New(client.Config{Token: "a\nb"})
	require.ErrorContains(t, err, "control character")

	_, err = newClient(t, client.Config{Token: "wrong"}).Start(t.Context())
	require.Equal(t, "unauthorized", failure(t, err).Code)
	_, err = newClient(t, client.Config{Addr: "unix://" + socket + ".missing"}).Do(t.Context(), nil, client.WithAttempts(2))
	require.ErrorContains(t, err, "cannot reach the daemon")
	require.NotErrorIs(t, err, client.ErrOutcomeUnknown)
}

func TestBadInput(t *testing.T) {
	tmd := newClient(t, client.Config{})
	for want, option := range map[string]client.Option{
		"must be above zero": client.WithTimeout(0), "above the limit": client.WithTimeout(2 * time.Hour),
		"at least one attempt": client.WithAttempts(0), "not UTF-8": client.WithIdempotencyKey("\xff"),
		`"snapshot" is not one of`: client.WithIsolation(sql.LevelSnapshot), "cannot be attached": client.WithAttach("store", new(sql.DB)),
	} {
		_, err := tmd.Start(t.Context(), option)
		require.ErrorContains(t, err, want)
	}
	for want, op := range map[string]client.Op{
		"argument 2: it is not UTF-8": client.SQL("db", "select $1, $2", 1, []string{"\xff"}),
		"the statement: it is not":    client.SQL("db", "select '\xff'"),
		"argument 1: unsupported":     client.SQL("db", "select $1", struct{}{}),
		"NaN":                         client.SQL("db", "select $1", math.NaN()),
		"has both $n and ?":           client.SQL("db", "select '$2', ?, ?", "text", []byte{1}),
		"a bool is not a string":      client.Redis("cache", "SET", "k", true),
		"the table's name":            client.Get("store", "\xff", "k"),
		`"get" takes no "min"`:        client.Get("store", "t", "k").Min(0),
		`names its "resource"`:        {},
	} {
		c := newCounter()
		_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
			require.NoError(t, c.work(ctx, tx))
			_, _ = tx.Exec(ctx, op)
			return nil
		})
		require.ErrorContains(t, err, want)
		require.ErrorIs(t, err, client.ErrAborted)
		c.want(t, 0)
	}
	for _, id := range []string{"", "..", "a/commit?", "a b"} {
		_, err := tmd.Outcome(t.Context(), id)
		require.ErrorContains(t, err, "is not a transaction ID")
	}
}

func TestPageStoreOperations(t *testing.T) {
	table := rand.Text()
	done, err := newClient(t, client.Config{}).Do(t.Context(), []client.Op{
		client.Put("store", table, "a\xff", "\x00\xfe"), client.Put("store", table, "b", ""), client.Add("store", table, "c", math.MinInt64),
		client.Put("store", table, "d", "gone"), client.Delete("store", table, "d"),
		client.Get("store", table, "b").ForUpdate(), client.Get("store", table, "d"),
		client.Scan("store", table, client.Range{Limit: 2}), client.Scan("store", table, client.Range{From: "b", To: "c"}),
		client.Scan("store", table, client.Range{Prefix: "a"}),
	})
	require.NoError(t, err)
	a, b := client.Item{Key: "a\xff", Value: "\x00\xfe"}, client.Item{Key: "b"}
	require.Equal(t, []client.Result{
		{}, {}, {Found: true, Value: "-9223372036854775808"}, {}, {}, {Found: true}, {},
		{Items: []client.Item{a, b}, Next: "c"}, {Items: []client.Item{b}}, {Items: []client.Item{a}},
	}, done.Results)
}

func TestRunAborts(t *testing.T) {
	tmd, c, mine := newClient(t, client.Config{}), newCounter(), errors.New("mine")
	_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error { return errors.Join(c.work(ctx, tx), mine) })
	require.ErrorIs(t, err, mine)
	require.ErrorIs(t, err, client.ErrAborted)
	require.NotErrorIs(t, err, client.ErrOutcomeUnknown)
	outcome, err := tmd.Outcome(t.Context(), failure(t, err).ID)
	require.NoError(t, err)
	require.Equal(t, client.Aborted, outcome)

	require.PanicsWithValue(t, mine, func() {
		_, _ = tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
			require.NoError(t, c.work(ctx, tx))
			panic(mine)
		})
	})

	_, err = tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
		_, _ = tx.Exec(ctx, c.add(), c.add().Min(5))
		return mine
	})
	require.ErrorIs(t, err, mine)
	require.Equal(t, []any{"expectation_failed", 1, "store"}, []any{failure(t, err).Code, failure(t, err).Op, failure(t, err).Resource})

	_, err = tmd.Run(t.Context(), c.work, client.WithReadOnly())
	require.ErrorIs(t, err, client.ErrAborted)

	_, err = tmd.Run(t.Context(), func(ctx context.Context, _ *client.Tx) error {
		_, err := tmd.Do(ctx, []client.Op{c.add()})
		return err
	})
	require.ErrorContains(t, err, "do not nest")
	c.want(t, 0)
}

func TestRunRetriesTheVictimOfADeadlock(t *testing.T) {
	tmd, x, y := newClient(t, client.Config{}), newCounter(), newCounter()
	var bothHold, done sync.WaitGroup
	bothHold.Add(2)
	for _, order := range [][]counter{{x, y}, {y, x}} {
		meet := sync.OnceFunc(func() { bothHold.Done(); bothHold.Wait() })
		done.Go(func() {
			_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
				err := order[0].work(ctx, tx)
				meet()
				return errors.Join(err, order[1].work(ctx, tx))
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	done.Wait()
	x.want(t, 2)
	y.want(t, 2)
}

func TestTimeout(t *testing.T) {
	tmd, c, attempts := newClient(t, client.Config{}), newCounter(), 0
	for attempts != 2 { // on a slow machine, Start itself can run out of time
		attempts = 0
		_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
			attempts++
			_ = c.work(ctx, tx)
			<-ctx.Done()
			return ctx.Err()
		}, client.WithTimeout(100*time.Millisecond), client.WithAttempts(2))
		require.True(t, failure(t, err).Retryable, err)
		require.LessOrEqual(t, attempts, 2)
	}
	c.want(t, 0)
}

func TestCallsAfterTheEnd(t *testing.T) {
	tmd, c, key := newClient(t, client.Config{}), newCounter(), client.WithIdempotencyKey(rand.Text())
	tx, err := tmd.Start(t.Context(), key)
	require.NoError(t, err)
	require.NoError(t, c.work(t.Context(), tx))
	require.NoError(t, tx.Abort())
	require.NoError(t, tx.Abort())
	require.ErrorIs(t, c.work(t.Context(), tx), client.ErrAborted)
	_, err = tx.Commit(t.Context())
	require.ErrorIs(t, err, client.ErrAborted)

	tx, err = tmd.Start(t.Context(), key)
	require.NoError(t, err)
	require.NoError(t, c.work(t.Context(), tx))
	for range 2 {
		receipt, err := tx.Commit(t.Context())
		require.NoError(t, err)
		require.Equal(t, client.Receipt{ID: tx.ID()}, receipt)
	}
	require.ErrorIs(t, c.work(t.Context(), tx), client.ErrCommitted)
	require.ErrorIs(t, tx.Abort(), client.ErrCommitted)

	_, err = tmd.Start(t.Context(), key)
	require.ErrorIs(t, err, client.ErrCommitted)
	receipt, err := tmd.Run(t.Context(), c.work, key)
	require.NoError(t, err)
	require.Equal(t, client.Receipt{ID: tx.ID(), Replayed: true}, receipt)
	c.want(t, 1)
}

package postgres_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// holdersOf waits until the branch waits, and returns for whom.
func holdersOf(b branch) (waits []xa.Wait) {
	b.Helper()
	require.Eventually(b, func() bool {
		all, err := b.Resource.(xa.WaitReporter).Waits(b.Context())
		require.NoError(b, err)
		waits = slices.DeleteFunc(all, func(w xa.Wait) bool { return w.Waiter != b.XID.Transaction })
		return len(waits) > 0
	}, time.Minute, 10*time.Millisecond)
	return waits
}

// blockedOn runs a statement on a new attached branch, until the test ends.
func blockedOn(d *database, statement string) branch {
	b, conn, _ := attach(d, d)
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = conn.ExecContext(context.Background(), statement)
	}()
	d.Cleanup(func() {
		require.NoError(d, b.Rollback(context.Background()))
		<-done
	})
	return b
}

func TestWaitsNameTheHolder(t *testing.T) {
	t.Parallel()
	const update = "update kv set v = 'x' where k = 'a'"
	d := newDatabase(t)
	d.Do("insert into kv values ('a', 'v')")
	holder := d.Begin(xa.Options{}, update)
	waiter := blockedOn(d, update)
	first := holdersOf(waiter)
	require.Len(t, first, 1)
	require.Equal(t, holder.XID.Transaction, first[0].Holder)

	receipt := holder.Vote(xa.VoteYes)
	defer func() { require.NoError(t, d.Resource.Rollback(t.Context(), holder.XID, receipt)) }()
	require.Equal(t, first, holdersOf(waiter), "a prepared holder keeps its name, and the wait its instance")
	require.NoError(t, waiter.Rollback(t.Context()))
}

func TestWaitsLeaveOutAPreparedLockThatDoesNotConflict(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create table other (n int)")
	reader := d.Begin(xa.Options{}, insert, "select * from other")
	reader.Vote(xa.VoteYes)
	writer := d.Begin(xa.Options{}, "insert into other values (1)")
	writer.Vote(xa.VoteYes)
	d.Do("begin; insert into other values (2); prepare transaction 'by hand " + writer.XID.Transaction + "'")

	waiter := blockedOn(d, "lock table other in share mode")
	var holders []string
	for _, w := range holdersOf(waiter) {
		require.Equal(t, "ShareLock on other", w.Lock)
		holders = append(holders, w.Holder)
	}
	require.ElementsMatch(t, []string{writer.XID.Transaction, "prepared transaction by hand " + writer.XID.Transaction}, holders)
	d.Do("rollback prepared 'by hand " + writer.XID.Transaction + "'")
	require.NoError(t, d.Resource.Rollback(t.Context(), reader.XID, xa.Receipt{}))
	require.NoError(t, d.Resource.Rollback(t.Context(), writer.XID, xa.Receipt{}))
}

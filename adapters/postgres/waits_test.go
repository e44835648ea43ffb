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
func (b branch) holdersOf() (waits []xa.Wait) {
	b.Helper()
	require.Eventually(b, func() bool {
		all, err := b.resource.(xa.WaitReporter).Waits(b.Context())
		require.NoError(b, err)
		waits = slices.DeleteFunc(all, func(w xa.Wait) bool { return w.Waiter != b.xid.Transaction })
		return len(waits) > 0
	}, time.Minute, 10*time.Millisecond)
	return waits
}

// blockedOn runs a statement on a new attached branch, until the test ends.
func (d *database) blockedOn(statement string) branch {
	b, conn, _ := d.attach(d)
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
	d.exec("insert into kv values ('a', 'v')")
	holder := d.begin(xa.Options{}, update)
	waiter := d.blockedOn(update)
	first := waiter.holdersOf()
	require.Len(t, first, 1)
	require.Equal(t, holder.xid.Transaction, first[0].Holder)

	receipt := holder.prepare()
	defer func() { require.NoError(t, d.resource.Rollback(t.Context(), holder.xid, receipt)) }()
	require.Equal(t, first, waiter.holdersOf(), "a prepared holder keeps its name, and the wait its instance")
	require.NoError(t, waiter.Rollback(t.Context()))
}

func TestWaitsLeaveOutAPreparedLockThatDoesNotConflict(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.exec("create table other (n int)")
	reader := d.begin(xa.Options{}, insert, "select * from other")
	reader.prepare()
	writer := d.begin(xa.Options{}, "insert into other values (1)")
	writer.prepare()
	d.exec("begin; insert into other values (2); prepare transaction 'by hand " + writer.xid.Transaction + "'")

	waiter := d.blockedOn("lock table other in share mode")
	var holders []string
	for _, w := range waiter.holdersOf() {
		require.Equal(t, "ShareLock on other", w.Lock)
		holders = append(holders, w.Holder)
	}
	require.ElementsMatch(t, []string{writer.xid.Transaction, "prepared transaction by hand " + writer.xid.Transaction}, holders)
	d.exec("rollback prepared 'by hand " + writer.xid.Transaction + "'")
	require.NoError(t, d.resource.Rollback(t.Context(), reader.xid, xa.Receipt{}))
	require.NoError(t, d.resource.Rollback(t.Context(), writer.xid, xa.Receipt{}))
}

package integration

import (
	"context"
	"database/sql"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/sidecar/client"
)

// With -v, these tests log the time from the call that closes a cycle to the victim's answer.
const cycleToAbort = "from cycle to abort: %v"

// rivals plans two transfers on one account.
func (c *cluster) rivals() (older, younger *transfer) {
	older, younger = c.transfer(), c.transfer()
	younger.account = older.account
	return older, younger
}

// awaitWaiter waits until one transaction is seen to wait for the other.
func (n *node) awaitWaiter(waiter, holder string) {
	n.t.Helper()
	n.awaitOutput([]string{"locks"}, waiter+"  "+holder)
}

func TestDeadlockAcrossStores(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b := arrange(c, sharedPostgres(t, 0), &pageStore{})
		c.keepApart(a)
		c.start()
		// The victim is the younger, whichever of them closes the cycle.
		for _, youngerFirst := range []bool{false, true} {
			older, younger := c.rivals()
			older.id = a.begin(request{Timeout: "10m", Ops: older.debit(a)})
			younger.id = b.begin(request{Timeout: "10m", Ops: younger.credit(b)})
			finish := map[*transfer]func() reply{
				older:   func() reply { return older.note(a.post("/"+older.id+"/commit", request{Ops: older.credit(a)})) },
				younger: func() reply { return younger.note(b.post("/"+younger.id+"/commit", request{Ops: younger.debit(b)})) },
			}
			first, second := older, younger
			if youngerFirst {
				first, second = younger, older
			}
			finish[first] = inBackground(finish[first])
			a.awaitWaiter(first.id, second.id)
			closed := time.Now()
			finish[second] = inBackground(finish[second])

			r := finish[younger]()
			t.Logf(cycleToAbort, time.Since(closed))
			require.Contains(t, r.wantAborted(t, "deadlock").wantRetryable(t).Error.Message, older.id)
			finish[older]().wantCommitted(t)
		}
	})
}

func TestDeadlockOfAttachedConnections(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, orders, billing := c.postgresBanks(arrange)
		c.keepApart(a)
		c.start()
		older, younger := c.rivals()
		begin := func(tr *transfer, at *node) *client.Tx {
			tx, err := at.goClient().Start(t.Context(), longTimeout)
			require.NoError(t, err)
			tr.id = tx.ID()
			return tx
		}
		// finish does the second half where that bank is, as a service that is called would, and commits.
		finish := func(tr *transfer, tx *client.Tx, in *bank, db *sql.DB) func() error {
			work := func(ctx context.Context, tx *client.Tx) error { return tr.attachSide(ctx, tx, in, db) }
			service := in.node.goClient()
			return inBackground(func() (err error) {
				if a == b {
					err = work(t.Context(), tx)
				} else {
					err = service.Join(t.Context(), tx.ID(), work)
				}
				_, ended := tx.Commit(t.Context())
				if a != b && err != nil {
					return err
				}
				return ended
			})
		}
		olderTx, youngerTx := begin(older, a), begin(younger, b)
		require.NoError(t, older.attachSide(t.Context(), olderTx, older.from, orders.db))
		require.NoError(t, younger.attachSide(t.Context(), youngerTx, younger.to, billing.db))
		youngerEnds := finish(younger, youngerTx, younger.from, orders.db)
		a.awaitWaiter(younger.id, older.id)
		closed := time.Now()
		olderEnds := finish(older, olderTx, older.to, billing.db)

		err := youngerEnds()
		t.Logf(cycleToAbort, time.Since(closed))
		younger.expect(t, aborted, err)
		var failure *client.Error
		require.ErrorAs(t, err, &failure)
		require.Equal(t, "deadlock", failure.Code, failure)
		require.True(t, failure.Retryable)
		older.expect(t, committed, olderEnds())
	})
}

func TestSlowHolderIsNoVictim(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := twoNodes(c, sharedPostgres(t, 0), &pageStore{})
		c.keepApart(a)
		c.start()
		// A chain over both stores and nodes, in which each holder is younger than its waiter.
		last, middle := c.rivals()
		holder := c.transfer()
		holder.account = last.account
		last.id = a.begin(request{Timeout: "10m"})
		middle.id = a.begin(request{Timeout: "10m", Ops: middle.debit(a)})
		holder.id = b.begin(request{Timeout: "10m", Label: "slow", Ops: holder.credit(b)})
		middleEnds := inBackground(func() reply { return a.post("/"+middle.id+"/commit", request{Ops: middle.credit(a)}) })
		lastEnds := inBackground(func() reply { return a.post("/"+last.id+"/commit", request{Ops: last.ops()}) })
		a.awaitWaiter(middle.id, holder.id)
		a.awaitWaiter(last.id, middle.id)

		// A real deadlock that is broken meanwhile shows that both detectors have seen the chain.
		older, younger := c.rivals()
		older.id = b.begin(request{Timeout: "10m", Ops: older.debit(b)})
		younger.id = a.begin(request{Timeout: "10m", Ops: younger.credit(a)})
		olderEnds := inBackground(func() reply { return b.post("/"+older.id+"/commit", request{Ops: older.credit(b)}) })
		younger.note(a.post("/"+younger.id+"/commit", request{Ops: younger.debit(a)})).wantAborted(t, "deadlock")
		older.note(olderEnds()).wantCommitted(t)
		time.Sleep(time.Second) // ten more rounds of detection

		out := b.awaitOutput([]string{"locks"}, middle.id+"  "+holder.id, last.id+"  "+middle.id)
		require.Regexp(t, `holder +`+holder.id+`\nblocks +2 others\nlabel +slow\n`, out)
		require.Regexp(t, `why +it is undecided on node `+b.name+`, and waits for the application\nsafe .*tmd abort `+holder.id, out)
		require.NotRegexp(t, `holder +`+middle.id, out)
		b.status(holder.id).want(t, http.StatusOK, undecided)

		b.operate(0, "", "abort", holder.id)
		middle.note(middleEnds()).wantCommitted(t)
		last.note(lastEnds()).wantCommitted(t)
	})
}

package integration

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

// These faults come before the decision.

func TestFailedWorkAbortsEverywhere(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, _, billing := c.postgresBanks(arrange)
		c.start()

		// The application ignores an error.
		tr := c.transfer().begin()
		r := tr.note(b.post("/"+tr.id+"/ops", request{Ops: tr.to.at(b, op{"sql": "select 1/0"})})).wantAborted(t, "op_failed")
		must(t, unless(r.Error.SQLState == "22012" && !r.Error.Retryable, "got %v; want a final division by zero", r))
		tr.commit().want(t, http.StatusConflict, aborted)

		// Its SQL tries to end the branch.
		tr = c.transfer().begin()
		tr.note(b.post("/"+tr.id+"/ops", request{Ops: tr.to.at(b, op{"sql": "select 1; commit"})}))
		tr.commit().want(t, http.StatusConflict, aborted)

		// A deferred constraint fails at prepare.
		tr = c.transfer().begin()
		a.work(tr.id, tr.to.at(a, op{"sql": "insert into other values (1), (1)"}))
		tr.commit().want(t, http.StatusConflict, aborted)

		// The connection is lost.
		tr = c.transfer().begin()
		billing.link.Cut()
		billing.link.Restore()
		tr.commit().wantRetryable(t)

		// The branch is prepared, but tmd does not hear so.
		tr = c.transfer().begin()
		billing.link.On(prepareSQL, testenv.SwallowReply)
		tr.commit().wantRetryable(t)
	})
}

func TestWriteAfterTheTimeout(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b, _, _ := c.postgresBanks(twoNodes)
		c.start()
		tr := c.transfer()
		tr.id = a.beginBriefly(tr.debit(a))
		a.awaitDone(tr.id)
		for _, n := range []*node{a, b} {
			tr.note(n.post("/"+tr.id+"/ops", request{Ops: tr.credit(n)})).want(t, http.StatusConflict, aborted)
		}
		tr.note(a.post("/"+tr.id+"/commit", request{Ops: tr.credit(a)})).wantAborted(t, "timeout")
	})
}

func TestPrepareLandsAfterItsAbort(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, _, billing := c.postgresBanks(arrange)
		c.start()
		for _, abort := range []func(*transfer){
			func(tr *transfer) { tr.note(a.abort(tr.id)).want(t, http.StatusOK, aborted) },
			func(*transfer) { b.restart() },
		} {
			tr := c.transfer().begin()
			trap := billing.link.On(prepareSQL, testenv.Hold)
			commit := inBackground(tr.commit)
			trap.Wait(t)
			tr.from.awaitPrepared(1)
			abort(tr)
			must(t, unless(commit().Outcome != committed, "%v", tr))
			tr.from.awaitPrepared(0)
			b.awaitDone(tr.id)
			trap.Release()
			c.settle()
		}
	})
}

func TestFastScansSpareLiveBranches(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		_, _, orders, billing := c.postgresBanks(arrange)
		// A further node scans the same database.
		watcher := c.node("c")
		watcher.banks = []*bank{{store: orders, name: "orders", node: watcher}}
		for _, n := range c.nodes {
			n.scanInterval = "10ms"
		}
		c.start()

		stalled := c.transfer().begin()
		trap := billing.link.On(prepareSQL, testenv.Hold)
		commit := inBackground(stalled.commit)
		trap.Wait(t)
		stalled.from.awaitPrepared(1)

		load := c.startLoad(4, request{}, func(r reply) {
			if r.Outcome != committed || len(r.Heuristic) > 0 {
				t.Errorf("under load: %v", r)
			}
		})
		load.await(100)
		load.stop()
		trap.Release()
		commit().wantCommitted(t)
	})
}

func TestClientsVanish(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, _, orders, billing := c.postgresBanks(arrange)
		orders.setting, billing.setting = "max_connections = 2", "max_connections = 2"
		c.start()
		sleep := c.banks[1].at(a, op{"sql": "select pg_sleep(600)"})
		const asleep = "wait_event = 'PgSleep'"

		// One hangs up in the middle of a statement.
		gone := c.transfer().begin()
		ctx, hangUp := context.WithCancel(t.Context())
		call := inBackground(func() reply { return a.postContext(ctx, "/"+gone.id+"/ops", request{Ops: sleep}) })
		billing.awaitSessions(1, asleep)
		hangUp()
		call()
		billing.awaitSessions(0, asleep)

		// One never comes back, and one never notices; they hold all the connections.
		idle, stuck := c.transfer(), c.transfer()
		idle.id = a.beginBriefly(idle.ops())
		stuck.id = a.beginBriefly(stuck.ops())
		stuck.note(a.post("/"+stuck.id+"/ops", request{Ops: sleep})).wantAborted(t, "timeout")
		billing.awaitSessions(0, asleep)

		c.settle()
		for _, tr := range []*transfer{gone, idle, stuck} {
			tr.note(a.status(tr.id)).want(t, http.StatusOK, aborted)
		}
		first, second := c.transfer().begin(), c.transfer().begin()
		first.commit().wantCommitted(t)
		second.commit().wantCommitted(t)
	})
}

func TestOppositeLockOrder(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, _, _ := c.postgresBanks(arrange)
		c.start()
		patient, hasty := c.transfer(), c.transfer()
		hasty.from, hasty.to, hasty.account = patient.to, patient.from, patient.account
		patient.id = a.begin(request{Timeout: "10m", Ops: patient.debit(a)})
		hasty.id = b.beginBriefly(hasty.debit(b))

		finish := func(tr *transfer, n *node) func() reply {
			return inBackground(func() reply { return tr.note(n.post("/"+tr.id+"/commit", request{Ops: tr.credit(n)})) })
		}
		// Hasty cannot get its lock while patient is open, whichever call arrives first.
		loser, winner := finish(hasty, b), finish(patient, a)
		loser().wantRetryable(t)
		winner().wantCommitted(t)
	})
}

func TestPreparedTransactionsAreOff(t *testing.T) {
	t.Parallel()
	n := newNode(t, "a", "")
	server := testenv.Postgres(t, "max_prepared_transactions=0")
	n.banks = []*bank{{store: &postgresStore{link: testenv.Proxy(t, server.URL)}, name: "orders", node: n}}
	n.launch()
	n.awaitLog("max_prepared_transactions")
}

func TestPreparedTransactionsAreUsedUp(t *testing.T) {
	scenario(t, func(c *cluster) {
		billing := newPostgresStore(t, testenv.Postgres(t, "max_prepared_transactions=2"))
		twoNodes(c, sharedPostgres(t, 0), billing)
		c.start()
		billing.exec("begin; prepare transaction 'the last slot'")
		r := c.transfer().run().wantRetryable(t)
		must(t, unless(strings.Contains(r.Error.Message, "max_prepared_transactions"), "%v does not name the setting", r))
		billing.exec("rollback prepared 'the last slot'")
		c.transfer().run().wantCommitted(t)
	})
}

package integration

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

func TestSIGTERMFinishesDecidedWorkAndAbortsTheRest(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, _, orders, billing := c.postgresBanks(arrange)
		c.start()
		open, decided := c.transfer().begin(), c.transfer().begin()
		trap := billing.link.On(commitSQL, testenv.Hold)
		commit := inBackground(decided.commit)
		trap.Wait(t)

		a.signal(syscall.SIGTERM)
		eventually(t, func() error { return unless(a.get("/readyz").status != http.StatusOK, "the node is still ready") })
		r := c.transfer().run()
		must(t, unless(r.Outcome == noReply || r.Error.Code == "unavailable", "new work got %v", r))
		trap.Release()
		commit().want(t, http.StatusOK, committed)
		a.awaitExit(0)

		// Nothing is left for the next start.
		eventually(t, orders.idle)
		eventually(t, billing.idle)
		open.outcome = aborted
		a.start()
	})
}

func TestSIGTERMLeavesVotedWorkPrepared(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b, _, _ := c.postgresBanks(twoNodes)
		a.startToCrashAt("after-decision")
		c.start()
		tr := c.transfer().begin()
		tr.commit()
		a.awaitCrash()
		b.stop()
		tr.to.wantPrepared(1)
		c.start()
		tr.commit().want(t, http.StatusOK, committed)
	})
}

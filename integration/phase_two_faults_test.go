package integration

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/internal/testenv"
)

// These faults come after the decision.

func TestPhaseTwoCannotReachAStore(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, _, billing := c.postgresBanks(arrange)
		c.start()
		tr := c.transfer()
		billing.link.On(commitSQL, testenv.CutLink)
		tr.run().wantCommitted(t, tr.to.nameAt(a))
		a.awaitInDoubt(tr.id, "committing")

		// The node starts, and takes other work, while the store is away.
		b.restart()
		b.awaitInDoubt(tr.id, "committing")
		b.post("", request{Ops: tr.from.at(b, op{"sql": "insert into other values (1)"}), Commit: true}).wantCommitted(t)
		tr.to.wantPrepared(1)
		billing.link.Restore()
	})
}

func TestLostReplyInPhaseTwo(t *testing.T) {
	scenario(t, func(c *cluster) {
		_, _, _, billing := c.postgresBanks(oneNode)
		c.start()
		trap := billing.link.On(commitSQL, testenv.SwallowReply)
		c.transfer().run().want(t, http.StatusOK, committed)
		trap.Wait(t)
	})
}

func TestServerFailsBetweenThePhases(t *testing.T) {
	scenario(t, func(c *cluster) {
		server := testenv.Postgres(t)
		billing := newPostgresStore(t, server)
		twoNodes(c, sharedPostgres(t, 0), billing)
		c.start()
		for _, fault := range []func(){
			func() { billing.exec("select pg_terminate_backend(pid)" + tmdSessions) },
			func() { server.Kill(t); server.Start(t) },
		} {
			// The held commit is never delivered, so only a new connection can finish.
			tr := c.transfer().begin()
			trap := billing.link.On(commitSQL, testenv.Hold)
			commit := inBackground(tr.commit)
			trap.Wait(t)
			fault()
			commit().want(t, http.StatusOK, committed)
			eventually(t, billing.db.Ping)
			c.settle()
			c.awaitTransfer(tr.account)
		}
	})
}

func TestBranchRolledBackByHand(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, _, billing := c.postgresBanks(arrange)
		a.startToCrashAt("after-decision")
		c.start()
		tr := c.transfer().begin()
		tr.commit()
		a.awaitCrash()
		billing.exec("rollback prepared " + pq.QuoteLiteral(billing.gids()[0]))
		tr.undone = tr.to
		a.start()
		c.settle()

		for _, n := range slices.Compact([]*node{a, b}) {
			n.restart()
			n.awaitInDoubt(tr.id, "done")
			r := n.status(tr.id).want(t, http.StatusOK, committed)
			must(t, unless(slices.Equal(r.Heuristic, []string{tr.to.nameAt(n)}), "%v does not name the branch", r))
		}
		r := tr.commit().want(t, http.StatusOK, committed)
		must(t, unless(len(r.Heuristic) == 1, "a repeated Commit hides the damage: %v", r))
	})
}

func TestResourceChangesAfterACrash(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, billing := c.postgresBanks(oneNode)
		a.startToCrashAt("after-decision")
		tr := c.transfer().begin()
		tr.commit()
		a.awaitCrash()

		for _, change := range []struct{ name, url string }{
			{name: "renamed"},
			{name: "billing", url: testenv.SecondPostgres(t).URL}, // another database
			{name: "billing", url: testenv.SharedPostgres(t).URL}, // another server
		} {
			tr.to.name, billing.url = change.name, change.url
			a.start()
			eventually(t, func() error {
				r := a.status(tr.id)
				for _, branch := range r.Branches {
					if branch.Resource == "billing" && branch.Detail != "" {
						return nil
					}
				}
				return unless(false, "with %+v, nothing is reported: %v", change, r)
			})
			a.awaitInDoubt(tr.id, "committing")
			tr.to.wantPrepared(1)
			a.kill()
		}
		billing.url = ""
		a.start()
		tr.commit().want(t, http.StatusOK, committed)
	})
}

func TestSecondNodeOfTheSameName(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b, _, _ := c.postgresBanks(twoNodes)
		a.startToCrashAt("after-decision")
		c.start()

		twin := newNode(t, a.name, a.natsURL)
		twin.banks = a.banks
		twin.refusesToStart(a.name)

		squatter := newNode(t, a.name, "")
		squatter.dataDir = a.dataDir
		squatter.refusesToStart(a.dataDir)

		// With the first one down the twin starts, but must not presume abort.
		tr := c.transfer().begin()
		tr.commit()
		a.awaitCrash()
		twin.start()
		twin.awaitInDoubt(tr.id, "stranger")
		twin.status(tr.id).want(t, http.StatusOK, unknown)
		eventually(t, func() error {
			r := b.status(tr.id)
			return unless(strings.Contains(r.text, "another journal"), "the subordinate has not heard from the twin: %v", r)
		})
		b.awaitInDoubt(tr.id, "prepared")
		twin.stop()
		tr.from.wantPrepared(1)
		tr.to.wantPrepared(1)

		a.start()
		tr.commit().want(t, http.StatusOK, committed)
	})
}

func TestSubordinateLosesItsJournal(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b, _, _ := c.postgresBanks(twoNodes)
		b.startToCrashAt("subordinate-after-vote")
		c.start()
		tr := c.transfer().begin()
		tr.commit().wantCommitted(t, tr.to.nameAt(a))
		b.awaitCrash()

		// The twin must neither roll the branch back nor acknowledge for it.
		twin := newNode(t, b.name, b.natsURL)
		twin.banks = b.banks
		twin.start()
		twin.awaitInDoubt(tr.id, "stranger")
		twin.awaitLog("another journal")
		twin.stop()
		a.awaitInDoubt(tr.id, "committing")
		tr.to.wantPrepared(1)
		b.start()
	})
}

package integration

import (
	"net/http"
	"testing"
)

// crashPoint is a value of TMD_CRASH_AT, and what the stores hold at that moment.
type crashPoint struct {
	name        string
	subordinate bool
	prepared    [2]int // in orders and in billing
	outcome     string
}

var crashPoints = []crashPoint{
	{name: "after-prepare", prepared: [2]int{1, 1}, outcome: aborted},
	{name: "after-decision", prepared: [2]int{1, 1}, outcome: committed},
	{name: "mid-commit", prepared: [2]int{0, 1}, outcome: committed},
	{name: "before-end", prepared: [2]int{0, 0}, outcome: committed},
	{name: "subordinate-after-vote", subordinate: true, prepared: [2]int{0, 1}, outcome: committed},
	{name: "subordinate-before-ack", subordinate: true, prepared: [2]int{0, 0}, outcome: committed},
}

func TestCrashPoints(t *testing.T) {
	forStorePairs(t, func(t *testing.T, from, to storeKind) {
		for _, p := range crashPoints {
			run := func(name string, arrange layout) {
				t.Run(p.name+"/"+name, func(t *testing.T) {
					scenario(t, func(c *cluster) {
						a, b := arrange(c, from.open(t, 0), to.open(t, 1))
						p.test(c, a, b)
					})
				})
			}
			run("two nodes", twoNodes)
			// One node asks nothing more of a store than two do, so one pair is enough.
			if !p.subordinate && from.name == to.name {
				run("one node", oneNode)
			}
		}
	})
}

func (p crashPoint) test(c *cluster, a, b *node) {
	t, victim := c.t, a
	if p.subordinate {
		victim = b
	}
	victim.startToCrashAt(p.name)
	c.start()
	tr := c.transfer().begin()
	if p.subordinate {
		tr.commit().wantCommitted(t, tr.to.nameAt(a))
		a.awaitInDoubt(tr.id, "committing")
	} else {
		tr.commit().want(t, 0, noReply)
	}
	victim.awaitCrash()

	for i, bank := range c.banks {
		bank.awaitPrepared(p.prepared[i])
	}
	if b.running() && p.prepared[1] > 0 {
		// Neither its own restart nor a request frees a node from its vote.
		b.restart()
		b.awaitInDoubt(tr.id, "prepared")
		r := b.abort(tr.id)
		must(t, unless(r.Outcome == undecided, "an abort in doubt got %v", r))
		tr.to.wantPrepared(1)
	}

	victim.start()
	c.settle()
	r := tr.note(a.status(tr.id))
	// A node that has no record of a transaction need not know that it aborted.
	must(t, unless(r.Outcome == p.outcome || (p.outcome == aborted && r.Outcome == unknown), "got %v; want %s", r, p.outcome))
	tr.outcome = p.outcome

	// The account is free again.
	next := c.transfer()
	next.account = tr.account
	next.run().wantCommitted(t)
}

func TestRestartBeforeTheVoteAborts(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b, _, _ := c.postgresBanks(twoNodes)
		c.start()
		silent, rejoined := c.transfer().begin(), c.transfer().begin()
		b.restart()
		silent.commit().wantRetryable(t)
		// A new branch must not stand in for the lost one.
		rejoined.note(b.post("/"+rejoined.id+"/ops", request{Ops: rejoined.credit(b)})).want(t, http.StatusConflict, aborted)
		rejoined.commit().want(t, http.StatusConflict, aborted)

		// The subordinate lets go long before the timeout.
		orphan := c.transfer().begin()
		a.restart()
		r := orphan.commit()
		must(t, unless(r.Outcome == aborted || r.Outcome == unknown, "got %v", r))
		orphan.outcome = aborted
	})
}

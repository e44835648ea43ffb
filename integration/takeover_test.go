package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

// No test may depend on a live node keeping a short lease on a loaded machine. So
// only a node that is to be lost has one, on a NATS of its own, and the survivors
// that watch it start once it is away.
const shortLease, longLease = "1s", "1h"

func (n *node) replicate(url, lease string) {
	n.natsURL, n.settings = url, []string{`journal = "nats"`, fmt.Sprintf("lease = %q", lease)}
}

// survivor starts a node that reaches these banks' servers under other names.
func (c *cluster) survivor(url string, banks ...*bank) *node {
	n := c.node("survivor")
	n.replicate(url, longLease)
	for _, b := range banks {
		n.banks = append(n.banks, &bank{store: b.store, name: "their-" + b.name, node: n, private: true})
	}
	n.launch()
	return n
}

const standingIn = "standing in for a node that is away"

// awaitStandIn returns the one survivor that has taken over a journal.
func awaitStandIn(t *testing.T, survivors ...*node) (standIn *node) {
	t.Helper()
	count := 0
	eventually(t, func() error {
		for _, n := range survivors {
			if times := strings.Count(n.latestLog(), standingIn); times > 0 {
				standIn, count = n, count+times
			}
		}
		return unless(count > 0, "nobody stands in")
	})
	require.Equal(t, 1, count, "takeovers")
	return standIn
}

// awaitOutcome waits until the node gives that outcome. The audit catches a wrong one.
func (n *node) awaitOutcome(tr *transfer, outcome string) {
	n.t.Helper()
	eventually(n.t, func() error {
		r := tr.note(n.status(tr.id))
		return unless(r.Outcome == outcome, "node %s says %v; want %s", n.name, r, outcome)
	})
}

func TestReplicatedJournal(t *testing.T) {
	t.Parallel()
	url := testenv.NATSCluster(t).URL
	run := func(name string, test func(c *cluster)) {
		t.Run(name, func(t *testing.T) { scenario(t, test) })
	}
	for _, p := range crashPoints {
		run(p.name, func(c *cluster) {
			a, b := twoNodes(c, sharedPostgres(c.t, 0), &pageStore{})
			a.replicate(url, longLease)
			b.replicate(url, longLease)
			p.test(c, a, b)
			// Nothing commits without a record, so even an abort is known.
			a.status(c.transfers[0].id).want(c.t, http.StatusOK, p.outcome)
		})
	}
	run("empty disk", func(c *cluster) { testEmptyDisk(c, url) })
	run("change of kind", func(c *cluster) { testChangeOfKind(c, url) })
}

func testEmptyDisk(c *cluster, url string) {
	t := c.t
	a, b, _, _ := c.postgresBanks(twoNodes)
	a.replicate(url, longLease)
	b.replicate(url, longLease)
	for _, p := range []crashPoint{{name: "after-prepare", outcome: aborted}, {name: "after-decision", outcome: committed}} {
		a.startToCrashAt(p.name)
		c.start()
		tr, keyed := c.transfer(), request{IdempotencyKey: p.name}
		keyed.Ops = tr.ops()
		tr.id = a.begin(keyed)
		tr.commit().want(t, 0, noReply)
		a.awaitCrash()
		b.kill()
		for _, bank := range c.banks {
			bank.wantPrepared(1)
			must(t, os.RemoveAll(bank.node.dataDir))
		}

		c.start()
		c.settle()
		a.awaitOutcome(tr, p.outcome)
		if p.outcome == committed {
			r := tr.runWith(keyed).wantCommitted(t)
			require.True(t, r.Replayed, r)
		} else {
			a.kill()
		}
	}
}

func testChangeOfKind(c *cluster, url string) {
	t := c.t
	a, _, _, billing := c.postgresBanks(oneNode)
	a.start()
	done, keyed := c.transfer(), request{IdempotencyKey: "done"}
	done.runWith(keyed).wantCommitted(t)
	owed := c.transfer().begin()
	billing.link.On(commitSQL, testenv.CutLink)
	owed.commit().wantCommitted(t, owed.to.name)
	nothingIsLost := func() {
		t.Helper()
		a.start()
		a.awaitInDoubt(owed.id, "committing")
		r := done.runWith(keyed).wantCommitted(t)
		require.True(t, r.Replayed, r)
	}

	a.kill()
	a.replicate(url, longLease)
	nothingIsLost()
	a.kill()
	a.natsURL, a.settings = "", nil
	a.refusesToStart("is on JetStream", "nats.url")
	a.natsURL = url
	nothingIsLost()

	// The files are now the whole journal.
	a.kill()
	a.natsURL = ""
	nothingIsLost()
	owed.to.wantPrepared(1)
	billing.link.Restore()
}

// The old owner gets the last vote of a transaction that its successor aborts.
func TestOldOwnerNeverDecidesAgain(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct{ paused, sameName bool }{
		"paused": {paused: true}, "cut off": {}, "paused and replaced": {paused: true, sameName: true},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(c *cluster) {
				url := testenv.NATS(t, "--jetstream").URL
				link := testenv.Proxy(t, url)
				old, _, orders, billing := c.postgresBanks(oneNode)
				old.replicate(link.URL, shortLease)
				old.start()
				// With a file journal, this one would commit in one phase.
				alone := old.begin(request{Timeout: "10m", Ops: c.banks[0].at(old, op{"sql": "insert into other values (1)"})})
				tr := c.transfer().begin()
				lastVote := billing.link.On(prepareSQL, testenv.Hold)
				commit := inBackground(tr.commit)
				lastVote.Wait(t)
				tr.from.awaitPrepared(1)

				if fault.paused {
					old.signal(syscall.SIGSTOP)
				} else {
					link.Cut()
				}
				commitAlone := inBackground(func() reply { return old.commit(alone) })
				lastVote.Release()
				tr.to.awaitPrepared(1)
				var successor *node
				if fault.sameName {
					successor = newNode(t, old.name, url)
					successor.replicate(url, longLease)
					successor.banks, c.nodes = old.banks, []*node{successor}
					successor.start()
				} else {
					successor = awaitStandIn(t, c.survivor(url, c.banks...))
				}
				tr.from.awaitPrepared(0)
				tr.to.awaitPrepared(0)
				successor.awaitOutcome(tr, aborted)

				if fault.paused {
					old.signal(syscall.SIGCONT)
				} else {
					link.Restore()
				}
				old.awaitExit(1)
				require.Regexp(t, "the journal failed.*(has taken it over|has not stored a record)", old.latestLog())
				for _, r := range []reply{commit(), commitAlone()} {
					require.NotEqual(t, committed, r.Outcome, r)
				}
				require.Empty(t, orders.column("select n from other"))

				if fault.sameName {
					tr.from.node, tr.to.node = successor, successor
				} else {
					old.replicate(url, longLease)
					old.start()
				}
				c.awaitTransfer(tr.account)
			})
		})
	}
}

// together begins one transaction at a node, with a transfer between each pair of banks.
func (c *cluster) together(at *node, pairs ...*bank) []*transfer {
	c.t.Helper()
	var transfers []*transfer
	var ops []op
	for pair := range slices.Chunk(pairs, 2) {
		tr := c.transfer()
		tr.from, tr.to = pair[0], pair[1]
		transfers, ops = append(transfers, tr), slices.Concat(ops, tr.debit(at), tr.credit(at))
	}
	id := at.begin(request{Timeout: "10m", Ops: ops})
	for _, tr := range transfers {
		tr.id = id
	}
	return transfers
}

// A node is lost with two transactions prepared, of which one has committed. No
// survivor reaches all of its servers, and none its page store.
func TestStandIn(t *testing.T) {
	t.Parallel()
	for role, point := range map[string]string{"coordinator": "after-decision", "subordinate": "subordinate-after-vote"} {
		t.Run("lost "+role, func(t *testing.T) {
			scenario(t, func(c *cluster) {
				url, postgres := testenv.NATSCluster(t).URL, sharedPostgres(t, 0)
				lost, peer := c.node("lost"), c.node("peer")
				lost.replicate(url, shortLease)
				peer.natsURL = url
				pages, other := c.bank(lost, "pages", &pageStore{}), c.bank(peer, "other", &pageStore{})
				pg, redis, mysql := c.bank(lost, "pg", postgres), c.bank(lost, "redis", redisKind.open(t, 0)), c.bank(lost, "mysql", mysqlKind.open(t, 0))
				lost.startToCrashAt(point)
				peer.start()
				coordinator := lost
				if role == "subordinate" {
					coordinator = peer
				}

				doomed := c.together(coordinator, pg, mysql, redis, other)
				decided := c.together(coordinator, pg, mysql, redis, other, pages, other)
				lastVote := postgres.link.On(prepareSQL, testenv.Hold)
				neverCommits := inBackground(func() reply { return coordinator.commit(doomed[0].id) })
				lastVote.Wait(t)
				for _, b := range []*bank{mysql, redis, other} {
					b.awaitPrepared(1)
				}
				commits := inBackground(func() reply { return coordinator.commit(decided[0].id) })
				lost.awaitCrash()
				lastVote.Release()
				for _, b := range []*bank{pg, mysql, redis} {
					b.awaitPrepared(2)
				}

				survivors := []*node{c.survivor(url, pg), c.survivor(url, mysql, redis)}
				standIn := awaitStandIn(t, survivors...)
				for _, b := range []*bank{pg, mysql, redis, other} {
					b.awaitPrepared(0)
					eventually(t, b.idle)
					require.True(t, b.has(decided[0]) || b.has(decided[1]), b.name)
				}
				peer.awaitOutcome(decided[0], committed)
				peer.awaitOutcome(doomed[0], aborted)
				require.NotEqual(t, aborted, commits().Outcome)
				require.NotEqual(t, committed, neverCommits().Outcome)

				pages.wantPrepared(1)
				peer.awaitWaitingAt(standIn, lost, decided[0].id, "resource pages: node "+lost.name+" is away")
				require.Same(t, standIn, awaitStandIn(t, survivors...))

				lost.replicate(url, longLease)
				lost.start()
				standIn.awaitLog("no longer standing in")
				c.awaitTransfer(0)
			})
		})
	}
}

// awaitWaitingAt waits until a listing of all nodes shows that a stand-in's
// transaction waits for one thing only.
func (n *node) awaitWaitingAt(standIn, lost *node, id, reason string) {
	n.t.Helper()
	type entry struct {
		ID, Node   string
		StandIn    string   `json:"stand_in"`
		WaitingFor []string `json:"waiting_for"`
	}
	eventually(n.t, func() error {
		var list struct{ Transactions []entry }
		r := n.cli(request{}, "indoubt", "--all-nodes")
		must(n.t, json.Unmarshal([]byte(r.text), &list))
		return unless(slices.ContainsFunc(list.Transactions, func(e entry) bool {
			return e.ID == id && e.Node == lost.name && e.StandIn == standIn.name && len(e.WaitingFor) == 1 && strings.HasPrefix(e.WaitingFor[0], reason)
		}), "the listing is %v", r)
	})
}

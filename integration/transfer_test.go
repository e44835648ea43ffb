package integration

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

func TestTransferInOneRequest(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		c.postgresBanks(arrange)
		c.start()
		tr := c.transfer()
		r := tr.run().wantCommitted(t)
		must(t, unless(len(r.Results) == len(tr.ops()), "got %v; want a result for each operation", r))
		must(t, unless(len(r.Pending) > 0 || (tr.from.has(tr) && tr.to.has(tr)), "%v is not visible once Commit has answered", tr))
		tr.commit().wantCommitted(t)

		noSuchAccount := c.transfer()
		ops := noSuchAccount.debit(tr.from.node)
		noSuchAccount.account = accounts
		ops = append(ops, noSuchAccount.credit(tr.from.node)...)
		noSuchAccount.account = 0
		noSuchAccount.note(tr.from.node.post("", request{Ops: ops, Commit: true})).wantAborted(t, "expectation_failed")
	})
}

func TestJoiningWithTheID(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := c.pageStoreBanks(twoNodes)
		c.banks[1].private = true
		c.start()
		join := func() *transfer {
			tr := c.transfer()
			tr.id = a.begin(request{Ops: tr.debit(a)})
			b.work(tr.id, tr.credit(b))
			return tr
		}

		tr := join()
		must(t, unless(!tr.from.has(tr) && !tr.to.has(tr), "%v is visible before its commit", tr))
		r := b.commit(tr.id)
		must(t, unless(r.Error.Code == "invalid", "only the starting node commits, but got %v", r))
		tr.commit().wantCommitted(t)

		tr = join()
		tr.note(b.abort(tr.id)).want(t, http.StatusOK, aborted)
		tr.commit().want(t, http.StatusConflict, aborted)

		// The bank does not take operations from other nodes.
		c.transfer().run().wantAborted(t, "invalid")
	})
}

func TestCommandLine(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _ := c.pageStoreBanks(twoNodes)
		c.start()
		tr := c.transfer()
		tr.note(a.cli(request{Ops: tr.ops()}, "run"))
		must(t, unless(tr.outcome == committed, "tmd run: %v", tr))
		tr = c.transfer().begin()
		list := a.cli(request{}, "list")
		must(t, unless(len(list.Transactions) == 1 && list.Transactions[0].ID == tr.id, "tmd list: %v", list))
		tr.note(a.cli(request{}, "abort", tr.id))
		must(t, unless(tr.outcome == aborted, "tmd abort: %v", tr))
	})
}

func TestReadOnlyAndOnePhase(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, _, orders, billing := c.postgresBanks(arrange)
		c.start()
		// Any prepare now fails its transaction.
		orders.link.On(prepareSQL, testenv.CutConnection)
		billing.link.On(prepareSQL, testenv.CutConnection)
		read := func(b *bank) []op { return b.at(a, op{"sql": "select count(*) from accounts"}) }
		reads := slices.Concat(read(c.banks[0]), read(c.banks[1]))

		r := a.post("", request{Ops: reads, Commit: true}).wantCommitted(t)
		must(t, unless(string(r.Results[1].Rows[0][0]) == "16", "got %v; want 16 accounts", r))
		a.post("", request{Ops: reads, ReadOnly: true, Commit: true}).wantCommitted(t)
		c.transfer().runWith(request{ReadOnly: true}).wantAborted(t, "op_failed")

		write := c.banks[0].at(a, op{"sql": "insert into other values (1)"})
		a.post("", request{Ops: slices.Concat(reads, write), Commit: true}).wantCommitted(t)
		must(t, unless(len(orders.column("select n from other")) == 1, "the one-phase commit stored nothing"))

		// With a key the outcome must be knowable, so the sole writer is prepared.
		write = c.banks[0].at(a, op{"sql": "insert into other values (2)"})
		a.post("", request{Ops: write, IdempotencyKey: "k", Commit: true}).want(t, http.StatusConflict, aborted)
	})
}

func TestLostReplyToOnePhaseCommit(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, orders, _ := c.postgresBanks(oneNode)
		c.start()
		id := a.begin(request{Ops: c.banks[0].at(a, op{"sql": "insert into other values (1)"})})
		trap := orders.link.On("COMMIT", testenv.SwallowReply)
		replies := []reply{a.commit(id), a.commit(id), a.abort(id), a.status(id)}
		trap.Wait(t)
		must(t, unless(len(orders.column("select n from other")) == 1, "the commit did not reach the server"))
		a.restart()
		for _, r := range append(replies, a.commit(id), a.abort(id), a.status(id)) {
			must(t, unless((r.Outcome == committed || r.Outcome == unknown) && !r.Error.Retryable, "it committed, but got %v", r))
		}
	})
}

func TestIdempotencyKeysAndOutcomesOutliveRestarts(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _ := c.pageStoreBanks(twoNodes)
		c.start()
		plain, keyed, key := c.transfer(), c.transfer(), request{IdempotencyKey: "order 1"}
		plain.run().wantCommitted(t)

		// Of several copies at once, one runs.
		var copies []func() reply
		for range 4 {
			copies = append(copies, inBackground(func() reply {
				return a.post("", request{IdempotencyKey: key.IdempotencyKey, Ops: keyed.ops(), Commit: true})
			}))
		}
		ran := 0
		for _, wait := range copies {
			if r := wait(); r.Error.Code != "in_progress" && !keyed.note(r).wantCommitted(t).Replayed {
				ran++
			}
		}
		must(t, unless(ran == 1, "%d copies ran", ran))

		interrupted := c.transfer()
		interrupted.id = a.begin(request{IdempotencyKey: "order 2", Ops: interrupted.ops()})

		for _, end := range []func(){a.kill, a.stop} {
			end()
			a.start()
			a.status(plain.id).want(t, http.StatusOK, committed)
			r := keyed.runWith(key).wantCommitted(t)
			must(t, unless(r.Replayed && r.ID == keyed.id, "got %v; want a replay of %v", r, keyed))
			r = c.transfer().runWith(key)
			must(t, unless(r.Error.Code == "key_reused", "the key with other operations got %v", r))
			interrupted.note(a.status(interrupted.id)).want(t, http.StatusOK, aborted)
		}

		r := c.transfer().runWith(request{IdempotencyKey: "order 2"}).wantCommitted(t)
		must(t, unless(!r.Replayed, "the key of an aborted transaction got %v", r))
	})
}

func TestRepeatAfterCrashRunsOnce(t *testing.T) {
	t.Parallel()
	for point, replayed := range map[string]bool{"after-prepare": false, "after-decision": true} {
		t.Run(point, func(t *testing.T) {
			scenario(t, func(c *cluster) {
				a, _ := c.pageStoreBanks(oneNode)
				a.startToCrashAt(point)
				tr, key := c.transfer(), request{IdempotencyKey: "order 1"}
				tr.runWith(key).want(t, 0, noReply)
				a.awaitCrash()
				a.start()
				r := tr.runWith(key).want(t, http.StatusOK, committed)
				must(t, unless(r.Replayed == replayed, "got %v; want replayed %v", r, replayed))
			})
		})
	}
}

func TestMessagesOverThePayloadLimit(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, _ := c.postgresBanks(twoNodes)
		c.start()
		text := strings.Repeat("0123456789", 250_000) // NATS takes 1 MiB.
		tr := c.transfer()
		ops := append(tr.ops(), tr.to.at(a, op{"sql": "select $1::text", "args": []any{text}})...)
		r := tr.note(a.post("", request{Ops: ops, Commit: true})).wantCommitted(t)
		must(t, unless(string(r.Results[len(ops)-1].Rows[0][0]) == `"`+text+`"`, "the text came back changed: %v", r))
	})
}

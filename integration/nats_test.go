package integration

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

func TestEmbeddedNATS(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := c.pageStoreBanks(twoNodes)
		a.natsURL, a.natsListen = "", testenv.Addr(t)
		b.natsURL = "nats://" + a.natsListen
		c.start()
		c.transfer().run().wantCommitted(t)

		// The bus goes down with the coordinator.
		a.stop()
		a.startToCrashAt("after-decision")
		tr := c.transfer()
		eventually(t, func() error {
			r := a.post("", request{Ops: tr.ops()})
			tr.id = r.ID
			return unless(r.status == http.StatusCreated, "the peer is not back: %v", r)
		})
		tr.commit().want(t, 0, noReply)
		a.awaitCrash()
		b.awaitInDoubt(tr.id, "prepared")
		a.start()
		tr.commit().want(t, http.StatusOK, committed)
	})
}

func TestNATSRestartsBetweenThePhases(t *testing.T) {
	scenario(t, func(c *cluster) {
		bus := testenv.NATS(t)
		a, b, orders, _ := c.postgresBanks(twoNodes)
		a.natsURL, b.natsURL = bus.URL, bus.URL
		c.start()
		tr := c.transfer().begin()
		trap := orders.link.On(prepareSQL, testenv.Hold)
		commit := inBackground(tr.commit)
		trap.Wait(t)
		eventually(t, func() error {
			r := a.status(tr.id)
			for _, branch := range r.Branches {
				if branch.Resource == tr.to.nameAt(a) && branch.State == "prepared" {
					return nil
				}
			}
			return unless(false, "the subordinate's vote is not in: %v", r)
		})
		bus.Kill(t)
		trap.Release()
		commit().wantCommitted(t, tr.to.nameAt(a))

		// Work that needs no peer goes on, even after a restart.
		a.restart()
		a.post("", request{Ops: tr.from.at(a, op{"sql": "insert into other values (1)"}), Commit: true}).wantCommitted(t)
		tr.to.wantPrepared(1)

		bus.Start(t)
		c.awaitTransfer(tr.account)
	})
}

func TestPeerIsNotThere(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := c.pageStoreBanks(twoNodes)
		a.start()
		// The timeout is beyond the test's patience: the answer must not wait for it.
		r := c.transfer().runWith(request{Timeout: "10m"}).wantAborted(t, "unavailable").wantRetryable(t)
		must(t, unless(strings.Contains(r.Error.Message, b.name), "%v does not name the peer", r))

		b.start()
		tr := c.transfer().begin()
		b.kill()
		tr.commit().wantRetryable(t)
		b.start()
	})
}

func TestAwkwardNodeNames(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, billing := c.postgresBanks(oneNode)
		a.start()
		pod := strings.Repeat("pod-1234.", 28)
		names := []string{pod + "a", pod + "b", "x.y", "x-y", "X.Y", "x.*", ">", `it's "x"`, "café", "cafe"}

		// Each calls its resource something else, so an operation at the wrong node fails.
		var peers []*bank
		for i, name := range names {
			n := newNode(t, name, a.natsURL)
			n.banks = []*bank{{store: billing, name: "billing" + strconv.Itoa(i), node: n}}
			if n.tryStart() {
				peers = append(peers, n.banks[0])
				c.nodes = append(c.nodes, n)
				continue
			}
			n.awaitExit(1)
			must(t, unless(strings.Contains(n.latestLog(), "node name"), "the refusal of %q is not clear", name))
		}
		must(t, unless(len(peers) > 0, "every name was refused"))

		ids, safe := map[string]bool{}, regexp.MustCompile(`^[\w.-]+$`)
		for _, peer := range peers {
			tr := c.transfer()
			credit := peer.at(a, peer.adjust(tr.account, tr.amount, tr.marker)...)
			tr.note(a.post("", request{Ops: append(tr.debit(a), credit...), Commit: true})).wantCommitted(t)

			// And the other way, with the awkward name in the ID.
			tr = c.transfer()
			credit = peer.at(peer.node, peer.adjust(tr.account, tr.amount, tr.marker)...)
			tr.note(peer.node.post("", request{Ops: append(tr.debit(peer.node), credit...), Commit: true})).wantCommitted(t)
			must(t, unless(safe.MatchString(tr.id) && !ids[tr.id], "node %q issued the ID %q", peer.node.name, tr.id))
			ids[tr.id] = true
		}
	})
}

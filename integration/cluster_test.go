package integration

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

// cluster is one test's nodes and banks, and the transfers between them.
type cluster struct {
	t     *testing.T
	nodes []*node
	banks []*bank

	mu        sync.Mutex
	transfers []*transfer
}

// scenario runs a test, in parallel with others, and then the audit.
func scenario(t *testing.T, test func(c *cluster)) {
	t.Helper()
	t.Parallel()
	c := &cluster{t: t}
	test(c)
	c.audit()
}

var nodeCount atomic.Int64

// node adds a node on the shared NATS server, so its name gets a unique suffix.
// It is not started.
func (c *cluster) node(name string) *node {
	n := newNode(c.t, fmt.Sprint(name, nodeCount.Add(1)), testenv.SharedNATS(c.t).URL)
	c.nodes = append(c.nodes, n)
	return n
}

func (c *cluster) bank(n *node, name string, s store) *bank {
	b := &bank{store: s, name: name, node: n}
	if local, ok := s.(*pageStore); ok {
		local.bank = b
	}
	n.banks = append(n.banks, b)
	c.banks = append(c.banks, b)
	return b
}

// layout adds the banks "orders" and "billing", and returns their nodes.
type layout func(c *cluster, orders, billing store) (a, b *node)

func oneNode(c *cluster, orders, billing store) (a, b *node) {
	a = c.node("a")
	c.bank(a, "orders", orders)
	c.bank(a, "billing", billing)
	return a, a
}

func twoNodes(c *cluster, orders, billing store) (a, b *node) {
	a, b = c.node("a"), c.node("b")
	c.bank(a, "orders", orders)
	c.bank(b, "billing", billing)
	return a, b
}

// inBothLayouts runs a scenario with billing on the coordinator, and on another node.
func inBothLayouts(t *testing.T, test func(t *testing.T, c *cluster, arrange layout)) {
	t.Parallel()
	for name, arrange := range map[string]layout{"one node": oneNode, "two nodes": twoNodes} {
		t.Run(name, func(t *testing.T) { scenario(t, func(c *cluster) { test(t, c, arrange) }) })
	}
}

// start starts the nodes that are not running.
func (c *cluster) start() {
	c.t.Helper()
	for _, n := range c.nodes {
		if !n.running() {
			n.start()
		}
	}
}

// transfer plans a transfer from the first bank to the second. Consecutive ones
// use different accounts.
func (c *cluster) transfer() *transfer {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := len(c.transfers)
	tr := &transfer{t: c.t, marker: fmt.Sprint("t", i), from: c.banks[0], to: c.banks[1], account: i % accounts, amount: 1 + i%97}
	c.transfers = append(c.transfers, tr)
	return tr
}

// awaitTransfer repeats a transfer on that account until it commits, as after an outage.
func (c *cluster) awaitTransfer(account int) {
	c.t.Helper()
	eventually(c.t, func() error {
		tr := c.transfer()
		tr.account = account
		r := tr.run()
		if r.Outcome != committed {
			r.wantRetryable(c.t)
		}
		return unless(r.Outcome == committed, "no transfer commits: %v", r)
	})
}

// settle waits until the nodes have nothing left to do and the stores hold
// nothing of theirs. Only a branch that the test undid may be reported as heuristic.
func (c *cluster) settle() {
	c.t.Helper()
	expected := func(r reply) bool {
		return r.State == "done" && slices.ContainsFunc(c.transfers, func(tr *transfer) bool { return tr.id == r.ID && tr.undone != nil })
	}
	eventually(c.t, func() error {
		for _, n := range c.nodes {
			list := n.get("/v1/transactions")
			if list.status != http.StatusOK || len(slices.DeleteFunc(list.Transactions, expected)) > 0 {
				return fmt.Errorf("node %s has not finished: %v", n.name, list)
			}
		}
		for _, b := range c.banks {
			if err := b.idle(); err != nil {
				return fmt.Errorf("%s: %w", b.name, err)
			}
		}
		return nil
	})
}

// audit checks the stores against all that tmd has said, and says now.
func (c *cluster) audit() {
	c.t.Helper()
	c.settle()
	stored, balances, want := map[*bank]map[string]int{}, map[*bank][accounts]int{}, map[*bank]*[accounts]int{}
	for _, b := range c.banks {
		var markers []string
		balances[b], markers = b.books()
		stored[b], want[b] = map[string]int{}, new([accounts]int)
		for _, m := range markers {
			stored[b][m]++
		}
	}
	for _, tr := range c.transfers {
		if tr.id != "" {
			for _, n := range c.nodes {
				tr.note(n.status(tr.id))
			}
		}
		// Without an outcome from tmd, either will do, if both banks have it.
		happened := tr.outcome == committed || (tr.outcome == "" && stored[tr.from][tr.marker] > 0)
		for b, delta := range map[*bank]int{tr.from: -tr.amount, tr.to: tr.amount} {
			times := 0
			if happened && b != tr.undone {
				times = 1
			}
			want[b][tr.account] += times * delta
			if got := stored[b][tr.marker]; got != times {
				c.t.Errorf("%v is in %s %d times; want %d", tr, b.name, got, times)
			}
		}
	}
	for _, b := range c.banks {
		if balances[b] != *want[b] {
			c.t.Errorf("%s has balances %v; want %v", b.name, balances[b], *want[b])
		}
	}
}

package integration

import (
	"fmt"
	"slices"
	"sync"
	"testing"
)

// accounts is how many each bank has. All begin at zero, and may be overdrawn.
const accounts = 16

// store keeps a bank's accounts in one kind of resource. To put another kind
// through the crash points and the random kills, implement this in a file of its
// own and add it to storeKinds there.
type store interface {
	// config is the body of the resource's table in tmd.toml.
	config() string
	// adjust returns operations, without "resource", that add to an account and
	// store a unique marker.
	adjust(account, delta int, marker string) []op
	// books returns what is committed: the balances, and the markers in any order.
	books() (balances [accounts]int, markers []string)
	// prepared counts tmd's prepared branches. It is called while nodes are down.
	prepared() int
	// idle says what tmd still holds, or what it harmed that was someone else's.
	idle() error
}

type storeKind struct {
	name string
	// open makes an empty store. The two sides, 0 and 1, are on different servers.
	open func(t *testing.T, side int) store
}

var storeKinds []storeKind

// forStorePairs runs a test with each kind of store on each side once, beside
// another kind, and with two Postgres servers. So a new kind adds one pair.
func forStorePairs(t *testing.T, test func(t *testing.T, from, to storeKind)) {
	t.Parallel()
	run := func(from, to storeKind) { t.Run(from.name+"-"+to.name, func(t *testing.T) { test(t, from, to) }) }
	run(postgresKind, postgresKind)
	for i, from := range storeKinds {
		run(from, storeKinds[(i+1)%len(storeKinds)])
	}
}

// bank is a store as a resource of a node.
type bank struct {
	store
	name    string
	node    *node
	private bool // other nodes may not send operations
}

// nameAt is what the bank is called in a request to that node.
func (b *bank) nameAt(n *node) string {
	if n == b.node {
		return b.name
	}
	return b.node.name + "/" + b.name
}

// at addresses operations to the bank, for a request to that node.
func (b *bank) at(n *node, ops ...op) []op {
	for _, o := range ops {
		o["resource"] = b.nameAt(n)
	}
	return ops
}

func (b *bank) has(tr *transfer) bool {
	_, markers := b.books()
	return slices.Contains(markers, tr.marker)
}

func (b *bank) wantPrepared(count int) {
	b.node.t.Helper()
	must(b.node.t, b.checkPrepared(count))
}

func (b *bank) awaitPrepared(count int) {
	b.node.t.Helper()
	eventually(b.node.t, func() error { return b.checkPrepared(count) })
}

func (b *bank) checkPrepared(want int) error {
	got := b.prepared()
	return unless(got == want, "%s has %d prepared branches; want %d", b.name, got, want)
}

// transfer moves money between the same account of two banks, in one transaction.
type transfer struct {
	t        *testing.T
	marker   string
	from, to *bank
	account  int
	amount   int
	// undone is a bank whose branch the test rolled back behind tmd's back.
	undone *bank

	mu      sync.Mutex
	id      string
	outcome string // committed, aborted, or empty if tmd has said neither
}

func (tr *transfer) String() string {
	return fmt.Sprintf("transfer %s (ID %q, reported %q)", tr.marker, tr.id, tr.outcome)
}

func (tr *transfer) debit(at *node) []op {
	return tr.from.at(at, tr.from.adjust(tr.account, -tr.amount, tr.marker)...)
}

func (tr *transfer) credit(at *node) []op {
	return tr.to.at(at, tr.to.adjust(tr.account, tr.amount, tr.marker)...)
}

// ops is the whole transfer, for a request to the paying bank's node.
func (tr *transfer) ops() []op {
	return append(tr.debit(tr.from.node), tr.credit(tr.from.node)...)
}

// run does it all in one request.
func (tr *transfer) run() reply { return tr.runWith(request{}) }

func (tr *transfer) runWith(req request) reply {
	req.Ops, req.Commit = tr.ops(), true
	return tr.note(tr.from.node.post("", req))
}

// begin does the work and leaves the transaction open.
func (tr *transfer) begin() *transfer {
	tr.t.Helper()
	tr.id = tr.from.node.begin(request{Timeout: "10m", Ops: tr.ops()})
	return tr
}

func (tr *transfer) commit() reply { return tr.note(tr.from.node.commit(tr.id)) }

// note keeps what a reply says of the transfer, for the audit.
func (tr *transfer) note(r reply) reply {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.id == "" {
		tr.id = r.ID
	}
	if r.Outcome == committed || r.Outcome == aborted {
		if tr.outcome != "" && tr.outcome != r.Outcome {
			tr.t.Errorf("%v: and now %v", tr, r)
		}
		tr.outcome = r.Outcome
	}
	return r
}

package torture

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tmd-project/tmd/sidecar/client"
)

const (
	workers = 12
	timeout = 3 * time.Second
	// hangUp is how long after the timeout a client gives up on a reply.
	hangUp = 2 * time.Second
)

// How a leg reaches its bank.
const (
	direct         = "direct"          // operations at the coordinator
	remote         = "remote"          // operations that the coordinator sends on
	joined         = "joined"          // operations at another node, which joins
	attached       = "attached"        // the application's own connection
	joinedAttached = "joined+attached" // the same, at another node
)

// leg is a transfer's work on one account. With a delta of 0 it only reads.
type leg struct {
	bank           *bank
	via            *node
	way            string
	account, delta int
}

// transfer is legs whose deltas add up to zero. Its marker is also its label and,
// if it has one, its idempotency key. Without one it is attempted only once.
type transfer struct {
	marker            string
	at                *node
	legs              []leg
	oneRequest, keyed bool
	// regretted has the application abort once all its work is done.
	regretted bool
	timeout   time.Duration
	attempts  []attempt
}

// attempt is one transaction, and what was said of it.
type attempt struct {
	began, ended time.Time
	id           string // empty if no reply had it
	outcome      client.Outcome
	detail       string
}

func (tr *transfer) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "transfer %s at %s (one request %t, key %t)", tr.marker, tr.at.name, tr.oneRequest, tr.keyed)
	for _, l := range tr.legs {
		fmt.Fprintf(&b, " [%s/%s account %d %+d %s]", l.via.name, l.bank.name, l.account, l.delta, l.way)
	}
	for _, a := range tr.attempts {
		fmt.Fprintf(&b, " {%s +%v %s %s %s}", clock(a.began), a.ended.Sub(a.began).Round(time.Millisecond), cmp.Or(a.id, "-"), a.outcome, a.detail)
	}
	return b.String()
}

// outcome is committed if any attempt was, and aborted only if all were.
func (tr *transfer) outcome() client.Outcome {
	outcome := client.Aborted
	for _, a := range tr.attempts {
		if a.outcome == client.Committed {
			return a.outcome
		} else if a.outcome != client.Aborted {
			outcome = client.Unknown
		}
	}
	return outcome
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// draw makes up a transfer.
func (w *world) draw(random *rand.Rand, marker string) *transfer {
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	tr := &transfer{marker: marker, at: pick(random, w.nodes), oneRequest: oneIn(2), keyed: oneIn(3), timeout: timeout}
	tr.regretted = !tr.oneRequest && oneIn(20)
	amount := 2 + random.IntN(99)
	deltas := pick(random, [][]int{{-amount, amount}, {amount, -amount}, {-amount, 1, amount - 1}, {amount, 0, -amount}, {0, -amount, amount}})
	chosen := random.Perm(len(w.banks))[:len(deltas)]
	if !oneIn(10) { // the rest may deadlock
		slices.Sort(chosen)
	}
	for i, delta := range deltas {
		l := leg{bank: w.banks[chosen[i]], account: random.IntN(accounts), delta: delta, way: direct}
		l.via = cmp.Or(l.bank.home, pick(random, append([]*node{tr.at}, w.nodes...)))
		_, isSQL := l.bank.store.(*sqlStore)
		attach := isSQL && delta != 0 && !tr.oneRequest && oneIn(2)
		switch {
		case l.via == tr.at && attach:
			l.way = attached
		case l.via == tr.at:
		case attach:
			l.way = joinedAttached
		case tr.oneRequest || oneIn(2):
			l.way = remote
		default:
			l.way = joined
		}
		tr.legs = append(tr.legs, l)
	}
	if l := tr.legs[0]; l.way == direct && oneIn(5) { // within one bank, which may commit in one phase
		tr.legs = []leg{{l.bank, l.via, direct, l.account, -amount}, {l.bank, l.via, direct, (l.account + 1) % accounts, amount}}
	}
	return tr
}

func (l leg) ops(marker string) []client.Op {
	resource := l.bank.name
	if l.way == remote {
		resource = l.via.name + "/" + resource
	}
	if l.delta == 0 {
		return []client.Op{l.bank.read(resource, l.account)}
	}
	return l.bank.adjust(resource, l.account, l.delta, marker)
}

func (l leg) run(ctx context.Context, tx *client.Tx, marker string) error {
	work := func(ctx context.Context, tx *client.Tx) error {
		if s, ok := l.bank.store.(*sqlStore); ok && (l.way == attached || l.way == joinedAttached) {
			return s.attach(ctx, tx, l.bank.name, l.account, l.delta, marker)
		}
		_, err := tx.Exec(ctx, l.ops(marker)...)
		return err
	}
	if l.way == joined || l.way == joinedAttached {
		return l.via.client.Join(ctx, tx.ID(), work)
	}
	return work(ctx, tx)
}

var errRegret = errors.New("the application changed its mind")

// send runs the transfer as one transaction.
func (tr *transfer) send(ctx context.Context) (client.Receipt, error) {
	options := []client.Option{client.WithAttempts(1), client.WithTimeout(tr.timeout), client.WithLabel(tr.marker)}
	if tr.keyed {
		options = append(options, client.WithIdempotencyKey(tr.marker))
	}
	if tr.oneRequest {
		var ops []client.Op
		for _, l := range tr.legs {
			ops = append(ops, l.ops(tr.marker)...)
		}
		return tr.at.client.Do(ctx, ops, options...)
	}
	return tr.at.client.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		for _, l := range tr.legs {
			if err := l.run(ctx, tx, tr.marker); err != nil {
				return err
			}
		}
		if tr.regretted {
			return errRegret
		}
		return nil
	}, options...)
}

// attempt sends the transfer, and notes the reply.
func (w *world) attempt(tr *transfer) client.Outcome {
	ctx, cancel := context.WithTimeout(context.Background(), tr.timeout+hangUp)
	defer cancel()
	a := attempt{began: time.Now(), outcome: client.Committed}
	receipt, err := tr.send(ctx)
	a.id, a.ended = receipt.ID, time.Now()
	heuristic, mistaken := receipt.Heuristic, false
	switch e, failed := errors.AsType[*client.Error](err); {
	case failed:
		// With no outcome, the call was refused and committed nothing.
		a.id, a.outcome, a.detail, heuristic = e.ID, cmp.Or(e.Outcome, client.Aborted), strconv.Quote(e.Code+": "+e.Message), e.Heuristic
		mistaken = slices.Contains([]string{"invalid", "expectation_failed", "key_reused"}, e.Code)
		if a.outcome == client.Aborted {
			w.count("abort: " + e.Code)
		}
	case err != nil:
		a.outcome, a.detail, mistaken = client.Unknown, err.Error(), true
	case receipt.Replayed:
		a.detail = "replayed"
	case len(receipt.Pending) > 0:
		a.detail = fmt.Sprint("pending ", receipt.Pending)
	}
	tr.attempts = append(tr.attempts, a)
	if len(heuristic) > 0 {
		w.violate(violation{ruleHeuristic, fmt.Sprint(heuristic), tr})
	}
	if mistaken {
		w.violate(violation{ruleRefusal, a.detail, tr})
	}
	return a.outcome
}

// carryOut attempts a transfer as a careful application would, and files it for the check.
func (w *world) carryOut(tr *transfer) {
	for w.attempt(tr) != client.Committed && tr.keyed && len(tr.attempts) < 3 {
		time.Sleep(200 * time.Millisecond)
	}
	w.count("outcome: " + string(tr.outcome()))
	if tr.outcome() == client.Committed {
		for _, l := range tr.legs {
			w.count("way: " + l.way)
			w.count("bank: " + l.bank.name)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.transfers = append(w.transfers, tr)
}

func (w *world) meetsFault(tr *transfer) bool {
	harmed := func(name string) bool { _, ok := w.harmed.Load(name); return ok }
	return harmed(tr.at.name) || slices.ContainsFunc(tr.legs, func(l leg) bool { return harmed(l.via.name) || harmed(l.bank.name) })
}

// startLoad runs transfers until the result is called.
func (w *world) startLoad(seed uint64) (stop func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	for worker := range uint64(workers) {
		running.Go(func() {
			random := rand.New(rand.NewPCG(seed, 100+worker))
			for n := 0; ctx.Err() == nil; n++ {
				marker := fmt.Sprintf("%d-%d", worker, n)
				tr := w.draw(random, marker)
				// If all waited on one fault, the next would find nothing under way.
				for tries := 0; worker%3 > 0 && tries < 20 && w.meetsFault(tr); tries++ {
					tr = w.draw(random, marker)
				}
				if w.carryOut(tr); tr.outcome() != client.Committed {
					time.Sleep(30 * time.Millisecond) // or a dead node's refusals would be most of the load
				}
			}
		})
	}
	stop = func() { cancel(); running.Wait() }
	w.t.Cleanup(stop)
	return stop
}

package tm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// world is nodes, stores and a network in memory, on synctest's clock. The
// simulator and the integration tests cover crashes; this covers the driver.
type world struct {
	*testing.T
	mu        sync.Mutex
	listeners map[*memBus]bool
	// copies says how often a message is delivered; the default is once.
	copies func(envelope) int
}

func inWorld(t *testing.T, test func(w *world)) {
	// Under the race detector, Go 1.26 can crash when two threads fire one bubble's timers.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	synctest.Test(t, func(t *testing.T) { test(&world{T: t, listeners: map[*memBus]bool{}}) })
}

func (w *world) deliver(copies func(envelope) int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.copies = copies
}

// wait lets time pass, and then all that it set off.
func (w *world) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// node has the resources x and y, which are remote, and z, which is not.
type node struct {
	*Manager
	w        *world
	journal  *memJournal
	stores   map[string]*memStore
	limit    int
	bus      *memBus
	takeover Takeover
	// wrap, if set, stands between the manager and each store.
	wrap func(*memStore) xa.Resource
}

func (w *world) node(name string, options ...func(*node)) *node {
	n := &node{w: w, journal: newJournal(name, record.Window{}), stores: map[string]*memStore{}}
	for _, name := range []string{"x", "y", "z"} {
		n.stores[name] = &memStore{prepared: map[xa.XID][]string{}}
	}
	for _, option := range options {
		option(n)
	}
	n.start()
	w.Cleanup(n.stop)
	return n
}

func (n *node) start() {
	n.journal.state.Incarnate(txid.NewIncarnation())
	resources := map[string]Resource{}
	for name, store := range n.stores {
		r := Resource{Resource: store, Remote: name != "z"}
		if n.wrap != nil {
			r.Resource = n.wrap(store)
		}
		resources[name] = r
	}
	n.bus = &memBus{w: n.w}
	m, err := Open(n.w.Context(), Config{Journal: n.journal, Bus: n.bus, Resources: resources, MaxTransactions: n.limit, Takeover: n.takeover})
	if err != nil {
		n.w.Fatal(err)
	}
	n.Manager = m
}

// stop ends the node without a word to its peers.
func (n *node) stop() {
	n.bus.close()
	n.Manager.stop()
	if err := n.Shutdown(n.ctx); err != nil {
		n.w.Error(err)
	}
}

// ops reads pairs of a resource and what to do there: "read", "fail", "hang", or a value to write.
func ops(pairs ...string) (list []Op) {
	for pair := range slices.Chunk(pairs, 2) {
		list = append(list, Op{Resource: pair[0], Body: fmt.Appendf(nil, `{"do":%q}`, pair[1])})
	}
	return list
}

func (n *node) begin(pairs ...string) string {
	n.w.Helper()
	return n.w.ok(n.Start(n.w.Context(), Options{}, ops(pairs...), false)).ID
}

func (n *node) listed(f Filter) []Status { return n.List(n.w.Context(), f).Statuses }

func (w *world) ok(result Result, err error) Result {
	w.Helper()
	if err != nil {
		w.Fatalf("%+v", *err.(*Error)) //nolint:errorlint // any other type is a bug, and panics
	}
	return result
}

// fails returns a check for a call's error.
func (w *world) fails(code xa.Code, outcome Outcome) func(Result, error) Error {
	return func(_ Result, err error) Error {
		w.Helper()
		e, ok := errors.AsType[*Error](err)
		if !ok || e.Code != code || e.Outcome != outcome {
			w.Fatalf("got %#v, want %s with the outcome %q", err, code, outcome)
		}
		return *e
	}
}

// holds checks a store's committed values, and that no branch is left in it.
func (n *node) holds(resource string, want ...string) {
	n.w.Helper()
	synctest.Wait()
	s := n.stores[resource]
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(s.values, want) || s.open != 0 || len(s.prepared) != 0 {
		n.w.Fatalf("%s/%s has %q with %d open and %d prepared, want %q", n.name, resource, s.values, s.open, len(s.prepared), want)
	}
}

type memBus struct {
	w       *world
	address string
	standIn bool
	receive func([]byte)
	bounce  func(to, ref string)
}

func (b *memBus) close() {
	b.w.mu.Lock()
	defer b.w.mu.Unlock()
	delete(b.w.listeners, b)
}

func (b *memBus) Listen(_ context.Context, address string, receive func([]byte), bounce func(to, ref string)) error {
	b.w.mu.Lock()
	defer b.w.mu.Unlock()
	b.address, b.receive, b.bounce, b.w.listeners[b] = address, receive, bounce, true
	return nil
}

func (b *memBus) Send(to, ref string, msg []byte) error {
	var e envelope
	if err := json.Unmarshal(msg, &e); err != nil {
		return err
	}
	b.w.mu.Lock()
	defer b.w.mu.Unlock()
	copies, heard := 1, false
	if b.w.copies != nil {
		copies = b.w.copies(e)
	}
	for other := range b.w.listeners {
		if b.w.listeners[b] && other != b && (other.address == to || (to == everyone && !other.standIn)) {
			heard = true
			for i := range copies {
				time.AfterFunc(time.Duration(i)*time.Millisecond, func() { other.receive(msg) })
			}
		}
	}
	if !heard {
		go b.bounce(to, ref)
	}
	return nil
}

func (b *memBus) Flush(context.Context) error { return nil }

type memJournal struct {
	state  *record.State
	mu     sync.Mutex
	forces int
	err    error
	// failNext makes the next force fail.
	failNext bool
}

func newJournal(node string, window record.Window) *memJournal {
	return &memJournal{state: record.NewState(node, txid.NewJournal(), window)}
}

func (j *memJournal) State() *record.State { return j.state }

func (j *memJournal) Append(r record.Record) {
	r.Time = time.Now()
	j.state.Apply(r)
}

func (j *memJournal) Force(r record.Record, done func(error)) {
	j.Append(r)
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.forces++; j.failNext {
		j.err = errors.New("disk on fire")
	}
	go done(j.err)
}

func (j *memJournal) Err() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.err
}

// memStore is a list of values, with no locks.
type memStore struct {
	// cold makes Waits slow until one call has run to its end, as a lost connection does.
	cold atomic.Bool

	mu       sync.Mutex
	values   []string
	prepared map[xa.XID][]string
	open     int
	plan     string // of the last branch
	// phaseTwo, if set, is the answer to Commit.
	phaseTwo error
	// server, if set, lets other nodes recognize the store.
	server string
	// waits gives the answer to Waits.
	waits func() []xa.Wait
}

func (s *memStore) Server(context.Context) (string, error) { return s.server, nil }

func (s *memStore) Waits(ctx context.Context) ([]xa.Wait, error) {
	if s.cold.Load() {
		select {
		case <-time.After(3 * time.Second):
			s.cold.Store(false)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waits == nil {
		return nil, nil
	}
	return s.waits(), nil
}

func (s *memStore) answerCommit(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.phaseTwo = err
}

func (s *memStore) Begin(_ context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.plan = fmt.Sprintf("%s", opts.Ops)
	s.open++
	return &memBranch{store: s, xid: xid}, nil
}

func (s *memStore) Commit(_ context.Context, xid xa.XID, _ xa.Receipt) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.phaseTwo == nil {
		s.values = append(s.values, s.prepared[xid]...)
	}
	if s.phaseTwo == nil || errors.Is(s.phaseTwo, xa.ErrHeuristicRollback) {
		delete(s.prepared, xid)
	}
	return s.phaseTwo
}

func (s *memStore) Rollback(_ context.Context, xid xa.XID, _ xa.Receipt) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.prepared, xid)
	return nil
}

func (s *memStore) Recover(context.Context) (held []xa.Held, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for xid := range s.prepared {
		held = append(held, xa.Held{XID: xid})
	}
	return held, nil
}

func (s *memStore) Forget(context.Context, xa.XID) error { return nil }
func (s *memStore) Close() error                         { return nil }

type memBranch struct {
	store  *memStore
	xid    xa.XID
	values []string
}

func (b *memBranch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	var op struct{ Do string }
	if err := json.Unmarshal(body, &op); err != nil {
		return nil, err
	}
	switch op.Do {
	case "read":
	case "fail":
		return nil, &xa.Error{Code: xa.Conflict, Message: "failed", Retryable: true, SQLState: "40001"}
	case "hang":
		<-ctx.Done()
		return nil, ctx.Err()
	case "slow":
		time.Sleep(time.Second)
		fallthrough
	default:
		b.values = append(b.values, op.Do)
	}
	return body, nil
}

func (b *memBranch) Wrote() bool { return len(b.values) > 0 }

func (b *memBranch) Prepare(context.Context) (xa.Vote, xa.Receipt, error) {
	if !b.Wrote() {
		return xa.VoteReadOnly, xa.Receipt{}, nil
	}
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.store.prepared[b.xid] = b.values
	if slices.Contains(b.values, "lose the vote") {
		return xa.VoteNo, xa.Receipt{}, xa.Errorf(xa.Unavailable, "connection lost")
	}
	b.store.open--
	return xa.VoteYes, xa.Receipt{Server: b.store.server}, nil
}

func (b *memBranch) Commit(context.Context) error {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.store.values = append(b.store.values, b.values...)
	b.store.open--
	return nil
}

func (b *memBranch) Rollback(ctx context.Context) error {
	b.values = nil
	return b.Commit(ctx)
}

func (s *memStore) PreparesEarly() {}

// plant adds a prepared branch behind the manager's back.
func (s *memStore) plant(xid xa.XID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.prepared[xid] = []string{"stray"}
}

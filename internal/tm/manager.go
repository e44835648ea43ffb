// Package tm is the transaction manager: it issues IDs, enlists branches, keeps
// deadlines, and runs two-phase commit and recovery. It knows no adapter, no SQL
// and no HTTP.
//
// Every decision is made by the state machine in package protocol; this package
// feeds it events and carries out its actions.
//
// One mutex guards the state machine and all that the Manager keeps beside it.
// It is never held across I/O, and is released through unlock, which carries out
// what the events asked for. Each branch has a mutex of its own, held across
// calls on the adapter and never taken under the Manager's. No goroutine holds
// the mutexes of two Managers, such as a stand-in's and its host's.
package tm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/fifo"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	defaultScanInterval    = 5 * time.Second
	defaultMaxTransactions = 50_000
	// These say how many ended transactions keep their branches and cause: those
	// that committed, and the rest. Outcomes alone are kept for longer.
	maxCommitDetails, maxFailureDetails = 1_000, 10_000
)

// Manager is one node's transaction manager. It is safe for concurrent use.
type Manager struct {
	journal   Journal
	state     *record.State
	name      string
	self      txid.Origin
	bus       Bus
	resources map[string]*resource
	maxTxns   int
	log       hclog.Logger
	started   time.Time
	interval  time.Duration // between scans
	observe   func(observe.Ended)
	takeover  Takeover
	// host is set in a stand-in: a Manager on a lost node's journal, with no
	// resources and no new work.
	host *Manager

	// ctx ends when the manager stops, and with it all work in tasks.
	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu      mutex
	node    *protocol.Node
	txns    map[*protocol.Txn]*txn
	keys    map[record.Digest]*txn // idempotency keys of live transactions
	details details
	calls   calls
	// early counts the transactions that prepare while they work.
	early int
	roll  roll
	// unobserved has the transactions that ended since the mutex was taken.
	unobserved  []*history
	resolutions map[string]*resolution
	standIns    map[*Manager]bool
	// revived has, by resource, the branches that were last seen prepared after their commit.
	revived map[string][]xa.Held
	// routes says, in a stand-in, which node's resource leads to each server and XID.
	routes   map[string]route
	surveyed bool
	// heard is when a stand-in last had a message.
	heard time.Time
	// peerWaits has the long waits that other nodes have told of.
	peerWaits map[string]toldWaits
	// misdirected has the transactions that peers keep asking about, though they
	// belong to another journal.
	misdirected map[string]misdirection
	draining    bool
	failed      bool // a force has failed
}

// resource is a Resource and what the manager keeps about it.
type resource struct {
	Resource
	name string
	// turns bounds the calls of endInTurn, so that they do not hold up new commits.
	turns chan struct{}
	// rescan asks for a scan before the interval is over.
	rescan chan struct{}
	// mayWait has the branches that may be waiting for a lock.
	mayWait stopwatches
	// listing is full while the resource is asked for its waits.
	listing chan struct{}

	// The Manager's mutex guards the rest: the repeated calls that wait their
	// turn, the goroutines that make them, and what the last scan found.
	backlog   []func()
	retriers  int
	strangers []xa.Held
	failure   error
}

// Open claims the node's address on the bus and starts recovery. It does not
// wait for recovery: the node takes new work while stores and peers are down.
func Open(ctx context.Context, cfg Config) (*Manager, error) { return open(ctx, cfg, nil) }

func open(ctx context.Context, cfg Config, host *Manager) (*Manager, error) {
	if cfg.Journal == nil {
		return nil, errors.New("a transaction manager needs a journal")
	}
	if cfg.ScanInterval < 0 || cfg.MaxTransactions < 0 {
		return nil, errors.New("the scan interval and the limit on transactions cannot be negative")
	}
	if err := checkCrashPoint(); err != nil {
		return nil, err
	}
	state := cfg.Journal.State()
	m := &Manager{
		journal:     cfg.Journal,
		state:       state,
		name:        state.Node(),
		self:        state.Origin(),
		bus:         cfg.Bus,
		resources:   map[string]*resource{},
		maxTxns:     cmp.Or(cfg.MaxTransactions, defaultMaxTransactions),
		log:         cmp.Or(cfg.Logger, hclog.NewNullLogger()),
		txns:        map[*protocol.Txn]*txn{},
		keys:        map[record.Digest]*txn{},
		details:     details{fifo.New[string, *history](maxCommitDetails), fifo.New[string, *history](maxFailureDetails)},
		calls:       calls{waiting: map[string]chan *reply{}, serving: map[string]bool{}},
		misdirected: map[string]misdirection{},
		started:     time.Now(),
		interval:    cmp.Or(cfg.ScanInterval, defaultScanInterval),
		observe:     cfg.Observe,
		takeover:    cfg.Takeover,
		host:        host,
		draining:    host != nil,
		roll:        roll{},
		resolutions: map[string]*resolution{},
		standIns:    map[*Manager]bool{},
		revived:     map[string][]xa.Held{},
		heard:       time.Now(),
		routes:      map[string]route{},
		peerWaits:   map[string]toldWaits{},
	}
	for name, r := range cfg.Resources {
		m.resources[name] = &resource{Resource: r, name: name, turns: make(chan struct{}, maxRetries), rescan: make(chan struct{}, 1), listing: make(chan struct{}, 1), failure: errNotScanned}
	}
	m.ctx, m.stop = context.WithCancel(context.WithoutCancel(ctx))

	// Messages are dropped until node is set, so a refused twin does nothing.
	if m.bus != nil {
		if err := m.bus.Listen(ctx, m.self.Node, m.receive, m.bounce); err != nil {
			m.stop()
			return nil, fmt.Errorf("node %q: %w", m.name, err)
		}
	}
	m.mu.Lock()
	m.node = protocol.NewNode(state, m.takeover != nil)
	if n := m.node.Len(); n > 0 {
		m.log.Info("taking up unfinished transactions", "count", n)
	}
	for _, r := range state.Resolutions() {
		resolved := m.track(r)
		m.spawn(func() { m.carryOut(resolved) })
	}
	if host == nil {
		m.startTasks()
	}
	m.unlock()
	return m, nil
}

// startTasks starts all that a node does by itself. The caller holds the mutex.
func (m *Manager) startTasks() {
	for _, r := range m.resources {
		m.spawn(func() { m.scanEvery(r) })
	}
	m.spawn(m.watchWaits)
	if m.bus != nil {
		m.spawn(m.greet)
	}
	if m.takeover != nil {
		m.spawn(m.adoptOrphans)
	}
}

// Ready returns nil while the node takes new work.
func (m *Manager) Ready() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if cause := m.closedBecause(); cause != nil {
		return errors.New(cause.Message)
	}
	return nil
}

func (m *Manager) closedBecause() *protocol.Cause {
	if m.host != nil {
		return causef(xa.Unavailable, "node %s is away, and node %s only finishes its transactions", m.name, m.host.name)
	}
	if m.draining {
		return causef(xa.Unavailable, "node %s is shutting down", m.name)
	}
	if err := m.journal.Err(); err != nil {
		return causef(xa.Unavailable, "the journal of node %s failed: %v", m.name, err)
	}
	return nil
}

// noRoomBecause says why another transaction cannot be made live, or returns nil.
func (m *Manager) noRoomBecause() *protocol.Cause {
	if m.node.Len()+m.state.ReportCount() >= m.maxTxns {
		cause := causef(xa.Limit, "node %s has %d open, unfinished or heuristic transactions, which is its max_transactions", m.name, m.maxTxns)
		cause.Retryable = true
		return cause
	}
	return m.closedBecause()
}

// Shutdown stops new work, aborts what has not voted, and finishes what is
// decided for as long as ctx lasts. The rest stays prepared for the next start.
// Once it returns, no call on a resource is running.
func (m *Manager) Shutdown(ctx context.Context) error {
	m.mu.Lock()
	m.draining = true
	m.node.Drain(*m.closedBecause())
	m.unlock()

	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for m.finishing() && ctx.Err() == nil {
		select {
		case <-poll.C:
		case <-ctx.Done():
		}
	}

	if left := m.halt(); left > 0 {
		m.log.Warn("leaving unfinished transactions to the next start", "count", left)
	}
	if m.bus != nil {
		if m.state.Idle() {
			_ = m.send(everyone, "", envelope{Goodbye: m.name})
		}
		// Peers would ask again for what is lost here, so this is only a courtesy.
		flush, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = m.bus.Flush(flush)
	}
	return nil
}

// halt ends all tasks, and returns the number of transactions that are left.
func (m *Manager) halt() int {
	m.mu.Lock()
	m.stop()
	left := m.node.Len()
	for _, t := range m.txns {
		t.stopTimers()
	}
	m.mu.Unlock()
	m.tasks.Wait()
	return left
}

// finishing reports whether any transaction is worth waiting for.
func (m *Manager) finishing() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for t := range m.txns {
		if t.State != protocol.Prepared && t.State != protocol.Stuck && t.State != protocol.Withdrawing {
			return true
		}
	}
	return len(m.calls.serving) > 0
}

// spawn runs a task unless the manager has stopped. The caller holds the mutex.
func (m *Manager) spawn(task func()) {
	if m.ctx.Err() == nil {
		m.tasks.Go(func() {
			growStack(0)
			task()
		})
	}
}

// growStack gives a new goroutine room for a call on a store, while its stack is
// still cheap to move.
//
//go:noinline
func growStack(i int) byte {
	var room [5 << 10]byte
	room[i]++
	return room[i/2]
}

// step delivers one event, unless the manager has yet to start or has stopped.
func (m *Manager) step(event func()) {
	m.mu.Lock()
	if m.node == nil || m.ctx.Err() != nil {
		m.mu.Unlock()
		return
	}
	event()
	m.unlock()
}

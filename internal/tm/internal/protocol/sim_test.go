package protocol

import (
	"container/heap"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/record"
)

var (
	seedFlag = flag.Int("seed", -1, "replay one simulation, with a trace")
	runsFlag = flag.Int("runs", defaultRuns, "how many simulations to run")
)

const (
	faultsLast = 6 * time.Second
	// settleWithin allows for the longest that read locks are held.
	settleWithin = 2 * time.Minute
)

// TestSimulation checks one outcome everywhere under faults, and then that
// everything finishes once they stop.
func TestSimulation(t *testing.T) {
	if *seedFlag >= 0 {
		s := newSim(*seedFlag)
		s.trace = t.Logf
		if fault := s.run(); fault != "" {
			t.Fatal(fault)
		}
		return
	}
	seen := map[string]int{}
	for seed := range *runsFlag {
		s := newSim(seed)
		s.seen = seen
		if fault := s.run(); fault != "" {
			t.Fatalf("%s\nreplay: go test ./internal/tm/internal/protocol -run 'TestSimulation$' -v -seed %d", fault, seed)
		}
	}
	t.Logf("%d runs: %v", *runsFlag, seen)
	for _, path := range []string{
		"committed", "aborted", "one phase", "released", "restored prepare", "restored commit",
		"swept", "stranger", "heuristic", "unverified", "stuck", "fenced while running",
	} {
		if seen[path] == 0 {
			t.Errorf("no run took the path %q", path)
		}
	}
}

func TestSimulationCatchesAMissingForce(t *testing.T) {
	for name, skip := range map[string]func(*record.Record) bool{
		"subordinate's prepare": func(r *record.Record) bool { return r.Kind == record.Prepare },
		"coordinator's commit":  func(r *record.Record) bool { return r.Kind == record.Commit && r.Enlistment == "" },
		"subordinate's commit":  func(r *record.Record) bool { return r.Kind == record.Commit && r.Enlistment != "" },
	} {
		t.Run(name, func(t *testing.T) {
			findsTwoOutcomes(t, func(s *sim) { s.skipForce = skip })
		})
	}
}

func TestSimulationCatchesAnAppendThatIgnoresTheFence(t *testing.T) {
	findsTwoOutcomes(t, func(s *sim) { s.skipFence = true })
}

func findsTwoOutcomes(t *testing.T, spoil func(*sim)) {
	for seed := range 20_000 {
		s := newSim(seed)
		spoil(s)
		if fault := s.run(); strings.Contains(fault, "two outcomes") {
			t.Logf("seed %d: %s", seed, fault)
			return
		}
	}
	t.Fatal("no run saw two outcomes")
}

func TestSimulationRepeatsItself(t *testing.T) {
	for seed := range 50 {
		var traces [2]strings.Builder
		for i := range traces {
			s := newSim(seed)
			s.trace = func(format string, args ...any) { fmt.Fprintf(&traces[i], format+"\n", args...) }
			s.run()
		}
		if traces[0].Len() == 0 || traces[0].String() != traces[1].String() {
			t.Fatalf("seed %d ran in two ways", seed)
		}
	}
}

// sim is one world of nodes, stores and clients, in virtual time.
type sim struct {
	rng    *rand.Rand
	now    time.Duration
	events eventQueue
	serial int

	nodes []*simNode
	// zombies were taken over while they ran.
	zombies    []*simNode
	replicated bool
	stores     []*simStore
	txns       map[string]*simTxn
	order      []*simTxn
	window     record.Window

	// The odds of each kind of fault, which differ from run to run.
	loss, repeat, delay, crash, storeFault, meddle, wipe, diskFault float64

	skipForce func(*record.Record) bool
	skipFence bool
	trace     func(format string, args ...any)
	seen      map[string]int
	fault     string
}

func newSim(seed int) *sim {
	s := &sim{rng: rand.New(rand.NewPCG(uint64(seed), 1)), txns: map[string]*simTxn{}, seen: map[string]int{}}
	s.loss, s.repeat, s.delay = s.odds(0.2), s.odds(0.2), s.odds(0.2)
	s.crash, s.storeFault = s.odds(0.04), s.odds(0.15)
	if s.rng.IntN(6) == 0 {
		s.meddle = 0.15
	}
	if s.replicated = s.rng.IntN(3) == 0; !s.replicated && s.rng.IntN(6) == 0 {
		s.wipe = 0.3
	}
	if s.rng.IntN(6) == 0 {
		s.diskFault = 0.1
	}
	s.window = record.Window{Outcomes: []int{1, 1, 2, 100}[s.rng.IntN(4)]}
	return s
}

func (s *sim) odds(most float64) float64 { return most * float64(s.rng.IntN(4)) / 3 }

// faulty draws a fault, while there are faults.
func (s *sim) faulty(odds float64) bool { return s.now < faultsLast && s.rng.Float64() < odds }

func (s *sim) upTo(d time.Duration) time.Duration { return time.Duration(s.rng.Int64N(int64(d))) }

// latency is usually short, and now and then long enough to outlast a restart.
func (s *sim) latency() time.Duration {
	if s.faulty(s.delay) {
		return s.upTo(3 * time.Second)
	}
	return s.upTo(10 * time.Millisecond)
}

func (s *sim) clock() time.Time { return time.Unix(1_700_000_000, 0).Add(s.now) }

func (s *sim) after(d time.Duration, do func()) {
	s.serial++
	heap.Push(&s.events, event{s.now + d, s.serial, do})
}

func (s *sim) failf(format string, args ...any) {
	if s.fault == "" {
		s.fault = fmt.Sprintf("at %s: ", s.now) + fmt.Sprintf(format, args...)
	}
}

// run returns the first violation, or "".
func (s *sim) run() string {
	count := 3 + s.rng.IntN(3)
	for range count + 1 {
		s.stores = append(s.stores, &simStore{sim: s, evidence: s.rng.IntN(3) > 0, keepsReadLocks: s.rng.IntN(3) == 0})
	}
	for i := range count {
		// Neighbours share a store.
		n := &simNode{sim: s, name: string(rune('a' + i)), stores: s.stores[i : i+2]}
		s.nodes = append(s.nodes, n)
		n.format()
		n.start()
	}
	for range 4 + s.rng.IntN(6) {
		s.after(s.upTo(faultsLast-2*time.Second), s.client)
	}
	for i := 0; s.replicated && i < 6; i++ {
		s.after(s.upTo(faultsLast-time.Second), func() { s.anyNode().takeOver(s.rng.IntN(3) > 0) })
	}

	for nextLook := faultsLast + 4*time.Second; s.fault == ""; {
		e := heap.Pop(&s.events).(event)
		s.now = e.at
		e.do()
		if s.now < nextLook {
			continue
		}
		nextLook += time.Second
		left := s.unfinished()
		if left == "" {
			s.checkEnd()
			break
		}
		if s.now > faultsLast+settleWithin {
			s.failf("never finished: %s", left)
		}
	}
	return s.fault
}

type event struct {
	at     time.Duration
	serial int
	do     func()
}

type eventQueue []event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || (q[i].at == q[j].at && q[i].serial < q[j].serial)
}
func (q *eventQueue) Push(e any) { *q = append(*q, e.(event)) }
func (q *eventQueue) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}

package torture

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

// fault is one way to harm one of a lane's three targets.
type fault struct {
	name   string
	inject func(target int) (heal func())
	// outlast holds it until a survivor stands in.
	outlast bool
}

// lane is a series of faults on one class of target. The three lanes run side by
// side, so faults overlap. Each deals its faults like cards: all once, then anew.
type lane struct {
	class   string
	targets []string
	faults  []fault
}

func (w *world) lanes() []lane {
	databases, servers := lane{class: "database"}, lane{class: "NATS server"}
	var ofDatabases []*testenv.Server
	for _, d := range w.databases {
		databases.targets, ofDatabases = append(databases.targets, d.name), append(ofDatabases, d.server)
	}
	databases.faults = w.serverFaults(ofDatabases, func(i int) (links []*testenv.Link) {
		for _, n := range w.nodes {
			links = append(links, n.toDatabases[i])
		}
		return links
	})
	for i := range w.nats.Servers {
		servers.targets = append(servers.targets, fmt.Sprint("s", i))
	}
	servers.faults = append(w.serverFaults(w.nats.Servers, func(i int) []*testenv.Link {
		links := slices.Clone(w.nats.Routes[i])
		for _, n := range w.nodes {
			links = append(links, n.toNATS[i])
		}
		return links
	}), fault{name: "split", inject: func(i int) func() { return w.block(w.nats.Routes[i], (*testenv.Link).Freeze) }})
	return []lane{w.daemonLane(), databases, servers}
}

func (w *world) serverFaults(servers []*testenv.Server, links func(int) []*testenv.Link) []fault {
	return []fault{
		{name: "kill", inject: func(i int) func() { servers[i].Kill(w.t); return func() { servers[i].Start(w.t) } }},
		{name: "pause", inject: func(i int) func() { servers[i].Pause(w.t); return func() { servers[i].Resume(w.t) } }},
		{name: "cut", inject: func(i int) func() { return w.block(links(i), (*testenv.Link).Cut) }},
		{name: "freeze", inject: func(i int) func() { return w.block(links(i), (*testenv.Link).Freeze) }},
	}
}

func (w *world) daemonLane() lane {
	l := lane{class: "daemon"}
	for _, n := range w.nodes {
		l.targets = append(l.targets, n.name)
	}
	kill := func(i int) func() { return w.nodes[i].kill() }
	pause := func(i int) func() { return w.nodes[i].pause() }
	// Cut off from NATS alone, a daemon can still act on the databases after it is fenced.
	cut := func(i int) func() { return w.block(w.nodes[i].toNATS, (*testenv.Link).Cut) }
	freeze := func(i int) func() {
		return w.block(slices.Concat(w.nodes[i].toNATS, w.nodes[i].toDatabases), (*testenv.Link).Freeze)
	}
	replicated := w.journal == "nats"
	l.faults = []fault{
		{name: "kill", inject: kill},
		{name: "kill in phase two", inject: func(i int) func() { return w.nodes[i].killInPhaseTwo() }},
		{name: "pause", inject: pause, outlast: replicated},
		{name: "cut", inject: cut, outlast: replicated},
		{name: "freeze", inject: freeze},
	}
	if replicated {
		l.faults = append(l.faults, fault{name: "wipe", inject: func(i int) func() { return w.nodes[i].wipe() }})
	}
	return l
}

// killInPhaseTwo kills the daemon with a commit owed to PostgreSQL, a moment that chance seldom hits.
func (n *node) killInPhaseTwo() (restart func()) {
	link := n.toDatabases[0]
	trap := link.On("COMMIT PREPARED", testenv.CutLink)
	trap.Wait(n.w.t)
	heal := n.w.block([]*testenv.Link{link}, (*testenv.Link).Cut)
	defer heal()
	return n.kill()
}

// torment runs the lanes until the time is up, each has dealt all its faults, and there is enough.
func (w *world) torment(seed uint64, duration time.Duration, enough func() bool) {
	began := time.Now()
	var running sync.WaitGroup
	for number, l := range w.lanes() {
		running.Go(func() {
			random := rand.New(rand.NewPCG(seed, uint64(number)))
			for round := 0; ; round++ {
				for _, i := range random.Perm(len(l.faults)) {
					if (round > 0 && time.Since(began) > duration && enough()) || w.t.Failed() {
						return
					}
					// One daemon is left to grow old, or a leak would never add up.
					w.strike(random, l, l.faults[i], l.class == "daemon" && time.Since(began) > duration*2/3)
				}
			}
		})
	}
	running.Wait()
}

// strike waits, injects a fault into one target or a few, waits, and heals them.
func (w *world) strike(random *rand.Rand, l lane, f fault, spareLast bool) {
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(random.Int64N(int64(most-least)))
	}
	calm, length := between(time.Second, 3*time.Second), between(100*time.Millisecond, 3*time.Second)
	order, count := random.Perm(len(l.targets)), pick(random, []int{1, 1, 1, 1, 1, 1, 1, 2, 2, 3})
	if l.class != "daemon" {
		calm *= 2
	}
	if spareLast {
		order = slices.DeleteFunc(order, func(i int) bool { return i == len(l.targets)-1 })
	}
	if f.outlast || f.name == "kill in phase two" { // both need the other nodes
		count = 1
	}
	victims := order[:min(count, len(order))]
	var names []string
	for _, i := range victims {
		names = append(names, l.targets[i])
	}
	what := fmt.Sprintf("%s %s: %s", l.class, strings.Join(names, ", "), f.name)

	time.Sleep(calm)
	if f.outlast {
		// A daemon that is not back from the last fault may have left no journal to take.
		w.insist(ruleProgress, await(func() error {
			_, err := w.nodes[victims[0]].client.Do(w.t.Context(), nil, client.WithAttempts(1))
			return err
		}))
	}
	w.event("begin %s", what)
	var heals []func()
	for _, i := range victims {
		heals = append(heals, f.inject(i))
		w.count("fault: " + l.class + " " + f.name)
	}
	w.event("hold  %s", what)
	for _, name := range names {
		w.harmed.Store(name, true)
		defer w.harmed.Delete(name)
	}
	if f.outlast {
		w.insist(ruleStandIn, await(func() error { return w.standsIn(w.nodes[victims[0]]) }))
		length /= 2
	}
	time.Sleep(length)
	var healing sync.WaitGroup
	for _, heal := range heals {
		healing.Go(heal)
	}
	healing.Wait()
	w.event("end   %s", what)
}

// standsIn returns nil once a survivor holds a lost node's journal.
func (w *world) standsIn(lost *node) error {
	for _, n := range w.nodes {
		if n == lost {
			continue
		}
		var list struct{ Nodes []observe.Node }
		if body, err := n.get("/v1/nodes"); err != nil || json.Unmarshal(body, &list) != nil {
			continue
		}
		for _, survivor := range list.Nodes {
			if slices.Contains(survivor.StandsInFor, lost.name) {
				w.event("node %s stands in for %s", survivor.Name, lost.name)
				return nil
			}
		}
	}
	return errors.New("nobody stands in for node " + lost.name)
}

package protocol

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

// simNode drives a Node as the daemon does, over a disk that loses what was not forced.
type simNode struct {
	*sim
	name   string
	stores []*simStore

	journalID    string
	incarnations []string
	disk         []record.Record
	durable      int
	// fenced says that a successor has the first kept records, and that no other is durable.
	fenced bool
	kept   int
	// standIn takes no new work, and reaches only the store at this index.
	standIn bool
	reaches int

	// The rest is lost in a crash. node is nil while it is down.
	node       *Node
	state      *record.State
	diskFailed bool
	timers     map[*Txn]int
	waiting    map[*Txn][]func()
}

func (n *simNode) format() {
	n.journalID = fmt.Sprintf("%012d", n.rng.IntN(1e12))
	n.incarnations, n.disk, n.durable = nil, nil, 0
}

func (n *simNode) start() {
	n.state = record.NewState(n.name, n.journalID, n.window)
	n.incarnations = append(n.incarnations, fmt.Sprintf("%010d", n.rng.IntN(1e10)))
	for _, incarnation := range n.incarnations {
		n.state.Incarnate(incarnation)
	}
	for _, r := range n.disk {
		n.state.Apply(r)
	}
	for _, r := range n.state.Unfinished() {
		n.seen[map[record.Kind]string{record.Prepare: "restored prepare", record.Commit: "restored commit"}[r.Kind]]++
	}
	n.durable, n.diskFailed = len(n.disk), false
	n.timers, n.waiting = map[*Txn]int{}, map[*Txn][]func(){}
	n.node = NewNode(n.state, n.replicated)
	for i := range n.stores {
		n.later(n.latency(), func() { n.scan(i) })
	}
	n.perform()
}

func (n *simNode) kill() {
	if n.trace != nil {
		n.trace("%s %s crashes", n.now, n.name)
	}
	for _, store := range n.stores {
		store.disconnect(n.state.Origin())
	}
	n.node = nil
	if n.fenced {
		return
	}
	n.disk = n.disk[:n.durable+n.rng.IntN(len(n.disk)-n.durable+1)]
	if n.faulty(n.wipe) {
		for _, t := range n.order {
			t.orphaned = t.orphaned || t.touched[n]
		}
		n.format()
	}
	n.after(n.upTo(1500*time.Millisecond), func() {
		if !n.fenced {
			n.start()
		}
	})
}

// takeOver gives the journal to a stand-in or back to the node, whatever its
// holder is doing. One that still runs goes on for a while, none the wiser.
func (n *simNode) takeOver(standIn bool) {
	n.fenced, n.kept = true, n.durable+n.rng.IntN(len(n.disk)-min(n.durable, len(n.disk))+1)
	n.kept = min(n.kept, len(n.disk))
	next := &simNode{
		sim: n.sim, name: n.name, stores: n.stores, standIn: standIn, reaches: n.rng.IntN(len(n.stores)),
		journalID: n.journalID, incarnations: slices.Clone(n.incarnations), disk: slices.Clone(n.disk[:n.kept]),
	}
	if n.trace != nil {
		n.trace("%s %s is taken over (stand-in: %v)", n.now, n.name, standIn)
	}
	n.nodes[slices.Index(n.nodes, n)] = next
	if n.node != nil {
		n.seen["fenced while running"]++
		n.zombies = append(n.zombies, n)
		n.later(n.upTo(3*time.Second), n.kill)
	}
	next.start()
	if standIn {
		n.after(n.upTo(3*time.Second), func() {
			if !next.fenced {
				next.takeOver(false)
			}
		})
	}
}

// later delivers an event, unless the node has crashed in between.
func (n *simNode) later(d time.Duration, event func()) {
	node := n.node
	n.after(d, func() { n.deliver(node, event) })
}

func (n *simNode) deliver(node *Node, event func()) {
	if node != nil && n.node == node {
		event()
		n.perform()
	}
}

// perform carries out the queued actions. A crash may come before any of them.
func (n *simNode) perform() {
	if n.node == nil {
		return
	}
	for _, a := range n.node.Take() {
		if a.Kind <= ActForget && a.Kind != ActWake && n.faulty(n.crash) {
			n.kill()
			return
		}
		if n.trace != nil {
			n.trace("%s %s %s", n.now, n.name, describe(a, true))
		}
		n.carryOut(a)
	}
}

func (n *simNode) carryOut(a Action) {
	t := a.Txn
	switch a.Kind {
	case ActWrite:
		n.write(*a.Record)
	case ActForce:
		n.force(a)
	case ActSend:
		n.send(a.To, a.Message)
	case ActWake:
		n.wake(t, a.After)
	case ActOpened:
		n.txns[t.ID] = n.txn(t.ID)
		n.txns[t.ID].touched[n] = true
		if t.Role == Sweeper {
			n.seen["swept"]++
		}
	case ActJoined:
		n.later(n.txns[t.ID].deadline-n.now+n.latency(), func() { n.node.Expire(t) })
		n.wake(t, time.Second)
		n.resume(t)
	case ActSettled:
		n.txns[t.ID].saw(t.Outcome, "node "+n.name)
		n.resume(t)
	case ActEnded:
		if slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.Step == Unverified }) {
			n.seen["unverified"]++
		}
	case ActStranger:
		n.seen["stranger"]++
		if !n.txns[a.Message.Txn].orphaned && !n.fenced {
			n.failf("node %s disowned %s, though no disk was lost", n.name, a.Message.Txn)
		}
	default:
		n.callStore(a)
	}
}

func (n *simNode) wake(t *Txn, after time.Duration) {
	n.timers[t]++
	timer := n.timers[t]
	n.later(after, func() {
		if n.timers[t] == timer {
			n.node.Tick(t)
		}
	})
}

// resume lets the clients that wait for a join go on.
func (n *simNode) resume(t *Txn) {
	for _, client := range n.waiting[t] {
		n.later(0, client)
	}
	delete(n.waiting, t)
}

func (n *simNode) write(r record.Record) {
	r.Time = n.clock()
	n.state.Apply(r)
	if !n.diskFailed {
		n.disk = append(n.disk, r)
	}
	if n.fenced {
		return // it may mistake its successor's work for damage, but cannot record that
	}
	for _, d := range r.Damage {
		n.seen["heuristic"]++
		if !n.txns[r.Txn].meddled[d.Qualifier] {
			n.failf("node %s reports damage to %s, which nobody touched", n.name, d.Qualifier)
		}
	}
}

func (n *simNode) force(a Action) {
	n.write(*a.Record)
	upTo, skipped := len(n.disk), n.skipForce != nil && n.skipForce(a.Record)
	n.later(n.latency(), func() {
		if !n.diskFailed && n.faulty(n.diskFault) {
			n.diskFailed = true
			n.seen["stuck"]++
			n.later(n.upTo(time.Second), n.kill)
		}
		var err error
		switch {
		case n.fenced && upTo > n.kept && !n.skipFence:
			err = errors.New("fenced")
		case n.diskFailed:
			err = errors.New("sync failed")
		case !skipped:
			n.durable = max(n.durable, upTo)
		}
		if a.Txn != nil {
			n.node.Forced(a.Txn, err)
		}
	})
}

func (n *simNode) send(to string, m *Message) {
	target := n.nodes[slices.IndexFunc(n.nodes, func(other *simNode) bool { return other.state.Origin().Node == to })]
	if target.node == nil && n.rng.IntN(2) == 0 {
		n.later(n.latency(), func() { n.node.Bounced(m.Txn, to) })
		return
	}
	for copies := 1; copies > 0; copies-- {
		if n.faulty(n.repeat) {
			copies++
		}
		if !n.faulty(n.loss) {
			n.after(n.latency(), func() { target.deliver(target.node, func() { target.node.Receive(m) }) })
		}
		for _, z := range n.zombies {
			if z.node != nil && z.name == target.name && n.rng.IntN(4) > 0 {
				n.after(n.latency(), func() { z.deliver(z.node, func() { z.node.Receive(m) }) })
			}
		}
	}
}

// callStore makes a call that reaches the store even if the node crashes meanwhile.
func (n *simNode) callStore(a Action) {
	node, t, b := n.node, a.Txn, a.Branch
	store := n.stores[b.Resource[0]-'0']
	n.after(n.latency(), func() {
		var report func()
		switch a.Kind {
		case ActPrepare:
			vote, receipt, err := store.prepare(b.XID)
			report = func() { node.Voted(t, b, vote, receipt, err) }
		case ActOnePhase:
			err := store.commitOnePhase(b.XID)
			report = func() { node.CommittedOnePhase(t, b, err) }
		case ActRelease, ActDiscard:
			store.release(b.XID, a.Kind == ActRelease)
			report = func() { node.Released(t, b) }
		case ActForget:
			report = func() { node.Released(t, b) }
		default:
			var err error = errStoreDown
			if !n.standIn || store == n.stores[n.reaches] {
				err = store.finish(b.XID, b.Receipt, a.Kind == ActCommit)
			}
			report = func() { node.Finished(t, b, err) }
		}
		n.after(n.latency(), func() { n.deliver(node, report) })
	})
}

func (n *simNode) scan(i int) {
	s := n.node.BeginScan()
	n.later(n.latency(), func() {
		held := n.stores[i].list()
		n.later(n.latency(), func() {
			for _, h := range n.node.EndScan(s, fmt.Sprint(i), held) {
				xid := h.XID
				if owner, _ := txid.Owner(xid.Branch); n.state.Knows(owner) {
					n.failf("node %s took its own branch %s for a stranger", n.name, xid)
				}
			}
			pause := 2 * time.Second
			if n.now < faultsLast {
				pause = n.upTo(time.Second)
			}
			n.later(pause, func() { n.scan(i) })
		})
	})
}

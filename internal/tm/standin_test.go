package tm

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// memTakeover hands over the estates that a test gives it.
type memTakeover struct {
	estates chan Estate
	woken   chan string
}

func (t *memTakeover) Adopt(ctx context.Context) (Estate, error) {
	select {
	case e := <-t.estates:
		return e, nil
	case <-ctx.Done():
		return Estate{}, ctx.Err()
	}
}

func (t *memTakeover) Wake(address string) {
	select {
	case t.woken <- address:
	default:
	}
}

func replicated(n *node) {
	n.takeover = &memTakeover{make(chan Estate, 1), make(chan string, 1)}
	for name, s := range n.stores {
		s.server = n.journal.state.Node() + name
	}
}

// sharing gives a node another's store, under another name.
func sharing(name string, store *memStore) func(*node) {
	return func(n *node) { n.stores[name] = store }
}

// adopt has n stand in for a node that has stopped, until giveBack is called.
func (n *node) adopt(lost *node) (giveBack func()) {
	lost.journal.state.Incarnate(txid.NewIncarnation())
	bus, back := &memBus{w: n.w, standIn: true}, make(chan struct{})
	n.takeover.(*memTakeover).estates <- Estate{Journal: lost.journal, Bus: bus, Lost: back, Close: bus.close}
	return func() {
		close(back)
		n.w.wait(0)
	}
}

func TestAStandInFinishesWhatAnySurvivorReaches(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", replicated)
		b, c := w.node("b", replicated, sharing("ax", a.stores["x"])), w.node("c", replicated, sharing("ay", a.stores["y"]))
		for _, s := range a.stores {
			s.answerCommit(xa.Errorf(xa.Unavailable, "down"))
		}
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "y", "2", "z", "3"), true)).ID
		undecided := strand(a, b, false)
		a.stores["y"].plant(xa.XID{Transaction: undecided, Branch: a.self.Qualifier(99)})
		for _, s := range a.stores {
			s.answerCommit(nil)
		}

		giveBack := c.adopt(a)
		w.wait(6 * time.Second)
		a.holds("x", "1")
		a.holds("y", "2")
		b.holds("x")
		left := c.only()
		require.Equal(w, []string{id, "a", "c", "resource z: node a is away, and no running node reaches this resource's server"},
			[]string{left.ID, left.Node, left.StandIn, left.WaitingFor[0]})
		require.Equal(w, []string{"a"}, c.Self().StandsInFor)
		s, err := b.Status(w.Context(), id)
		require.NoError(w, err)
		require.Equal(w, Committed, s.Outcome)
		require.True(w, w.fails(xa.Unavailable, Aborted)(b.Start(w.Context(), Options{}, ops("a/x", "4"), true)).Retryable)

		giveBack()
		require.Empty(w, c.Self().StandsInFor)
		a.start()
		w.wait(time.Second)
		a.holds("z", "3")
	})
}

func TestAStandInReportsDamageAndStaysUntilItIsForgotten(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", replicated)
		b, _ := w.node("b", replicated), w.node("c", sharing("ax", a.stores["x"]))
		a.stores["x"].answerCommit(xa.Errorf(xa.Unavailable, "down"))
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1"), true)).ID
		a.stop()
		a.stores["x"].answerCommit(xa.ErrHeuristicRollback)
		b.adopt(a)
		w.wait(time.Hour)
		require.Equal(w, []string{"x"}, b.only().Heuristic)
		require.NoError(w, b.Forget(w.Context(), id))
		w.wait(time.Minute)
		require.Empty(w, b.Self().StandsInFor)
	})
}

func TestAQuestionWakesAJournalAtRest(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a", replicated), w.node("b", replicated)
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1"), true)).ID
		require.Equal(w, 1, a.journal.forces, "a node that can be fenced never commits in one phase")
		a.stop()
		go func() {
			if <-b.takeover.(*memTakeover).woken == a.self.Node {
				b.adopt(a)
			}
		}()
		s, err := b.Status(w.Context(), id)
		require.NoError(w, err)
		require.Equal(w, Committed, s.Outcome)
	})
}

func TestAStrayIsRolledBackThoughItsFinderIsLost(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", replicated)
		b, c := w.node("b", replicated), w.node("c", sharing("ax", a.stores["x"]))
		w.node("d", sharing("also-ax", a.stores["x"]))
		id := a.begin()
		a.stop()
		a.stores["x"].plant(xa.XID{Transaction: id, Branch: a.self.Qualifier(99)})
		w.deliver(func(e envelope) int {
			if e.Call != nil && e.Call.Kind == callEnd && e.Call.Ending.Resource == "ax" {
				return 0
			}
			return 1
		})
		b.adopt(a)
		w.wait(10 * time.Second)
		require.Equal(w, "aborting", b.listed(Filter{})[0].State)
		c.stop()
		w.wait(10 * time.Second)
		a.holds("x")
	})
}

func TestAStandInWaitsNeitherForTheLostNodeNorForARetry(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", replicated)
		b, _ := w.node("b", replicated), w.node("c", sharing("ax", a.stores["x"]))
		w.wait(time.Second)
		a.stores["x"].answerCommit(xa.Errorf(xa.Unavailable, "down"))
		w.ok(a.Start(w.Context(), Options{}, ops("x", "1"), true))
		a.stop()
		b.step(func() { b.hear("a") }) // a lost node says no goodbye
		a.stores["x"].answerCommit(nil)
		b.adopt(a)
		w.wait(4 * rollGrace)
		a.holds("x", "1")
	})
}

func TestAnIdleStandInMakesWayForANewNodeOfThatName(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a", replicated), w.node("b", replicated)
		a.stop()
		b.adopt(a)
		w.wait(time.Second)
		require.Equal(w, []string{"a"}, b.Self().StandsInFor)
		w.node("a")
		w.wait(2 * defaultScanInterval)
		require.Empty(w, b.Self().StandsInFor)
	})
}

func TestAStandInFinishesABranchWhereItIsAndNotOnACopy(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", replicated)
		b := w.node("b", replicated, func(n *node) { n.stores["x"].server = a.stores["x"].server })
		w.node("c", replicated, sharing("ax", a.stores["x"]))
		a.stores["x"].answerCommit(xa.Errorf(xa.Unavailable, "down"))
		w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "y", "2"), true))
		a.stop()
		a.stores["x"].answerCommit(nil)
		defer b.adopt(a)()
		w.wait(10 * time.Second)
		a.holds("x", "1")
	})
}

func TestAStandInResolvesAnAbandonedBranchThatReturns(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", replicated)
		b := w.node("b", replicated, sharing("ax", a.stores["x"]))
		a.stores["x"].answerCommit(xa.Errorf(xa.Unavailable, "down"))
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "y", "2"), true)).ID
		_, err := a.Resolve(w.Context(), id, Resolution{Outcome: Committed, Reason: "burnt", Abandon: true})
		require.NoError(w, err)
		a.stop()
		a.stores["x"].answerCommit(nil)
		defer b.adopt(a)()
		w.wait(10 * time.Second)
		w.ok(b.resolveAs(id, Committed))
		a.holds("x", "1")
	})
}

func TestAStandInsCallDoesNotQueueAtAHungResourceForGood(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		for range maxRetries {
			a.resources["x"].turns <- struct{}{}
		}
		began := time.Now()
		require.Contains(w, a.serveEnd(ending{Verb: verbCommit, Resource: "x"}).Failure.Message, "still busy")
		require.Equal(w, callTimeout, time.Since(began))
	})
}

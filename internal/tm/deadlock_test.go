package tm

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// block has a transaction wait in a store until it is aborted. The store reports
// the waiter as waiting for the first holder, that one for the next, and so on.
func (n *node) block(id, resource string, holders ...string) (result <-chan error) {
	done, s := make(chan error, 1), n.stores[resource]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waits = func() (waits []xa.Wait) {
		for i, holder := range holders {
			waits = append(waits, xa.Wait{Waiter: append([]string{id}, holders...)[i], Holder: holder, Lock: "a key"})
		}
		return waits
	}
	go func() {
		_, err := n.Exec(n.w.Context(), id, ops(resource, "hang"))
		s.mu.Lock()
		defer s.mu.Unlock()
		s.waits = nil
		done <- err
	}()
	return done
}

func (n *node) beginLater() string {
	n.w.wait(time.Millisecond)
	return n.begin()
}

func TestTheYoungestInACycleIsAbortedWithinASecond(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		old, middle, young, bystander := a.beginLater(), b.beginLater(), c.beginLater(), c.beginLater()
		others := []<-chan error{b.block(old, "x", young), a.block(middle, "x", "process 7", old), c.block(bystander, "x", old)}
		victim := a.block(young, "y", middle)
		w.wait(time.Second)
		require.Len(w, victim, 1)
		e := w.fails(xa.Deadlock, Aborted)(Result{}, <-victim)
		require.True(w, e.Retryable)
		require.Contains(w, e.Message, "in a/y for "+middle+", which waits in a/x for process 7")
		w.wait(10 * time.Second)
		for _, other := range others {
			require.Empty(w, other)
		}
		waits, holders := b.Locks(w.Context())
		require.Len(w, waits, 4)
		require.Equal(w, old, holders.Statuses[0].ID)
	})
}

func TestWaitsThatNeverHeldAtOnceAreNoDeadlock(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		old, young := a.beginLater(), b.beginLater()
		first, second := a.block(old, "x", young), b.block(young, "x")
		s, asked := b.stores["x"], 0
		s.mu.Lock()
		s.waits = func() []xa.Wait {
			asked++
			return []xa.Wait{{Waiter: young, Holder: old, Instance: strconv.Itoa(asked)}}
		}
		s.mu.Unlock()
		w.wait(10 * time.Second)
		require.Empty(w, first)
		require.Empty(w, second)
	})
}

func TestOutsidersOfOneNameInTwoStoresAreNotOne(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		id := a.beginLater()
		result := a.block(id, "x", "process 7")
		a.stores["y"].mu.Lock()
		a.stores["y"].waits = func() []xa.Wait { return []xa.Wait{{Waiter: "process 7", Holder: id}} }
		a.stores["y"].mu.Unlock()
		a.resources["y"].mayWait.start(&branch{})
		w.wait(10 * time.Second)
		require.Empty(w, result)
	})
}

func TestWaitingForItselfIsNotWorthARetry(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		id := a.beginLater()
		require.False(w, w.fails(xa.Deadlock, Aborted)(Result{}, <-a.block(id, "x", id)).Retryable)
	})
}

func TestAStoreThatIsSlowToConnectIsNamedAndThenHeard(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		old, young := a.beginLater(), b.beginLater()
		a.stores["x"].cold.Store(true)
		a.block(old, "x", young)
		victim := b.block(young, "x", old)
		for _, n := range []*node{a, b} {
			_, holders := n.Locks(w.Context())
			require.Equal(w, []string{"a/x"}, holders.Unanswered)
		}
		w.wait(5 * time.Second)
		require.Len(w, victim, 1)
		w.fails(xa.Deadlock, Aborted)(Result{}, <-victim)
	})
}

package tm

import (
	"context"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

func dropping(kinds ...protocol.MessageKind) func(envelope) int {
	return func(e envelope) int {
		for _, kind := range kinds {
			if e.Protocol != nil && e.Protocol.Kind == kind {
				return 0
			}
		}
		return 1
	}
}

func TestAChainOfNodesCommitsOnce(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		w.deliver(func(envelope) int { return 3 })
		id := a.begin("b/x", "1")
		w.ok(b.Exec(w.Context(), id, ops("z", "2", "c/x", "3", "a/x", "4")))
		w.wait(time.Second)
		w.fails(xa.Invalid, Undecided)(b.Commit(w.Context(), id, nil))
		w.ok(a.Commit(w.Context(), id, nil))
		w.wait(time.Second)
		b.holds("x", "1")
		b.holds("z", "2")
		c.holds("x", "3")
		a.holds("x", "4")
		if s, err := w.node("d").Status(w.Context(), id); err != nil || s.Outcome != Committed || s.Role != "" {
			w.Fatalf("%+v, %v", s, err)
		}
	})
}

func TestABranchOfOneRequestKnowsAllItsOperations(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		for commit, want := range map[bool]string{true: `[{"do":"2"} {"do":"5"}] [{"do":"1"} {"do":"4"}] [{"do":"3"}]`, false: "[] [] []"} {
			w.ok(a.Start(w.Context(), Options{}, ops("b/x", "1", "x", "2", "b/y", "3", "b/x", "4", "a/x", "5"), commit))
			if got := a.stores["x"].plan + " " + b.stores["x"].plan + " " + b.stores["y"].plan; got != want {
				w.Errorf("with commit %v the plans are %s", commit, got)
			}
		}
	})
}

func TestANodeThatNeverJoinedCanAbortOrRefuse(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b", func(n *node) { n.limit = 1 })
		w.ok(b.Abort(w.Context(), a.begin("x", "1")))
		w.fails(xa.Invalid, Aborted)(Result{}, b.Refuse(w.Context(), a.begin("x", "2"), xa.Invalid, "garbled"))
		b.begin()
		w.fails(xa.Limit, Aborted)(b.Exec(w.Context(), a.begin("x", "3"), ops("x", "3")))
		a.holds("x")
	})
}

func TestWorkLostInARestartIsNotBegunAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		id := a.begin("x", "1", "b/x", "2")
		b.stop()
		b.start()
		w.fails(xa.Unavailable, Aborted)(b.Exec(w.Context(), id, ops("y", "3")))
		w.fails(xa.Unavailable, Aborted)(a.Commit(w.Context(), id, nil))
		a.holds("x")
		b.holds("y")
	})
}

func TestALostReplyAbortsBeforeTheTimeout(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		w.deliver(func(e envelope) int {
			if e.Reply != nil && e.Reply.Results != nil {
				return 0
			}
			return 1
		})
		w.fails(xa.Unavailable, Aborted)(a.Start(w.Context(), Options{}, ops("b/x", "1"), true))
		b.holds("x")
	})
}

func TestOperationsWaitForANodeThatIsReconnecting(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		b.stop()
		done := make(chan error)
		go func() {
			_, err := a.Start(w.Context(), Options{}, ops("b/x", "1"), true)
			done <- err
		}()
		w.wait(time.Second)
		b.start()
		w.ok(Result{}, <-done)
		b.holds("x", "1")
	})
}

func TestASubordinateFreesItsLocksWhenTheCoordinatorIsGone(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		id := a.begin("b/x", "1")
		a.stop()
		w.fails(OutcomeUnknown, Unknown)(c.Exec(w.Context(), id, ops("x", "2")))
		w.wait(10 * time.Second)
		b.holds("x")
	})
}

func TestAnOperationRefusedInAPartitionAbortsOnceThatHeals(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		first, second := a.begin("x", "1"), a.begin("x", "2")
		w.deliver(func(envelope) int { return 0 })
		w.fails(OutcomeUnknown, Unknown)(b.Exec(w.Context(), first, ops("x", "3")))
		w.fails(xa.Invalid, Unknown)(Result{}, b.Refuse(w.Context(), second, xa.Invalid, "garbled"))
		w.deliver(nil)
		w.wait(2 * time.Second)
		w.fails(xa.Unavailable, Aborted)(a.Commit(w.Context(), first, nil))
		w.fails(xa.Invalid, Aborted)(a.Commit(w.Context(), second, nil))
		a.holds("x")
	})
}

func TestAfterItsVoteANodeOnlyWaits(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		w.deliver(dropping(protocol.MsgCommit))
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "b/x", "2"), true)).ID
		a.stop()
		w.wait(time.Hour)
		w.fails(InProgress, Undecided)(b.Exec(w.Context(), id, ops("x", "late")))
		w.fails(InProgress, Undecided)(b.Abort(w.Context(), id))

		b.begin("y", "not voted")
		w.ok(Result{}, b.Shutdown(context.Background()))
		b.holds("y")

		w.deliver(nil)
		b.start()
		a.start()
		w.wait(time.Second)
		b.holds("x", "2")
	})
}

func TestStrangers(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		b := w.node("b")
		c := w.node("c", func(n *node) { n.stores["x"] = b.stores["x"] })
		w.deliver(dropping(protocol.MsgCommit))
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "b/x", "2"), true)).ID
		listed := func(n *node, state, waitsFor string) {
			w.Helper()
			w.wait(20 * time.Second)
			doubt := n.listed(Filter{InDoubt: true})
			if len(doubt) != 1 || doubt[0].ID != id || doubt[0].State != state || !strings.Contains(doubt[0].WaitingFor[0], waitsFor) {
				w.Fatalf("in doubt on %s: %+v", n.name, doubt)
			}
		}
		w.wait(20 * time.Second)
		if doubt := c.listed(Filter{}); len(doubt) > 0 {
			w.Fatalf("a live peer's branch is listed: %+v", doubt)
		}

		a.stop()
		a.journal = newJournal("a", record.Window{})
		a.start()
		listed(a, "stranger", "node b asks")
		listed(b, "prepared", "another journal")
		b.stop()
		listed(c, "stranger", "the node that prepared it")
		if held, _ := b.stores["x"].Recover(w.Context()); len(held) != 1 {
			w.Fatalf("prepared: %v", held)
		}
	})
}

// Nodes of different releases must understand each other.
func TestMessagesOfVersion1(t *testing.T) {
	data, err := os.ReadFile("testdata/messages-v1.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(data)) {
		var e envelope
		if err := json.Unmarshal([]byte(line), &e); err != nil {
			t.Fatal(err)
		}
		if again, err := json.Marshal(e); err != nil || string(again) != strings.TrimSpace(line) {
			t.Errorf("%sis read as\n%s (%v)", line, again, err)
		}
	}
}

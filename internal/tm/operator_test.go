package tm

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

// stallCommit begins a transaction, and lets its commit go as far as the lost messages allow.
func (n *node) stallCommit(pairs ...string) string {
	id := n.begin(pairs...)
	go func(m *Manager) { _, _ = m.Commit(n.w.Context(), id, nil) }(n.Manager)
	n.w.wait(100 * time.Millisecond)
	return id
}

// strand leaves b prepared, and stops a after it has decided to commit, or before it has heard the vote.
func strand(a, b *node, decided bool) (id string) {
	lost := protocol.MsgVoteYes
	if decided {
		lost = protocol.MsgCommit
	}
	a.w.deliver(dropping(lost))
	id = a.stallCommit("x", "1", "b/x", "2")
	a.stop()
	a.w.deliver(nil)
	require.Equal(a.w, "prepared", b.only().State)
	return id
}

// only returns the one transaction that is in doubt.
func (n *node) only() Status {
	n.w.Helper()
	all := n.listed(Filter{InDoubt: true})
	require.Len(n.w, all, 1)
	return all[0]
}

func (n *node) resolveAs(id string, outcome Outcome) (Result, error) {
	_, err := n.Resolve(n.w.Context(), id, Resolution{Outcome: outcome, Reason: "the ledger says so"})
	return Result{}, err
}

func TestAResolutionIsComparedWithTheDecision(t *testing.T) {
	for _, decided := range []Outcome{Committed, Aborted} {
		for _, resolved := range []Outcome{Committed, Aborted} {
			t.Run(fmt.Sprint(decided, " resolved as ", resolved), func(t *testing.T) {
				inWorld(t, func(w *world) {
					a, b := w.node("a"), w.node("b")
					id := strand(a, b, decided == Committed)
					w.ok(b.resolveAs(id, resolved))
					want := map[Outcome][]string{Committed: {"2"}}[resolved]
					b.holds("x", want...)

					b.stop()
					b.start()
					w.wait(time.Minute)
					s := b.only()
					require.Equal(w, []string{"resolved", "undecided", "the ledger says so"}, []string{s.State, string(s.Outcome), s.Resolution.Reason})

					w.deliver(func(e envelope) int {
						if decided == Aborted && e.Protocol != nil && e.Protocol.Kind == protocol.MsgAck {
							return 0 // nobody waits for this one
						}
						return 1
					})
					a.start()
					w.wait(time.Minute)
					b.holds("x", want...)
					require.Empty(w, b.journal.state.Resolutions())
					if decided == resolved {
						require.Empty(w, a.List(w.Context(), Filter{AllNodes: true}).Statuses)
						return
					}
					require.Equal(w, []string{"b/x"}, a.only().Heuristic)
					require.Equal(w, []string{"x"}, b.only().Heuristic)
					require.Contains(w, b.only().Branches[0].Detail, "the ledger says so")
				})
			})
		}
	}
}

// voteUnheard leaves b prepared, and a waiting for its vote.
func voteUnheard(a *node, lose func(envelope) bool) (id string) {
	a.w.deliver(func(e envelope) int {
		if lose(e) {
			return 0
		}
		return dropping(protocol.MsgVoteYes)(e)
	})
	return a.stallCommit("x", "1", "b/x", "2")
}

func TestResolveRefusesThoughTheVerdictIsLost(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		id := voteUnheard(a, func(e envelope) bool { return e.Call != nil && e.Call.Kind == callVerdict })
		require.Contains(w, w.fails(Refused, Unknown)(b.resolveAs(id, Aborted)).Message, "has yet to decide")
	})
}

func TestANodeResolvedAsAbortedVotesNo(t *testing.T) {
	for _, restart := range []bool{false, true} {
		inWorld(t, func(w *world) {
			a, b := w.node("a"), w.node("b")
			id := voteUnheard(a, func(e envelope) bool { return e.Call != nil && (e.Call.Kind == callShow || e.Call.Kind == callVerdict) })
			w.ok(b.resolveAs(id, Aborted))
			if restart {
				b.stop()
				b.start()
			}
			w.deliver(nil)
			w.wait(time.Minute)
			a.holds("x")
			require.Empty(w, a.List(w.Context(), Filter{AllNodes: true}).Statuses)
		})
	}
}

func TestResolveRefusesWhatAnyNodeKnowsToBeWrong(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		w.deliver(dropping(protocol.MsgVoteYes))
		id := a.stallCommit("b/x", "1", "c/x", "2")
		require.Contains(w, w.fails(Refused, Undecided)(b.resolveAs(id, Aborted)).Message, "has yet to decide")

		a.stop()
		known, err := b.Resolve(w.Context(), id, Resolution{Outcome: Committed, Reason: "r", DryRun: true})
		require.NoError(w, err)
		require.Len(w, known.Statuses, 2)
		require.Equal(w, []string{"a"}, known.Unanswered)
		require.Nil(w, b.only().Resolution)

		w.ok(b.resolveAs(id, Aborted))
		require.Contains(w, w.fails(Refused, Unknown)(c.resolveAs(id, Committed)).Message, "on node b")
		require.Contains(w, w.fails(NotFound, Unknown)(w.node("d").resolveAs(id, Aborted)).Message, "node c does")
		w.fails(xa.Invalid, "")(c.resolveAs(id, Unknown))
	})
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		w.deliver(dropping(protocol.MsgCommit))
		id := w.ok(a.Start(w.Context(), Options{}, ops("b/x", "1"), true)).ID
		w.fails(Refused, Committed)(b.resolveAs(id, Aborted))
		require.Equal(w, "prepared", b.only().State)
	})
}

func TestAResolvedStrangerIsReportedIfItsCoordinatorDisagrees(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		id := strand(a, b, true)
		b.stop()
		b.journal = newJournal("b", record.Window{})
		b.start()
		w.wait(time.Second)
		require.Equal(w, "stranger", b.only().State)
		w.ok(b.resolveAs(id, Aborted))
		b.holds("x")
		require.Equal(w, "resolved", b.only().State)

		a.start()
		w.wait(10 * time.Second)
		require.Equal(w, []string{"x"}, b.only().Heuristic)
		require.Equal(w, []string{"b/x"}, a.only().Heuristic)

		// The journal that voted will never acknowledge.
		require.Equal(w, "committing", a.only().State)
		require.Contains(w, w.fails(Refused, Committed)(a.resolveAs(id, Committed)).Message, "abandon")
		_, err := a.Resolve(w.Context(), id, Resolution{Outcome: Committed, Reason: "its disk is gone", Abandon: true})
		require.NoError(w, err)
		require.Equal(w, "done", a.only().State)
		require.NoError(w, a.Forget(w.Context(), id))
		require.True(w, a.journal.state.Idle())
	})
}

func TestForgetWaitsForResolvedBranches(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		id := strand(a, b, true)
		b.stores["x"].answerCommit(errors.New("down"))
		w.ok(b.resolveAs(id, Committed))
		require.Contains(w, b.only().WaitingFor, "resource x: down")
		w.fails(InProgress, Undecided)(Result{}, b.Forget(w.Context(), id))

		b.stores["x"].answerCommit(nil)
		w.wait(5 * time.Second)
		require.NoError(w, b.Forget(w.Context(), id))
		b.holds("x", "2")
		require.True(w, b.journal.state.Idle())
		require.Empty(w, b.listed(Filter{}))
	})
}

func TestTheRollNamesNodesThatAreLostButNotThoseThatLeft(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		w.wait(time.Second)
		b.stop()
		require.NoError(w, c.Shutdown(w.Context()))
		c.bus.close()
		w.wait(time.Second)
		d := w.node("d")
		w.wait(5 * time.Second)
		for _, n := range []*node{a, d} {
			var roll []string
			for _, each := range n.Nodes(w.Context()) {
				roll = append(roll, fmt.Sprint(each.Name, each.Answered, len(each.Resources)))
			}
			require.Equal(w, []string{"atrue 3", "bfalse 0", "dtrue 3"}, roll)
		}
	})
}

func TestAListOfAllNodesPagesWholeTransactions(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		var want, got []string
		for i := range 7 {
			if w.wait(time.Millisecond); i%3 == 0 {
				id := a.begin("b/x", "1")
				want = append(want, id+"a", id+"b")
			} else {
				want = append(want, b.begin()+"b")
			}
		}
		for f := (Filter{AllNodes: true, Limit: 2}); ; {
			page := a.List(w.Context(), f)
			for _, s := range page.Statuses {
				got = append(got, s.ID+s.Node)
			}
			if f.After = page.Next; f.After == "" {
				break
			}
		}
		require.Equal(w, want, got)
	})
}

func TestTheTimelineFollowsEachBranch(t *testing.T) {
	inWorld(t, func(w *world) {
		a, _ := w.node("a"), w.node("b")
		s, err := a.Status(w.Context(), w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "b/x", "2"), true)).ID)
		require.NoError(w, err)
		states := map[string][]string{}
		for _, e := range s.Timeline {
			states[e.Branch] = append(states[e.Branch], e.State)
		}
		require.Equal(w, []string{"active", "preparing", "forcing", "committing", "done"}, states[""])
		for _, branch := range []string{"x", "b/*"} {
			require.True(w, slices.Contains(states[branch], "prepared") && slices.Index(states[branch], "committed") == len(states[branch])-1, states)
		}
	})
}

func TestAnAbandonedBranchKeepsItsDecisionEvenIfForgotten(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		a.stores["x"].answerCommit(errors.New("down"))
		id := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "y", "2"), true)).ID
		_, err := a.Resolve(w.Context(), id, Resolution{Outcome: Committed, Reason: "burnt", Abandon: true})
		require.NoError(w, err)
		w.wait(2 * time.Hour)
		require.Equal(w, []string{"x"}, a.only().Heuristic)
		require.Len(w, a.stores["x"].prepared, 1, "no scan may roll it back")

		w.ok(a.Start(w.Context(), Options{}, ops("z", "1"), true)) // moves the window on
		require.NoError(w, a.Forget(w.Context(), id))
		a.stores["x"].answerCommit(nil)
		w.wait(time.Minute)
		require.Equal(w, []string{"x"}, a.only().Heuristic)

		w.fails(Refused, Committed)(a.resolveAs(id, Aborted))
		w.ok(a.resolveAs(id, Committed))
		a.holds("x", "1")
		require.NoError(w, a.Forget(w.Context(), id))
		w.wait(time.Minute)
		require.Empty(w, a.listed(Filter{}))
	})
}

func TestAForgottenResolutionStillReachesItsCoordinator(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		id := strand(a, b, true)
		w.ok(b.resolveAs(id, Aborted))
		require.NoError(w, b.Forget(w.Context(), id))
		require.Empty(w, b.listed(Filter{}))
		a.start()
		w.wait(time.Minute)
		require.Equal(w, []string{"b/x"}, a.only().Heuristic)
	})
}

package tm

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/xa"
)

func TestForcesByPath(t *testing.T) {
	for name, test := range map[string]struct {
		key    string
		ops    []Op
		forces [2]int
	}{
		"nothing":                     {"", nil, [2]int{0, 0}},
		"readers":                     {"", ops("x", "read", "b/x", "read"), [2]int{0, 0}},
		"one writer":                  {"", ops("x", "1"), [2]int{0, 0}},
		"one writer among readers":    {"", ops("x", "1", "y", "read", "b/x", "read"), [2]int{0, 0}},
		"one writer with a key":       {"k", ops("x", "1"), [2]int{1, 0}},
		"two writers":                 {"", ops("x", "1", "a/y", "2"), [2]int{1, 0}},
		"two writers on another node": {"", ops("b/x", "1", "b/y", "2"), [2]int{1, 2}},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				a, b := w.node("a"), w.node("b")
				result := w.ok(a.Start(w.Context(), Options{IdempotencyKey: test.key}, test.ops, true))
				if result.Outcome != Committed || len(result.Results) != len(test.ops) || result.Pending != nil {
					w.Fatalf("%+v", result)
				}
				w.wait(0)
				if got := [2]int{a.journal.forces, b.journal.forces}; got != test.forces {
					w.Errorf("forces: %v, want %v", got, test.forces)
				}
				if left := append(a.listed(Filter{}), b.listed(Filter{})...); len(left) > 0 {
					w.Errorf("left: %+v", left)
				}
			})
		})
	}
}

func TestARepeatedCommitRunsNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		id := a.begin("x", "1")
		go func() { _, _ = a.Commit(w.Context(), id, ops("y", "slow")) }()
		w.wait(0)
		w.fails(InProgress, Undecided)(a.Exec(w.Context(), id, ops("x", "late")))
		w.fails(xa.Invalid, Undecided)(Result{}, a.Refuse(w.Context(), id, xa.Invalid, "garbled"))
		for range 2 {
			w.ok(a.Commit(w.Context(), id, ops("y", "slow")))
		}
		w.fails(Finished, Committed)(a.Abort(w.Context(), id))
		a.holds("x", "1")
		a.holds("y", "slow")
	})
}

func TestAFailedOperationAbortsEverywhere(t *testing.T) {
	for _, test := range []struct {
		resource, do string
		code         xa.Code
	}{
		{"y", "fail", xa.Conflict}, {"b/y", "fail", xa.Conflict},
		{"nope", "1", xa.Invalid}, {"", "1", xa.Invalid}, {"b/z", "1", xa.Invalid}, {"b/", "1", xa.Invalid},
		{"c/x", "1", xa.Unavailable}, {"y", "hang", xa.Timeout}, {"b/y", "hang", xa.Timeout},
	} {
		t.Run(test.resource+" "+test.do, func(t *testing.T) {
			inWorld(t, func(w *world) {
				a, b := w.node("a"), w.node("b")
				id := a.begin()
				err := w.fails(test.code, Aborted)(a.Exec(w.Context(), id, ops("x", "1", "b/x", "2", test.resource, test.do)))
				if err.Op != 2 || err.Retryable != (test.code != xa.Invalid) {
					w.Errorf("%+v", err)
				}
				if test.do == "fail" && (err.Resource != test.resource || err.SQLState != "40001") {
					w.Errorf("%+v", err)
				}
				w.fails(test.code, Aborted)(a.Commit(w.Context(), id, nil))
				w.ok(b.Abort(w.Context(), id))
				a.holds("x")
				b.holds("x")
			})
		})
	}
}

func TestAHangUpCancelsTheOperation(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		ctx, cancel := context.WithTimeout(w.Context(), time.Second)
		defer cancel()
		w.fails(xa.Unavailable, Aborted)(a.Start(ctx, Options{}, ops("x", "1", "y", "hang"), true))
		a.holds("x")
		a.holds("y")
	})
}

func TestPendingIsFinishedWhenTheStoreReturns(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		b.stores["y"].answerCommit(errors.New("down"))
		result := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "b/x", "2", "b/y", "3"), true))
		if !slices.Equal(result.Pending, []string{"b/y"}) {
			w.Fatalf("pending: %q", result.Pending)
		}
		w.wait(time.Hour)
		doubt := b.listed(Filter{InDoubt: true})
		if len(doubt) != 1 || !slices.Equal(doubt[0].WaitingFor, []string{"resource y: down"}) {
			w.Fatalf("in doubt: %+v", doubt)
		}
		b.stores["y"].answerCommit(nil)
		w.wait(3 * time.Second)
		b.holds("y", "3")
		if left := a.listed(Filter{}); len(left) > 0 {
			w.Fatalf("left: %+v", left)
		}
	})
}

func TestDamageIsReportedOnBothNodesUntilForgotten(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.node("a"), w.node("b")
		b.stores["x"].answerCommit(xa.ErrHeuristicRollback)
		result := w.ok(a.Start(w.Context(), Options{}, ops("x", "1", "b/x", "2"), true))
		if !slices.Equal(result.Heuristic, []string{"b/x"}) {
			w.Fatalf("%+v", result)
		}
		for _, n := range []*node{a, b} {
			n.stop()
			n.start()
			doubt := n.listed(Filter{InDoubt: true})
			if len(doubt) != 1 || doubt[0].Outcome != Committed || doubt[0].Branches[0].State != "heuristic" {
				w.Fatalf("in doubt on %s: %+v", n.name, doubt)
			}
			w.ok(Result{}, n.Forget(w.Context(), result.ID))
			w.fails(NotFound, Committed)(Result{}, n.Forget(w.Context(), result.ID))
		}
	})
}

func TestAPrepareWhoseVoteWasLostIsSweptSoon(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		w.wait(time.Second)
		w.fails(xa.Unavailable, Aborted)(a.Start(w.Context(), Options{}, ops("x", "1", "y", "lose the vote"), true))
		w.wait(minScanGap)
		a.holds("y")
	})
}

func TestIdempotencyKeys(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", func(n *node) { n.journal = newJournal("a", record.Window{Keys: 1}) })
		run := func(key string, ops []Op, commit bool) (Result, error) {
			return a.Start(w.Context(), Options{IdempotencyKey: key}, ops, commit)
		}
		open := w.ok(run("k", ops("x", "slow"), false))
		w.fails(InProgress, Undecided)(run("k", ops("x", "slow"), true))
		w.ok(a.Abort(w.Context(), open.ID))

		go func() { _, _ = run("k", ops("x", "slow"), true) }()
		w.wait(0)
		first := w.ok(run("k", ops("x", "slow"), true))
		a.stop()
		a.start()
		again := w.ok(run("k", []Op{{Resource: "x", Body: []byte(` { "do" : "slow" } `)}}, true))
		if !first.Replayed || !again.Replayed || again.ID != first.ID || first.ID == open.ID {
			w.Fatalf("%+v, then %+v", first, again)
		}
		w.fails(KeyReused, "")(run("k", ops("x", "other"), true))
		w.fails(xa.Limit, "")(run("new", ops("x", "other"), true))
		a.holds("x", "slow")
	})
}

// The digests are in journals, so a change would let a key commit twice.
func TestDigestsNeverChange(t *testing.T) {
	key, request := digest([]byte("k")), digestOps([]Op{{Resource: "x", Body: []byte(`{"b":9007199254740993,"a":"<é>"}`)}})
	if got := hex.EncodeToString(key[:]) + " " + hex.EncodeToString(request[:]); got != "8254c329a92850f6d539dd376f4816ee 48c4270bf190d8af6a6ba1a0392afff8" {
		t.Fatal(got)
	}
}

func TestAFailedJournalGivesUnknownAndStopsNewWork(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", func(n *node) { n.journal.failNext = true })
		open := a.begin("z", "0")
		err := w.fails(OutcomeUnknown, Unknown)(a.Start(w.Context(), Options{}, ops("x", "1", "y", "2"), true))
		w.fails(xa.Unavailable, Aborted)(a.Commit(w.Context(), open, nil))
		w.wait(time.Minute)
		w.fails(OutcomeUnknown, Unknown)(a.Abort(w.Context(), err.ID))
		w.fails(xa.Unavailable, "")(a.Start(w.Context(), Options{}, nil, false))
		if held, _ := a.stores["x"].Recover(w.Context()); len(held) != 1 || err.Retryable || a.Ready() == nil {
			w.Fatalf("%v prepared, %+v", held, err)
		}
	})
}

func TestRefusalsAtStartNameTheirCause(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a", func(n *node) { n.limit = 1 })
		a.begin()
		for word, test := range map[string]struct {
			opts Options
			code xa.Code
		}{
			"negative":         {Options{Timeout: -1}, xa.Invalid},
			"1h0m0s":           {Options{Timeout: 2 * time.Hour}, xa.Limit},
			"serializable":     {Options{Isolation: "snapshot"}, xa.Invalid},
			"label":            {Options{Label: strings.Repeat("x", 257)}, xa.Limit},
			"key":              {Options{IdempotencyKey: strings.Repeat("x", 1025)}, xa.Limit},
			"max_transactions": {Options{}, xa.Limit},
		} {
			if err := w.fails(test.code, "")(a.Start(w.Context(), test.opts, nil, false)); !strings.Contains(err.Message, word) {
				w.Errorf("%q does not name %s", err.Message, word)
			}
		}
		w.fails(NotFound, "")(a.Commit(w.Context(), "nonsense", nil))
	})
}

func TestListPages(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.node("a")
		var ids, got []string
		for range 5 {
			ids = append(ids, a.begin())
			w.wait(time.Second)
		}
		for f := (Filter{Limit: 2, OlderThan: 2 * time.Second}); len(a.listed(f)) > 0; f.After = got[len(got)-1] {
			for _, s := range a.listed(f) {
				got = append(got, s.ID)
			}
		}
		if !slices.Equal(got, ids[:4]) || len(a.listed(Filter{InDoubt: true})) > 0 {
			w.Fatalf("listed %q of %q", got, ids)
		}
	})
}

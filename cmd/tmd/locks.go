package main

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/txid"
)

func (c *cli) locks(*cobra.Command, []string) error {
	var locks api.Locks
	if err := c.call(http.MethodGet, "/v1/locks", nil, &locks); err != nil {
		return err
	}
	return c.print(locks, lockRows(locks, c.roll()))
}

// party is a waiter or a holder. A session that is not tmd's has a name only within its store.
type party struct{ name, store string }

func partyIn(w observe.Wait, name string) party {
	if strings.Contains(name, " ") {
		return party{name, w.Node + "/" + w.Resource}
	}
	return party{name: name}
}

// blocker is a holder at the head of a queue, or in a cycle.
type blocker struct {
	party
	// blocks counts those that wait for it, directly or not.
	blocks     int
	deadlocked bool
}

// blockers leaves out the holders that only wait for others, and puts the worst first.
func blockers(waits []observe.Wait) (all []blocker) {
	waitersOf, waiting := map[party][]party{}, map[party]bool{}
	for _, w := range waits {
		holder, waiter := partyIn(w, w.Holder), partyIn(w, w.Waiter)
		waitersOf[holder], waiting[waiter] = append(waitersOf[holder], waiter), true
	}
	for holder := range waitersOf {
		behind := map[party]bool{}
		for todo := []party{holder}; len(todo) > 0; todo = todo[1:] {
			for _, waiter := range waitersOf[todo[0]] {
				if !behind[waiter] {
					behind[waiter], todo = true, append(todo, waiter)
				}
			}
		}
		if deadlocked := behind[holder]; deadlocked || !waiting[holder] {
			delete(behind, holder)
			all = append(all, blocker{holder, len(behind), deadlocked})
		}
	}
	slices.SortFunc(all, func(a, b blocker) int {
		return cmp.Or(cmp.Compare(b.blocks, a.blocks), cmp.Compare(a.name, b.name), cmp.Compare(a.store, b.store))
	})
	return all
}

func lockRows(locks api.Locks, nodes roll) [][]string {
	rows := [][]string{{"WAITER", "HOLDER", "IN", "LOCK"}}
	if len(locks.Waits) == 0 {
		rows = [][]string{
			{"No store reports a wait now. PostgreSQL and page stores report theirs; MySQL and Redis do not."},
			{"A transaction in doubt keeps its locks even so: see tmd indoubt --all-nodes."},
		}
	}
	for _, w := range locks.Waits {
		rows = append(rows, []string{w.Waiter, w.Holder, w.Node + "/" + w.Resource, w.Lock})
	}
	for _, b := range blockers(locks.Waits) {
		parts := slices.DeleteFunc(slices.Clone(locks.Holders), func(s api.Status) bool { return s.ID != b.name })
		rows = append(rows, nil, []string{"holder", b.name}, []string{"blocks", count(int64(b.blocks), "other")})
		rows = append(append(rows, partRows(parts)...), b.advise(parts, nodes).rows()...)
	}
	return append(rows, unansweredRows(locks.Unanswered)...)
}

func (b blocker) advise(parts []api.Status, nodes roll) advice {
	if b.store != "" {
		return advice{
			why:  "it is not tmd's: it is in the server of " + b.store + ", under that name",
			safe: "ask its owner to finish it; tmd never touches it",
		}
	}
	a := advise(parts, nodes)
	if _, err := txid.Parse(b.name); a == (advice{}) && err == nil {
		a = advice{
			why:  "no node that answered is at work on it: it has just ended, its node is down, or an application has left an attached connection open",
			safe: "look again. If it stays, start any node that is down, or close the session whose application_name is tmd:" + b.name,
		}
	}
	if b.deadlocked {
		a.why = "it is in a deadlock, which ends when tmd aborts the youngest transaction in the cycle"
	}
	return a
}

// partRows says what each node knows of one transaction.
func partRows(parts []api.Status) (rows [][]string) {
	var label, age string
	for _, s := range parts {
		label, age = cmp.Or(label, s.Label), cmp.Or(age, s.Age)
		text := s.State
		if s.Role != "" {
			text += " as " + s.Role
		}
		text += ", outcome " + s.Outcome
		if len(s.Branches) > 0 {
			text += "; " + branchList(s)
		}
		if r := s.Resolution; r != nil {
			text += fmt.Sprintf("; resolved as %s: %s", r.Outcome, r.Reason)
		}
		rows = append(rows, []string{"node " + nodeOf(s), text})
	}
	return append(filled([][]string{{"label", label}, {"age", age}}), rows...)
}

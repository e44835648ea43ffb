package torture

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

// The rules, as a violation names them.
const (
	ruleTotal      = "the total has changed"
	ruleBalance    = "a balance disagrees with the markers"
	ruleCommit     = "a commit is missing"
	ruleAbort      = "an abort is present"
	rulePartial    = "an unknown is partial"
	ruleMarker     = "a marker is repeated or out of place"
	ruleOutcome    = "an outcome has changed"
	ruleKey        = "an idempotency key is forgotten"
	ruleLeft       = "something is left unfinished"
	ruleHeuristic  = "a heuristic outcome"
	ruleStandIn    = "a lost node's work is not taken over"
	ruleProgress   = "transactions do not commit"
	ruleLeak       = "goroutines or connections have grown"
	ruleLog        = "a bug in a log"
	ruleExit       = "a daemon exited without cause"
	ruleRefusal    = "a sound request was refused"
	ruleUnreadable = "a store cannot be read"
)

// recheck is how many of the latest transfers have their known outcomes and their keys tried again.
const recheck = 500

// check is for when the load has stopped and every fault is healed.
func (w *world) check() {
	w.event("checking")
	settled := w.insist(ruleLeft, await(w.settled))
	if settled {
		w.askAgain()
	}
	all := map[*bank]books{}
	for _, b := range w.banks {
		var err error
		if all[b], err = b.books(w.t.Context()); !w.insist(ruleUnreadable, err) {
			all = nil
			break
		}
	}
	if all != nil {
		for _, v := range audit(w.transfers, all) {
			w.violate(v)
		}
	}
	if settled {
		w.sendAgain()
	}
	for _, n := range w.nodes {
		log := n.daemon.Log()
		w.insist(ruleLog, inspectLog(n.name, log))
		w.mu.Lock()
		w.counts["stand-ins"] += strings.Count(log, "standing in for a node that is away")
		w.mu.Unlock()
	}
}

// settled says what a node still lists, or a store still holds. In doubt takes in
// heuristic records and strangers.
func (w *world) settled() error {
	for _, n := range w.nodes {
		if err := n.ready(); err != nil {
			return err
		}
		for _, path := range []string{"/v1/indoubt", "/v1/transactions"} {
			var page struct{ Transactions []json.RawMessage }
			body, err := n.get(path)
			if err == nil {
				err = json.Unmarshal(body, &page)
			}
			if err != nil {
				return err
			}
			if listed := page.Transactions; len(listed) > 0 {
				return fmt.Errorf("node %s has %d in %s, the first being %s", n.name, len(listed), path, listed[0])
			}
		}
	}
	return w.idle(w.banks)
}

func (w *world) idle(banks []*bank) error {
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	defer cancel()
	for _, b := range banks {
		if err := b.idle(ctx); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
	}
	return nil
}

// askAgain holds the nodes to what they said. What they now know of an unknown
// outcome is noted, so that the audit holds them to that too.
func (w *world) askAgain() {
	for i, tr := range w.transfers {
		recent := i >= len(w.transfers)-recheck
		for j := range tr.attempts {
			a := &tr.attempts[j]
			known := a.outcome == client.Committed || a.outcome == client.Aborted
			if a.id == "" || known && !recent {
				continue
			}
			now, err := tr.at.client.Outcome(w.t.Context(), a.id)
			switch {
			case !w.insist(ruleOutcome, err):
				return
			case now == client.Unknown && !tr.keyed && (w.journal == "file" || !recent):
				// It may have committed in one phase, or be past the window.
			case now == client.Unknown && !recent:
			case known && now != a.outcome, now == client.Unknown, now == client.Undecided:
				w.violate(violation{ruleOutcome, fmt.Sprintf("%s is now %s", a.id, now), tr})
			case !known:
				a.outcome, a.detail = now, a.detail+" (learned at the end)"
			}
		}
	}
}

// sendAgain comes after the audit, since a forgotten key changes the books.
func (w *world) sendAgain() {
	for _, tr := range w.transfers[max(0, len(w.transfers)-recheck):] {
		if tr.keyed && tr.outcome() == client.Committed {
			tr.timeout = patience
			if receipt, err := tr.send(w.t.Context()); !receipt.Replayed {
				w.violate(violation{ruleKey, fmt.Sprintf("sent again, it gave ID %q and error %v", receipt.ID, err), tr})
			}
		}
	}
}

// audit compares the books with what the clients were told.
func audit(transfers []*transfer, all map[*bank]books) (found []violation) {
	unclaimed := map[*bank]books{}
	for b, kept := range all {
		unclaimed[b] = books{kept.balances, maps.Clone(kept.markers)}
	}
	for _, tr := range transfers {
		var present, absent []string
		for _, l := range tr.legs {
			switch rest := unclaimed[l.bank]; {
			case l.delta == 0:
			case rest.markers[tr.marker] == 0:
				absent = append(absent, l.bank.name)
			default:
				present = append(present, l.bank.name)
				rest.markers[tr.marker]--
				rest.balances[l.account] -= l.delta
				unclaimed[l.bank] = rest
			}
		}
		detail := func() string { return fmt.Sprintf("it is in %v and not in %v", present, absent) }
		switch outcome := tr.outcome(); {
		case outcome == client.Committed && absent != nil:
			found = append(found, violation{ruleCommit, detail(), tr})
		case outcome == client.Aborted && present != nil:
			found = append(found, violation{ruleAbort, detail(), tr})
		case present != nil && absent != nil:
			found = append(found, violation{rulePartial, detail(), tr})
		}
	}
	total := 0
	for b, rest := range unclaimed {
		for marker, extra := range rest.markers {
			if extra != 0 {
				v := violation{rule: ruleMarker, detail: fmt.Sprintf("%s has %d too many of %s", b.name, extra, marker)}
				if i := slices.IndexFunc(transfers, func(tr *transfer) bool { return tr.marker == marker }); i >= 0 {
					v.transfer = transfers[i]
				}
				found = append(found, v)
			}
		}
		for account, off := range rest.balances {
			if total += all[b].balances[account]; off != 0 {
				found = append(found, violation{rule: ruleBalance, detail: fmt.Sprintf("account %d of %s is off by %d", account, b.name, off)})
			}
		}
	}
	if total != 0 {
		found = append(found, violation{rule: ruleTotal, detail: fmt.Sprintf("by %d", total)})
	}
	return found
}

var bugInLog = regexp.MustCompile(`panic:|panic serving|fatal error:|bug:|ended against the decision|the page store has stopped|` + testenv.Password)

func inspectLog(node, log string) error {
	var bugs []error
	for line := range strings.Lines(log) {
		if len(bugs) < 5 && bugInLog.MatchString(line) {
			bugs = append(bugs, fmt.Errorf("node %s: %s", node, strings.TrimSpace(line)))
		}
	}
	return errors.Join(bugs...)
}

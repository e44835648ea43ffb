package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

const (
	committed = string(tm.Committed)
	aborted   = string(tm.Aborted)
)

// advice says why a transaction is still there, and what an operator can do.
// Only what cannot split a transaction is ever called safe.
type advice struct{ why, safe, risky string }

func (a advice) rows() [][]string {
	return filled([][]string{{"why", a.why}, {"safe", a.safe}, {"last resort", a.risky}})
}

// roll gives all nodes. That takes a roll call, so it is called only if needed.
type roll func() []observe.Node

// find returns the node with that address in IDs. One that is not known has no name.
func (r roll) find(address string) observe.Node {
	for _, n := range r() {
		if txid.Address(n.Name) == address {
			return n
		}
	}
	return observe.Node{}
}

// at names the node that takes commands for this part of a transaction.
func at(s api.Status) string { return "on node " + cmp.Or(s.StandIn, s.Node) }

func resolveLine(s api.Status, outcome string) string {
	flag := map[string]string{committed: "--commit", aborted: "--abort", "": "--commit|--abort"}[outcome]
	return fmt.Sprintf("tmd resolve %s %s --reason TEXT", s.ID, flag)
}

func hasBranch(s api.Status, states ...string) bool {
	return slices.ContainsFunc(s.Branches, func(b api.Branch) bool { return slices.Contains(states, b.State) })
}

// advise reads what some nodes know of one transaction. It says nothing of one that has ended well.
func advise(parts []api.Status, nodes roll) advice {
	var s api.Status
	first := func(match func(api.Status) bool) bool {
		i := slices.IndexFunc(parts, match)
		if i >= 0 {
			s = parts[i]
		}
		return i >= 0
	}
	in := func(states ...string) bool {
		return first(func(p api.Status) bool { return slices.Contains(states, p.State) })
	}
	var outcome string
	if first(func(p api.Status) bool { return p.Outcome == committed || p.Outcome == aborted }) {
		outcome = s.Outcome
	}
	switch {
	case outcome == "" && first(func(p api.Status) bool {
		return p.Role == "coordinator" && (p.State == "active" || p.State == "preparing")
	}):
		return adviseOpen(s)
	case first(func(p api.Status) bool { return hasBranch(p, "stranger") }):
		return adviseStranger(s, outcome, nodes)
	case in("prepared"):
		return advisePrepared(s, outcome, nodes)
	case in("active", "preparing"):
		return adviseOpen(s)
	case in("committing", "aborting"):
		return adviseFinishing(s)
	case first(func(p api.Status) bool { return p.State == "resolved" && len(p.Heuristic) == 0 }):
		return adviseResolved(s)
	case in("stranger"):
		return advice{
			why:  "another node waits for a journal that node " + s.Node + " no longer has",
			safe: "put that data directory back; if it is lost, tmd indoubt --all-nodes shows where to resolve the transaction",
		}
	case first(func(p api.Status) bool { return len(p.Heuristic) > 0 }):
		return advice{
			why:  "a branch may have ended against the decision, so the stores may disagree: " + join(s.Heuristic),
			safe: "check and mend that data, and then on each node that lists it: tmd forget " + s.ID,
		}
	}
	return advice{}
}

func waitingFor(s api.Status) string {
	if len(s.WaitingFor) == 0 {
		return ""
	}
	return ", and waits for " + join(s.WaitingFor)
}

func adviseOpen(s api.Status) advice {
	return advice{
		why:  "it is undecided " + at(s) + waitingFor(s),
		safe: "wait for its commit or its timeout, or undo all of it " + at(s) + ": tmd abort " + s.ID,
	}
}

func advisePrepared(s api.Status, outcome string, nodes roll) advice {
	name, _ := txid.Parse(s.ID)
	switch {
	case s.Role == "coordinator":
		return advice{why: "the journal of node " + s.Node + " failed while it was deciding", safe: "mend its disk, and start the node again"}
	case hasBranch(s, "read_only") && !hasBranch(s, "prepared"):
		return advice{
			why:  "node " + s.Node + " only read, and keeps its read locks until the coordinator has decided",
			safe: "wait: they go about 30 seconds after the transaction's timeout at the latest",
		}
	case outcome != "":
		return advice{
			why:  "it is " + outcome + ", but node " + s.Node + " has not been told, and is still prepared",
			safe: at(s) + ": " + resolveLine(s, outcome),
		}
	}
	a := advice{why: "node " + s.Node + " has voted yes, so no timeout or abort can end it; ", risky: guess(s)}
	switch coordinator := nodes.find(name.Issuer.Node); {
	case !coordinator.Answered:
		a.why += "its coordinator, " + silent(coordinator)
		a.safe = bringBack(coordinator)
	case slices.ContainsFunc(s.WaitingFor, func(w string) bool { return strings.Contains(w, "another journal") }):
		a.why += "its coordinator, node " + coordinator.Name + ", now has another journal, and no record of it"
		a.safe = "start node " + coordinator.Name + " on the data directory that it had, but never on an older copy"
	default:
		a.why += "its coordinator, node " + coordinator.Name + ", is running"
		a.safe, a.risky = "wait; or ask the coordinator to undo it, which it does unless it has decided: tmd abort "+s.ID, ""
	}
	return a
}

func adviseStranger(s api.Status, outcome string, nodes roll) advice {
	b := s.Branches[slices.IndexFunc(s.Branches, func(b api.Branch) bool { return b.State == "stranger" })]
	a := advice{why: "a branch is prepared in " + s.Node + "/" + b.Resource + ", and no journal within reach answers for it"}
	if outcome != "" {
		a.safe = "the transaction is " + outcome + ", so " + at(s) + ": " + resolveLine(s, outcome)
		return a
	}
	a.risky = guess(s)
	xid, _ := xa.ParseXID(b.XID)
	origin, ours := txid.Owner(xid.Branch)
	if !ours {
		a.safe = "find what prepared " + b.XID + ": this release did not"
	} else if owner := nodes.find(origin.Node); owner.Answered {
		a.why += "; node " + owner.Name + " prepared it, with a journal that it no longer has"
		a.safe = "start node " + owner.Name + " on the data directory that it had, but never on an older copy"
	} else {
		a.why += "; its owner, " + silent(owner)
		a.safe = bringBack(owner)
	}
	return a
}

func silent(n observe.Node) string {
	if n.Name == "" {
		return "a node that is stopped or out of reach, does not answer"
	}
	return "node " + n.Name + ", does not answer"
}

func bringBack(n observe.Node) string {
	name := "that node"
	if n.Name != "" {
		name = "node " + n.Name
	}
	return "start " + name + " on its data directory, or mend its link to NATS: the transaction then finishes by itself"
}

func guess(s api.Status) string {
	return "find out from its other stores whether it committed, since a wrong guess splits it; then " + at(s) + ": " + resolveLine(s, "")
}

func adviseFinishing(s api.Status) advice {
	a := advice{
		why:  "node " + s.Node + " is " + s.State + " it" + waitingFor(s),
		safe: "bring back what it waits for: tmd keeps trying. Finish no branch by hand",
	}
	if s.Outcome == committed || s.Outcome == aborted {
		a.risky = "if that is gone for good, give up on it " + at(s) + ": " + resolveLine(s, s.Outcome) + " --abandon"
	}
	return a
}

func adviseResolved(s api.Status) advice {
	if hasBranch(s, "resolved") {
		return advice{
			why:  "an operator's decision is in the journal of node " + s.Node + ", but a branch is not finished yet",
			safe: "bring back that branch's resource: tmd keeps trying",
		}
	}
	return advice{
		why:   "an operator has finished its branches on node " + s.Node + ", and the coordinator has not confirmed that",
		safe:  "leave it: when the coordinator is back, this clears, or becomes a heuristic report if it decided otherwise",
		risky: "if the coordinator is gone for good, " + at(s) + ": tmd forget " + s.ID,
	}
}

package protocol

import (
	"slices"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// restore takes up a transaction that has a record and no end:
//
//	prepare   ask the coordinator until it answers
//	commit    tell every branch and subordinate again
//
// A prepared branch with neither record is left to the scan.
func (n *Node) restore(r record.Record) {
	name, _ := txid.Parse(r.Txn) // only IDs that parse are ever made live
	role := Coordinator
	if r.Enlistment != "" {
		role = Subordinate
	}
	t := n.add(r.Txn, name, role, Prepared)
	t.Terms.Label, t.Enlistment, t.Key, t.Request, t.logged = r.Label, r.Enlistment, r.Key, r.Request, true
	for _, b := range r.Branches {
		t.Branches = append(t.Branches, &Branch{
			Resource: b.Resource,
			XID:      xa.XID{Transaction: r.Txn, Branch: b.Qualifier},
			Receipt:  xa.Receipt{Server: b.Server, Evidence: b.Evidence},
			Step:     Ready,
			told:     true,
		})
	}
	for _, s := range r.Subordinates {
		t.Peers = append(t.Peers, &Peer{Name: s.Name, Enlistment: s.Enlistment, Step: Ready, Resources: s.Resources, Pending: s.Resources})
	}
	if r.Kind == record.Commit {
		n.finish(t, Committing, Committed, nil)
	} else {
		n.tickSubordinate(t)
	}
}

// Scan is one listing of one resource's prepared branches.
type Scan struct {
	// Revived has, by resource, the branches that were reported as prepared after their commit.
	Revived map[string][]xa.Held
	// committed has the transactions that committed and ended while the listing
	// was made. It may show their branches, which are not strays.
	committed map[string]bool
}

// BeginScan must be called before the resource is asked for its list.
func (n *Node) BeginScan() *Scan {
	s := &Scan{Revived: map[string][]xa.Held{}, committed: map[string]bool{}}
	n.scans = append(n.scans, s)
	return s
}

// EndScan is a scan's last Sweep.
func (n *Node) EndScan(s *Scan, resource string, held []xa.Held) (others []xa.Held) {
	n.scans = slices.DeleteFunc(n.scans, func(other *Scan) bool { return other == s })
	return n.Sweep(s, resource, held)
}

// Sweep rolls back the strays among the branches that a resource holds, and
// returns those that another journal owns:
//
//	owner not this journal's                   returned
//	live, or committed during the scan         left alone
//	prepared, though its transaction committed reported: the store went back in time, or it is other work
//	otherwise                                  rolled back: no commit can be owed to it
func (n *Node) Sweep(s *Scan, resource string, held []xa.Held) (others []xa.Held) {
	for _, h := range held {
		id := h.XID.Transaction
		name, err := txid.Parse(id)
		owner, ok := txid.Owner(h.XID.Branch)
		switch t := n.txns[id]; {
		case err != nil || !ok || !n.journal.Knows(owner):
			others = append(others, h)
		case s.committed[id], t != nil && t.State != Aborting:
		case !h.ReadOnly && n.committed(id):
			s.Revived[resource] = append(s.Revived[resource], h)
			n.reportRevived(resource, h.XID)
		case t == nil:
			n.sweep(n.sweeper(id, name), resource, h)
		default:
			n.sweep(t, resource, h)
		}
	}
	return others
}

// committed also looks in the heuristic reports, which outlast the outcome window.
func (n *Node) committed(id string) bool {
	return n.journal.EverReported(id).Committed || n.Outcome(id) == Committed
}

// reportRevived leaves a branch to the operator. The report keeps later scans
// from taking it for a stray.
func (n *Node) reportRevived(resource string, xid xa.XID) {
	const detail = "it is prepared, though its transaction has committed; if it was abandoned, or the store was restored or failed over, resolve it as committed"
	report, _ := n.journal.Report(xid.Transaction)
	if slices.ContainsFunc(report.Damage, func(d record.Damage) bool {
		return d.Qualifier == xid.Branch && (d.Detail == detail || d.Ended == "mixed")
	}) {
		return
	}
	n.emit(Action{Kind: ActForce, Record: &record.Record{
		Kind: record.Heuristic, Txn: xid.Transaction, Committed: true,
		Damage: []record.Damage{{Resource: resource, Qualifier: xid.Branch, Ended: "unknown", Detail: detail}},
	}})
}

// sweeper makes a transaction live again in order to roll back its strays.
func (n *Node) sweeper(id string, name txid.ID) *Txn {
	outcome := n.Outcome(id)
	t := n.add(id, name, Sweeper, Aborting)
	cause := unavailable("node " + n.journal.Node() + " found a prepared branch for which no commit was decided")
	n.settle(t, outcome, &cause)
	return t
}

// sweep rolls back a stray, unless that is under way.
func (n *Node) sweep(t *Txn, resource string, h xa.Held) {
	i := slices.IndexFunc(t.Branches, func(b *Branch) bool { return b.XID == h.XID })
	if i < 0 {
		i = len(t.Branches)
		t.Branches = append(t.Branches, &Branch{Resource: resource, XID: h.XID, Step: Ended, wrote: !h.ReadOnly})
	}
	if b := t.Branches[i]; b.Step.Over() {
		b.Step = Ready
		n.finishBranch(t, b)
	}
}

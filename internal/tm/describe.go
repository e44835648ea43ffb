package tm

import (
	"slices"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// Other nodes' Resolve goes by these, and by the names that roleName, stateName and
// stepName give. They are thus part of the messages between nodes, and cannot change.
const (
	stateDone      = "done"
	stateStranger  = "stranger"
	stateHeuristic = "heuristic"
	stateResolved  = "resolved"
	// onlyReads is the detail of a stranger that voted read-only.
	onlyReads = "it holds only read locks"
)

// status describes a transaction from all that this node has on it. The caller
// holds the mutex.
func (m *Manager) status(id string, strangers []BranchStatus) Status {
	v := m.recall(id)
	s := Status{ID: id, Node: m.name, Outcome: outcomeName(v.Outcome), State: v.State, Heuristic: m.heuristic(id)}
	if name, err := txid.Parse(id); err == nil {
		s.Started = name.Started()
	}
	if v.Cause != nil {
		s.Cause = v.Cause.Message
	}
	if m.host != nil {
		s.StandIn = m.host.name
	}
	h := m.details.get(id)
	if t := m.live(id); t != nil {
		h = t.history
	}
	if h != nil {
		s.describe(h.Txn)
		s.Timeline = slices.Clip(h.timeline)
	}
	if r := m.resolutions[id]; r != nil {
		strangers = slices.DeleteFunc(slices.Clone(strangers), func(b BranchStatus) bool { return r.covers(b.XID) })
		s.addResolution(r)
	}
	if report, ok := m.state.Report(id); ok {
		s.addReport(report)
	}

	s.Branches = append(s.Branches, strangers...)
	if len(strangers) > 0 {
		s.WaitingFor = append(s.WaitingFor, "the node that prepared it, or an operator: no journal within reach answers for a branch")
	}
	d, misdirected := m.misdirected[id]
	if misdirected {
		asks := " asks for its outcome"
		if d.kind == protocol.MsgCommit {
			asks = " has committed it"
		}
		s.WaitingFor = append(s.WaitingFor, "an operator: node "+d.from+asks+", but it belongs to another journal of this node's name")
	}
	if s.State == stateDone && (misdirected || len(strangers) > 0) {
		s.State = stateStranger
	}
	return s
}

func (s *Status) describe(t *protocol.Txn) {
	s.Label, s.Role = t.Terms.Label, roleName(t)
	if reason := waitingFor(t); reason != "" {
		s.WaitingFor = append(s.WaitingFor, reason)
	}
	for _, b := range t.Branches {
		s.Branches = append(s.Branches, BranchStatus{Resource: b.Resource, XID: b.XID.String(), State: stepName(t, b.Step), Detail: b.Detail})
		switch b.Step {
		case protocol.Voting, protocol.Releasing, protocol.Finishing, protocol.Retrying:
			reason := "resource " + b.Resource
			if b.Detail != "" {
				reason += ": " + b.Detail
			}
			s.WaitingFor = append(s.WaitingFor, reason)
		default:
		}
	}
	for _, p := range t.Peers {
		s.describePeer(t, p)
	}
}

func (s *Status) describePeer(t *protocol.Txn, p *protocol.Peer) {
	resources := p.Resources
	if len(resources) == 0 {
		resources = []string{"*"}
	}
	for _, resource := range resources {
		step := p.Step
		// The heuristic report says which of its branches were damaged.
		if step == protocol.Damaged || (step == protocol.Finishing && !slices.Contains(p.Pending, resource)) {
			step = protocol.Ended
		}
		if slices.Contains(p.Unverified, resource) {
			step = protocol.Unverified
		}
		s.Branches = append(s.Branches, BranchStatus{Resource: p.Name + "/" + resource, State: stepName(t, step)})
	}
	switch {
	case p.Step == protocol.Finishing && p.Disowned:
		s.WaitingFor = append(s.WaitingFor, "node "+p.Name+", which now has another journal than the one that voted")
	case p.Step == protocol.Finishing || p.Step == protocol.Voting:
		s.WaitingFor = append(s.WaitingFor, "node "+p.Name)
	}
}

func (s *Status) addReport(report record.Record) {
	if s.Label == "" {
		s.Label = report.Label
	}
	if report.Committed {
		// The report outlives the outcome window.
		s.Outcome = Committed
	}
	for _, d := range report.Damage {
		s.setBranch(BranchStatus{
			Resource: d.Resource, XID: xa.XID{Transaction: s.ID, Branch: d.Qualifier}.String(),
			State: stateHeuristic, Detail: d.Ended + ": " + d.Detail,
		})
	}
	s.WaitingFor = append(s.WaitingFor, "an operator, to mend the heuristic outcome and forget it")
}

func (s *Status) addResolution(r *resolution) {
	s.Resolution = &observe.Resolution{Outcome: string(r.outcome()), Reason: r.Label, At: r.Time}
	if s.State == stateDone || s.State == "prepared" {
		s.State = stateResolved
		s.WaitingFor = []string{"the coordinator, to confirm the resolution; or an operator, to forget it if that node is gone for good"}
	}
	for i, b := range r.Branches {
		branch := BranchStatus{Resource: b.Resource, XID: r.xid(b).String(), State: string(r.outcome())}
		if err := r.progress[i]; err != nil {
			branch.State, branch.Detail = stateResolved, err.Error()
			s.WaitingFor = append(s.WaitingFor, "resource "+b.Resource+": "+branch.Detail)
		}
		s.setBranch(branch)
	}
}

// setBranch adds a branch, in place of any other word on it.
func (s *Status) setBranch(branch BranchStatus) {
	i := slices.IndexFunc(s.Branches, func(b BranchStatus) bool {
		return b.XID == branch.XID || (b.XID == "" && b.Resource == branch.Resource)
	})
	if i < 0 {
		s.Branches = append(s.Branches, branch)
	} else {
		s.Branches[i] = branch
	}
}

// hasPart reports whether the node has more on the transaction than hearsay.
func (s *Status) hasPart() bool {
	return s.Role != "" || len(s.Branches) > 0 || s.State == stateStranger
}

func roleName(t *protocol.Txn) string {
	switch t.Role {
	case protocol.Coordinator:
		return "coordinator"
	case protocol.Subordinate:
		return "subordinate"
	default:
		return ""
	}
}

func waitingFor(t *protocol.Txn) string {
	switch t.State {
	case protocol.Active:
		return "the application"
	case protocol.Closing:
		return "running operations"
	case protocol.Forcing:
		return "the journal"
	case protocol.Stuck:
		return "a restart: the journal failed"
	case protocol.Joining, protocol.Withdrawing, protocol.Prepared, protocol.Holding:
		if t.Disowned {
			return "the coordinator, whose node now has another journal and no record of it"
		}
		return "the coordinator"
	default:
		return ""
	}
}

func stateName(t *protocol.Txn) string {
	switch t.State {
	case protocol.Joining, protocol.Active, protocol.Closing:
		return "active"
	case protocol.Preparing, protocol.Forcing:
		return "preparing"
	case protocol.Prepared, protocol.Holding, protocol.Stuck:
		return "prepared"
	case protocol.OnePhase, protocol.Committing:
		return "committing"
	case protocol.Aborting, protocol.Withdrawing:
		return "aborting"
	default:
		return stateDone
	}
}

func stepName(t *protocol.Txn, step protocol.Step) string {
	switch step {
	case protocol.Working:
		return "active"
	case protocol.Voting:
		return "preparing"
	case protocol.Ready:
		return "prepared"
	case protocol.Reading:
		return "read_only"
	case protocol.Releasing, protocol.Finishing, protocol.Retrying:
		return stateName(t)
	case protocol.Unverified:
		return "unverified"
	case protocol.Ended:
		if t.State == protocol.Prepared {
			return stateDone // a reader, released by a resolution
		}
		return string(outcomeName(t.Outcome))
	default:
		return stateHeuristic
	}
}

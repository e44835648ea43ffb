package tm

import (
	"strconv"
	"time"

	"github.com/tmd-project/tmd/internal/fifo"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
)

// maxEvents bounds a timeline, but for the transaction's own few states.
const maxEvents = 256

// history is a transaction and how it came to be so. It outlives the end, and
// does not change after that.
type history struct {
	*protocol.Txn
	timeline []observe.Event
	// The states last noted, of the transaction, its branches and its peers.
	shown                     string
	shownBranches, shownPeers []string
	// doubtful is when it came to be in doubt.
	doubtful time.Time
}

// details has the histories of the last transactions that ended.
type details struct{ commits, failures *fifo.Map[string, *history] }

func (d details) get(id string) *history {
	h, found := d.commits.Get(id)
	if !found {
		h, _ = d.failures.Get(id)
	}
	return h
}

// keep leaves an earlier history in place: a later one is only of a sweep or a refused join.
func (d details) keep(h *history) {
	switch {
	case d.get(h.ID) != nil:
	case h.Outcome == protocol.Committed:
		d.commits.Put(h.ID, h)
	default:
		d.failures.Put(h.ID, h)
	}
}

// note adds what has changed to the timeline. The caller holds the mutex.
func (h *history) note() {
	var now time.Time
	add := func(branch, state string) {
		if now.IsZero() {
			now = time.Now()
		}
		if h.timeline == nil {
			h.timeline = make([]observe.Event, 0, 16) // enough for two branches
		}
		if branch == "" || len(h.timeline) < maxEvents {
			h.timeline = append(h.timeline, observe.Event{At: now, Branch: branch, State: state})
		}
	}
	for i, b := range h.Branches {
		if state := stepName(h.Txn, b.Step); changed(&h.shownBranches, i, state) {
			add(h.branchName(i), state)
		}
	}
	for i, p := range h.Peers {
		if state := stepName(h.Txn, p.Step); changed(&h.shownPeers, i, state) {
			add(p.Name+"/*", state)
		}
	}
	state := stateName(h.Txn)
	if h.State == protocol.Forcing {
		state = "forcing"
	}
	if state != h.shown {
		h.shown = state
		add("", state)
		if h.doubtful.IsZero() && inDoubt(h.Txn) {
			h.doubtful = now
		}
	}
}

// changed sets the ith state, which may be the next new one, and reports whether it differed.
func changed(states *[]string, i int, state string) bool {
	if i == len(*states) {
		*states = append(*states, "")
	}
	was := (*states)[i]
	(*states)[i] = state
	return was != state
}

func (h *history) branchName(i int) string {
	name, nth := h.Branches[i].Resource, 1
	for _, b := range h.Branches[:i] {
		if b.Resource == name {
			nth++
		}
	}
	if nth > 1 {
		name += "#" + strconv.Itoa(nth)
	}
	return name
}

func (h *history) summary() observe.Ended {
	e := observe.Ended{
		ID: h.ID, Label: h.Terms.Label, Role: roleName(h.Txn), Outcome: string(outcomeName(h.Outcome)),
		TraceParent: h.Terms.TraceParent, Timeline: h.timeline,
	}
	if h.Outcome == protocol.Undecided {
		e.Outcome = string(Unknown) // a join that came too late
	}
	if h.Cause != nil {
		e.Code = string(h.Cause.Code)
	}
	return e
}

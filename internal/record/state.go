package record

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/txid"
)

const (
	// keptIncarnations is how many incarnations stay known with no record naming them.
	keptIncarnations = 4096
	// keptForgotten is how many forgotten reports still stand for their decision.
	keptForgotten = 10_000
)

// State is the sum of a journal's records. It is safe for concurrent use. The
// slices in the records that it returns are shared, and must not be changed.
type State struct {
	node   string
	window Window

	mu           sync.RWMutex
	origin       txid.Origin // only Incarnation changes
	incarnations []string    // oldest first
	known        map[string]bool
	unfinished   map[string]Record
	reports      map[string]Record
	forgotten    map[string]Record
	resolutions  map[string]Record
	outcomes     outcomes
}

// NewState returns the state of an empty journal.
func NewState(node, journalID string, w Window) *State {
	w = Window{cmp.Or(w.Duration, time.Hour), cmp.Or(w.Outcomes, 100_000), cmp.Or(w.Keys, 1_000_000)}
	origin := txid.Origin{Node: txid.Address(node), Journal: journalID}
	return &State{
		node:        node,
		window:      w,
		origin:      origin,
		known:       map[string]bool{},
		unfinished:  map[string]Record{},
		reports:     map[string]Record{},
		forgotten:   map[string]Record{},
		resolutions: map[string]Record{},
		outcomes:    newOutcomes(w, origin),
	}
}

// Node returns the node's name.
func (s *State) Node() string { return s.node }

// Window returns the window, with defaults filled in.
func (s *State) Window() Window { return s.window }

// Origin returns the current incarnation's origin.
func (s *State) Origin() txid.Origin {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.origin
}

// Knows says whether o is a recorded incarnation of this journal on this node.
func (s *State) Knows(o txid.Origin) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.ours(o) && s.known[o.Incarnation]
}

func (s *State) ours(o txid.Origin) bool {
	return o.Node == s.origin.Node && o.Journal == s.origin.Journal
}

// Incarnate records an incarnation and makes it the current one.
func (s *State) Incarnate(incarnation string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.addIncarnation(incarnation)
	excess := len(s.incarnations) - keptIncarnations
	if excess <= 0 {
		return
	}
	named := s.namedIncarnations()
	named[incarnation] = true
	for _, old := range s.incarnations[:excess] {
		if !named[old] {
			delete(s.known, old)
		}
	}
	s.incarnations = slices.DeleteFunc(s.incarnations, func(i string) bool { return !s.known[i] })
}

func (s *State) addIncarnation(incarnation string) {
	s.origin.Incarnation = incarnation
	if !s.known[incarnation] {
		s.known[incarnation] = true
		s.incarnations = append(s.incarnations, incarnation)
	}
}

// namedIncarnations returns those that an unfinished record or a report names.
func (s *State) namedIncarnations() map[string]bool {
	named := map[string]bool{}
	note := func(qualifier string) {
		if owner, ok := txid.Owner(qualifier); ok && s.ours(owner) {
			named[owner.Incarnation] = true
		}
	}
	for _, records := range []map[string]Record{s.unfinished, s.reports} {
		for _, r := range records {
			if id, err := txid.Parse(r.Txn); err == nil && s.ours(id.Issuer) {
				named[id.Issuer.Incarnation] = true
			}
			note(r.Enlistment)
			for _, b := range r.Branches {
				note(b.Qualifier)
			}
			for _, d := range r.Damage {
				note(d.Qualifier)
			}
		}
	}
	return named
}

// Apply adds a record.
func (s *State) Apply(r Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch r.Kind {
	case Prepare, Commit:
		s.unfinished[r.Txn] = r
	case End:
		last := s.unfinished[r.Txn]
		delete(s.unfinished, r.Txn)
		if r.Committed {
			s.outcomes.add(outcome{nameOf(r.Txn), r.Time.UnixMicro()}, last.Key, last.Request)
		}
	case Heuristic:
		s.reports[r.Txn] = merge(s.reports[r.Txn], r)
	case Forget:
		s.forget(r.Txn, r.Time)
	case Resolve:
		s.resolutions[r.Txn] = r
	case Confirm:
		delete(s.resolutions, r.Txn)
	}
	s.outcomes.evict(r.Time.UnixMicro())
}

// forget keeps the gist of a report, since a branch or a coordinator that it
// concerns may yet come back.
func (s *State) forget(txn string, now time.Time) {
	report, ok := s.reports[txn]
	if !ok {
		return
	}
	delete(s.reports, txn)
	gist := merge(s.forgotten[txn], report)
	gist.Time, gist.Label = now, ""
	for i := range gist.Damage {
		gist.Damage[i].Detail = "an operator has forgotten the report"
	}
	if s.forgotten[txn] = gist; len(s.forgotten) > keptForgotten {
		oldest := slices.MinFunc(values(s.forgotten), func(a, b Record) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Txn, b.Txn)) })
		delete(s.forgotten, oldest.Txn)
	}
}

// merge returns a report with r added. It keeps the time of the first damage,
// a decision to commit, and the latest word on each branch, though no word undoes "mixed".
func merge(report, r Record) Record {
	if report.Kind == Heuristic {
		r.Time, r.Label, r.Committed = report.Time, cmp.Or(r.Label, report.Label), r.Committed || report.Committed
	}
	damage := slices.Clone(report.Damage)
	for _, d := range r.Damage {
		if i := slices.IndexFunc(damage, func(old Damage) bool { return old.Qualifier == d.Qualifier }); i < 0 {
			damage = append(damage, d)
		} else if damage[i].Ended != "mixed" || d.Ended == "mixed" {
			damage[i] = d
		}
	}
	r.Damage = damage
	return r
}

// Unfinished returns the latest Prepare or Commit record of each transaction
// that has not ended, sorted by Txn.
func (s *State) Unfinished() []Record { return s.list(s.unfinished) }

// Reports returns the heuristic reports, sorted by Txn.
func (s *State) Reports() []Record { return s.list(s.reports) }

// Resolutions returns the operators' decisions that are not confirmed, sorted by Txn.
func (s *State) Resolutions() []Record { return s.list(s.resolutions) }

// Idle reports whether nothing is unfinished, reported or resolved.
func (s *State) Idle() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.unfinished)+len(s.reports)+len(s.resolutions) == 0
}

func (s *State) list(m map[string]Record) []Record {
	s.mu.RLock()
	records := values(m)
	s.mu.RUnlock()
	return sorted(records)
}

func values(m map[string]Record) []Record {
	return slices.AppendSeq(slices.Grow([]Record(nil), len(m)), maps.Values(m))
}

func sorted(records []Record) []Record {
	slices.SortFunc(records, func(a, b Record) int { return cmp.Compare(a.Txn, b.Txn) })
	return records
}

// Report returns the heuristic report on a transaction.
func (s *State) Report(txn string) (Record, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	r, ok := s.reports[txn]
	return r, ok
}

// EverReported is Report, with what has been forgotten too.
func (s *State) EverReported(txn string) Record {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if report, ok := s.reports[txn]; ok {
		return merge(s.forgotten[txn], report)
	}
	return s.forgotten[txn]
}

// ReportCount returns the number of heuristic reports.
func (s *State) ReportCount() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.reports)
}

// Committed says whether txn has ended, committed, and is still in the window.
func (s *State) Committed(txn string) bool {
	n := nameOf(txn)
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.outcomes.committed[n] > 0
}

// Covers says whether this journal issued id and would still remember its
// commit. If so, and id is neither Committed nor unfinished, no commit of it
// was ever recorded.
func (s *State) Covers(id txid.ID) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.ours(id.Issuer) && id.Stamp > s.outcomes.horizon
}

// Key returns the ended transaction that committed with this idempotency key
// within the window, and the digest of its request.
func (s *State) Key(key Digest, now time.Time) (txn string, request Digest, ok bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	o := &s.outcomes
	if position, ok := o.keys[key]; ok {
		if e := o.keyed.at(position); !o.expired(e.outcome, now.UnixMicro()) {
			return e.name.String(), e.request, true
		}
	}
	return "", Digest{}, false
}

// KeysFull says whether the window holds as many keys as it may. Keys are never
// dropped early, so new keyed transactions must be refused until it has room.
func (s *State) KeysFull(now time.Time) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	o := &s.outcomes
	return o.keyed.len() >= s.window.Keys &&
		!o.expired(o.keyed.at(o.keyed.tail-uint64(s.window.Keys)).outcome, now.UnixMicro())
}

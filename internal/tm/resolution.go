package tm

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

// resolutionRetry spaces the attempts to finish resolved branches, and to hear their coordinator.
const resolutionRetry = 2 * time.Second

var errResolving = errors.New("an operator's decision is being carried out")

// resolution is an operator's decision, from its record until the coordinator
// has been heard. The protocol goes on asking for the outcome; phase two then
// finds the branches overruled. The Manager's mutex guards its fields, but for
// the record.
type resolution struct {
	record.Record
	// progress has for each branch why it is not finished, or nil.
	progress []error
	// tried gets a value after the first attempt: nil, or the journal's failure.
	tried chan error
}

func (r *resolution) outcome() Outcome {
	if r.Committed {
		return Committed
	}
	return Aborted
}

func (r *resolution) xid(b record.Branch) xa.XID {
	return xa.XID{Transaction: r.Txn, Branch: b.Qualifier}
}

func (r *resolution) covers(xid string) bool {
	return slices.ContainsFunc(r.Branches, func(b record.Branch) bool { return r.xid(b).String() == xid })
}

func (r *resolution) finished() bool { return errors.Join(r.progress...) == nil }

// overruling is how its branches ended, to one who decided otherwise.
func (r *resolution) overruling() error {
	how := xa.ErrHeuristicRollback
	if r.Committed {
		how = xa.ErrHeuristicCommit
	}
	return fated{how, "an operator resolved it as " + string(r.outcome()) + ": " + r.Label}
}

// damage is the report that is due if the coordinator decided otherwise.
func (r *resolution) damage(committed bool) record.Record {
	report := record.Record{Kind: record.Heuristic, Txn: r.Txn, Committed: committed}
	for _, b := range r.Branches {
		report.Damage = append(report.Damage, record.Damage{
			Resource: b.Resource, Qualifier: b.Qualifier, Ended: protocol.HeuristicEnd(r.overruling()), Detail: r.overruling().Error(),
		})
	}
	return report
}

// fated is one of package xa's fates of a branch, in other words.
type fated struct {
	fate    error
	message string
}

func (f fated) Error() string { return f.message }
func (f fated) Unwrap() error { return f.fate }

// await waits a while for the first attempt. The status tells what is left.
func (r *resolution) await(ctx context.Context) *protocol.Cause {
	select {
	case err := <-r.tried:
		if err != nil {
			return causef(OutcomeUnknown, "the resolution may or may not be carried out at the next start: %v", err)
		}
	case <-time.After(endWait):
	case <-ctx.Done():
	}
	return nil
}

// record forces a new resolution, and then carries it out. The caller holds the mutex.
func (m *Manager) record(rec record.Record) *resolution {
	rec.Time = time.Now()
	r := m.track(rec)
	m.log.Warn("an operator resolved a transaction", "id", rec.Txn, "outcome", r.outcome(), "reason", rec.Label)
	durable := m.forceRecord(rec)
	m.spawn(func() {
		if err := wait(m.ctx, durable); err != nil {
			r.tried <- err
			return
		}
		m.carryOut(r)
	})
	return r
}

// track starts to keep a resolution, in place of any earlier. The caller holds the mutex.
func (m *Manager) track(rec record.Record) *resolution {
	r := &resolution{Record: rec, progress: slices.Repeat([]error{errResolving}, len(rec.Branches)), tried: make(chan error, 1)}
	m.resolutions[rec.Txn] = r
	if t := m.node.Txn(rec.Txn); t != nil {
		t.Undone = !rec.Committed
	}
	return r
}

// carryOut finishes the branches of a durable resolution, and then compares it
// with the coordinator's decision, however long either takes.
func (m *Manager) carryOut(r *resolution) {
	m.step(func() {
		if t := m.live(r.Txn); t != nil {
			m.node.ReleaseReaders(t.Txn)
		}
	})
	finished := m.finishResolved(r)
	close(r.tried)
	for {
		current := false
		m.step(func() { current = m.resolutions[r.Txn] == r })
		if !current || (finished && m.reconcile(r)) || !m.pause(resolutionRetry, nil) {
			return
		}
		finished = finished || m.finishResolved(r)
	}
}

func (m *Manager) finishResolved(r *resolution) (finished bool) {
	for i, b := range r.Branches {
		if r.progress[i] == nil { // only this goroutine writes it
			continue
		}
		e := ending{verbRollback, b.Resource, r.Txn, b.Qualifier, b.Server, b.Evidence}
		if r.Committed {
			e.Verb = verbCommit
		}
		err := m.endInTurn(e)
		if ended := protocol.HeuristicEnd(err); ended != "" {
			// A report that says "committed" would stand for the coordinator's decision.
			err = m.report(record.Record{Kind: record.Heuristic, Txn: r.Txn, Damage: []record.Damage{{
				Resource: b.Resource, Qualifier: b.Qualifier, Ended: ended, Detail: "before it was resolved, " + err.Error(),
			}}})
			if e.Verb = verbForget; err == nil {
				err = m.endInTurn(e)
			}
		} else if errors.Is(err, xa.ErrNotFound) {
			err = nil
		}
		m.step(func() {
			r.progress[i] = err
			if held := m.resources[b.Resource]; held != nil && err == nil {
				held.strangers = slices.DeleteFunc(slices.Clone(held.strangers), func(h xa.Held) bool { return h.XID == r.xid(b) })
			}
		})
	}
	return r.finished()
}

// reconcile clears a resolution once the coordinator's decision is known. If
// they differ, both nodes first have a heuristic report.
func (m *Manager) reconcile(r *resolution) (done bool) {
	m.mu.Lock()
	v, live := m.recall(r.Txn), m.live(r.Txn) != nil
	m.mu.Unlock()
	if live {
		return false // the protocol asks, and needs the resolution until it has ended
	}
	if !v.final() {
		v.Outcome, _ = m.verdictOn(m.ctx, r.Txn, nil)
	}
	if !v.final() {
		return false
	}
	if outcomeName(v.Outcome) != r.outcome() {
		report := r.damage(v.Outcome == protocol.Committed)
		if have, _ := m.state.Report(r.Txn); !slices.Equal(have.Damage, report.Damage) && m.report(report) != nil {
			return false
		}
		if heard, _ := m.verdictOn(m.ctx, r.Txn, report.Damage); heard != v.Outcome {
			return false
		}
	}
	m.step(func() { m.confirm(r) })
	return true
}

// confirm clears a resolution. The caller holds the mutex.
func (m *Manager) confirm(r *resolution) {
	if m.resolutions[r.Txn] == r {
		delete(m.resolutions, r.Txn)
		m.journal.Append(record.Record{Kind: record.Confirm, Txn: r.Txn})
	}
}

// overruled answers a phase-two call in place of the resource, if an operator
// has resolved the branch.
func (m *Manager) overruled(e ending) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := m.resolutions[e.Txn]
	if r == nil {
		return false, nil
	}
	switch i := slices.IndexFunc(r.Branches, func(b record.Branch) bool { return b.Qualifier == e.Qualifier }); {
	case i < 0:
		return false, nil
	case r.progress[i] != nil:
		return true, fmt.Errorf("resolved as %s, and not yet finished: %s", r.outcome(), r.progress[i].Error())
	case r.Committed != (e.Verb == verbCommit):
		return true, r.overruling()
	}
	return true, nil
}

// report forces a heuristic report, and waits for it.
func (m *Manager) report(r record.Record) error {
	m.mu.Lock()
	m.logDamage(&r)
	durable := m.forceRecord(r)
	m.mu.Unlock()
	return wait(m.ctx, durable)
}

// forceRecord forces a record that is not the protocol's. The caller holds the mutex.
func (m *Manager) forceRecord(r record.Record) <-chan error {
	durable := make(chan error, 1)
	m.journal.Force(r, func(err error) { durable <- err })
	return durable
}

func wait(ctx context.Context, result <-chan error) error {
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Package jetstream keeps a transaction manager's records in a replicated
// JetStream stream, where another process can take them over.
//
// Each node has a stream, and the stream one holder: the node itself, its owner,
// or a survivor that stands in for it. Every append names the position that it
// must get, and a holder offers one message for a position and then waits to
// learn its fate. So whoever appends a fence ends the last holder's time for
// good, and finds before that fence all that was ever acknowledged. Clocks only
// decide when to try. docs/formats.md has the layouts.
//
// The first failure is final. Whether the records in flight are durable is then
// unknown until the journal is opened again.
//
// One lock makes the order of records in the stream and in the state the same.
// It is never held during I/O or a callback. One goroutine appends.
package jetstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/codec"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
)

// errFenced is the failure of a journal that another process has taken over.
var errFenced = errors.New("another process has taken it over")

var (
	errClosed    = errors.New("it is closed")
	errImpatient = errors.New("it was closed with records unwritten")
)

// Journal is an open journal, for a tm.Manager. It is safe for concurrent use.
type Journal struct {
	opts   Options
	limits limits
	stream *stream
	lock   io.Closer // nil for a stand-in
	watch  *watch    // nil for a stand-in
	close  func() error

	// ctx ends when the journal fails or has closed.
	ctx    context.Context
	stop   context.CancelCauseFunc
	failed chan struct{}
	// urgent and lazy wake the writer, for a force and for other records.
	urgent, lazy chan struct{}
	// warned wakes it for a heartbeat, which finds out whether it was fenced.
	warned chan struct{}
	// obsolete passes the position of a new snapshot to the purger.
	obsolete chan uint64
	writer   sync.WaitGroup
	purger   sync.WaitGroup

	// These are the writer's.
	header header
	seq    uint64 // the last message stored
	grown  int    // the cost of the messages since the snapshot

	mu        sync.Mutex
	state     *record.State // set once, before the journal is handed out
	compactAt int           // the growth that starts a snapshot
	entry     []byte        // scratch space
	pending   []byte        // entries that the writer has not taken
	waiters   []waiter      // oldest first
	told      chan struct{} // closed once all earlier callbacks have returned
	stats     observe.JournalStats
	stored    uint64 // how many of stats.Records are durable
	closing   bool
	failure   error
}

// waiter is a force that has no answer yet.
type waiter struct {
	record uint64
	since  time.Time
	done   func(error)
}

// State returns the sum of all records appended so far, durable or not.
func (j *Journal) State() *record.State { return j.state }

// Append adds a record that a crash may lose. It never waits for the network.
func (j *Journal) Append(r record.Record) { j.add(r, nil) }

// Force adds a record without waiting. Later, on another goroutine, it calls
// done: with nil once this record and all before it are durable, or with an
// error if they may or may not be. If that takes 30 seconds, the journal fails.
func (j *Journal) Force(r record.Record, done func(error)) { j.add(r, done) }

func (j *Journal) add(r record.Record, done func(error)) {
	r.Stamp(time.Now())
	j.mu.Lock()
	defer j.mu.Unlock()
	// Even a failed journal keeps count: a commit that ends now must still be
	// remembered as one for as long as this process answers.
	j.state.Apply(r)
	if !r.Kind.Valid() {
		j.failLocked(fmt.Errorf("bug: a record of kind %d could not be read back", r.Kind))
	} else if len(j.pending) > j.limits.backlog {
		j.failLocked(fmt.Errorf("JetStream has stalled with over %d bytes waiting to be written", j.limits.backlog))
	}
	j.entry = record.Encode(j.entry[:0], r)
	j.enqueue(j.entry, done)
}

// enqueue is called with j.mu held.
func (j *Journal) enqueue(entry []byte, done func(error)) {
	if err := j.errLocked(); err != nil {
		if done != nil {
			go done(err)
		}
		return
	}
	first := len(j.pending) == 0
	j.pending = codec.AppendStrings(j.pending, entry)
	j.stats.Records++
	if done != nil {
		j.waiters = append(j.waiters, waiter{j.stats.Records, time.Now(), done})
		signal(j.urgent)
	} else if first {
		signal(j.lazy)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// answer calls back the n oldest waiters, in order. The caller holds j.mu.
func (j *Journal) answer(n int, err error) {
	if n == 0 {
		return
	}
	waiters, earlier, told := j.waiters[:n], j.told, make(chan struct{})
	j.waiters, j.told = j.waiters[n:], told
	go func() {
		defer close(told)
		if earlier != nil {
			<-earlier
		}
		for _, w := range waiters {
			w.done(err)
		}
	}()
}

func (j *Journal) fail(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.failLocked(err)
}

func (j *Journal) failLocked(err error) {
	if j.failure != nil {
		return
	}
	j.failure, j.pending = describe(j.stream.address, err), nil
	j.stop(refusal{err})
	close(j.failed)
	j.answer(len(j.waiters), j.failure)
}

// Err returns the reason why the journal takes no more records: a failure, or
// that it is closed.
func (j *Journal) Err() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.errLocked()
}

func (j *Journal) errLocked() error {
	if j.failure == nil && j.closing {
		return describe(j.stream.address, errClosed)
	}
	return j.failure
}

// Failed is closed at the first failure, which includes being fenced.
func (j *Journal) Failed() <-chan struct{} { return j.failed }

// Stats returns the totals since the journal was opened. Heartbeats do not count.
func (j *Journal) Stats() observe.JournalStats {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.stats
}

// Close makes all records durable and lets go of the journal. If nothing is
// unfinished, and for a stand-in nothing reported or resolved either, survivors
// leave it alone from then on; otherwise one takes it over after the lease. Close
// returns the journal's failure, if it had one. It does not wait for the
// callbacks of Force, and does not close the journals that were adopted.
func (j *Journal) Close() error { return j.close() }

func (j *Journal) shutDown() error {
	limit := time.AfterFunc(j.limits.closing, func() { j.stop(errImpatient) })
	defer limit.Stop()
	if idle := j.drain(); idle && j.ctx.Err() == nil {
		if err := j.append(kindRest, nil); err != nil {
			j.opts.Logger.Warn("cannot record a clean stop, so another node may stand in for this one", "error", err)
		}
	}
	j.release()
	var err error
	if j.lock != nil {
		err = j.lock.Close()
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.opts.Logger.Debug("journal closed", "records", j.stats.Records, "syncs", j.stats.Syncs)
	return errors.Join(j.failure, err)
}

// drain has the writer store what is pending and end. It says whether that
// leaves nothing for a survivor to do.
func (j *Journal) drain() (idle bool) {
	j.mu.Lock()
	j.closing = true
	// Records that come later change the state, but not the stream.
	idle = j.state.Idle() || (j.lock != nil && len(j.state.Unfinished()) == 0)
	j.mu.Unlock()
	signal(j.urgent)
	j.writer.Wait()
	return idle
}

// release ends the journal's goroutines and its connection.
func (j *Journal) release() {
	j.stop(errImpatient)
	j.writer.Wait()
	j.purger.Wait()
	j.stream.Conn().Close()
}

func describe(address string, err error) error {
	return fmt.Errorf("journal in stream %s%s: %w", streamPrefix, address, err)
}

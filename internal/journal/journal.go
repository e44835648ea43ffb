// Package journal keeps a transaction manager's records on a local disk.
//
// A journal is a directory with a snapshot of its state and a write-ahead log of
// the records since. Concurrent forces share one sync. As the log grows, a new
// snapshot replaces the old and the log before it is removed, so the size follows
// what is unfinished or remembered, however old that is. docs/formats.md has the
// layouts.
//
// The first failure to write or sync is final. Whether the records in flight are
// durable is then unknown until the journal is opened again.
//
// One lock makes the order of records in the log and in the state the same. It
// is never held during I/O or a callback.
package journal

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

// Options are the terms on which a journal is opened.
type Options struct {
	// Node is the node's name. A journal keeps the name that it was made with,
	// and refuses another. If Node is empty, any journal is accepted.
	Node string
	// DefaultNode names the node of a new journal if Node is empty.
	DefaultNode string
	// Window is how long committed outcomes and idempotency keys are
	// remembered. The default is an hour.
	Window time.Duration
	// MaxOutcomes bounds the remembered outcomes that have no idempotency key;
	// the oldest make room. The default is 100,000.
	MaxOutcomes int
	// MaxKeys bounds the remembered idempotency keys; at the limit, new ones are
	// refused. The default is 1,000,000.
	MaxKeys int
	// Logger may be nil.
	Logger hclog.Logger
}

// Journal is an open journal, for a tm.Manager. It is safe for concurrent use.
type Journal struct {
	fs     vfs.FS
	dir    string
	limits limits
	logger hclog.Logger
	lock   io.Closer
	log    *wal.Log
	state  *record.State
	close  func() error

	compactor sync.WaitGroup

	mu        sync.Mutex
	entry     []byte  // scratch space
	compactAt wal.LSN // the position that starts a compaction, or never
	closing   bool
}

// Open opens the journal in dir, or makes one, and starts a new incarnation of
// it. It fails if another process has it open, or if anything in it that had
// been synced is damaged or missing.
func Open(dir string, opts Options) (*Journal, error) {
	return open(vfs.OS{}, dir, opts, defaultLimits)
}

// State returns the sum of all records appended so far, durable or not.
func (j *Journal) State() *record.State { return j.state }

// Append adds a record that a crash may lose. It never waits for the disk.
func (j *Journal) Append(r record.Record) {
	_, _ = j.append(r) // Err reports the failure
}

// Force adds a record without waiting. Later, on another goroutine, it calls
// done: with nil once this record and all before it are durable, or with an
// error if they may or may not be.
func (j *Journal) Force(r record.Record, done func(error)) {
	lsn, err := j.append(r)
	if err != nil {
		go done(j.describe(err))
		return
	}
	j.log.Notify(lsn, func(err error) { done(j.describe(err)) })
}

func (j *Journal) append(r record.Record) (wal.LSN, error) {
	r.Stamp(time.Now())
	j.mu.Lock()
	defer j.mu.Unlock()
	// Even a failed journal keeps count: a commit that ends now must still be
	// remembered as one for as long as this process answers.
	j.state.Apply(r)
	if !r.Kind.Valid() {
		return 0, j.log.Fail(fmt.Errorf("bug: a record of kind %d could not be read back", r.Kind))
	}
	if j.log.Buffered() > j.limits.backlog {
		return 0, j.log.Fail(fmt.Errorf("the disk has stalled with over %d bytes waiting to be written", j.limits.backlog))
	}
	j.entry = record.Encode(j.entry[:0], r)
	lsn, err := j.log.Append(j.entry)
	switch {
	case errors.Is(err, wal.ErrClosed):
	case err != nil:
		err = j.log.Fail(err)
	default:
		j.compactIfDue(lsn)
	}
	return lsn, err
}

// Err returns the reason why the journal takes no more records: a failure, or
// that it is closed.
func (j *Journal) Err() error { return j.describe(j.log.Err()) }

// Failed is closed at the first failure to write or sync.
func (j *Journal) Failed() <-chan struct{} { return j.log.Failed() }

// Stats returns the totals since the journal was opened.
func (j *Journal) Stats() observe.JournalStats {
	stats := j.log.Stats()
	return observe.JournalStats{Records: stats.Records, Syncs: stats.Syncs}
}

// Close makes all records durable and releases the directory. It returns the
// journal's failure, if it had one. It does not wait for the callbacks of Force.
func (j *Journal) Close() error { return j.close() }

func (j *Journal) shutDown() error {
	j.mu.Lock()
	j.closing = true
	j.mu.Unlock()
	j.compactor.Wait()
	err := errors.Join(j.log.Close(), j.lock.Close())
	stats := j.log.Stats()
	j.logger.Debug("journal closed", "records", stats.Records, "syncs", stats.Syncs)
	return j.describe(err)
}

func (j *Journal) describe(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("journal %s: %w", j.dir, err)
}

// Package wal is a write-ahead log: a sequence of checksummed records in
// segment files, with group commit. docs/formats.md has the byte layouts.
//
// # Invariants
//
//   - An LSN is a position in the stream of frames, so LSNs grow. Only the LSNs
//     of records that a crash lost are given out again.
//   - One goroutine, the flusher, writes and syncs. Its first error sticks, and
//     nothing is tried again: after a failed sync, a second one proves nothing.
//   - A segment is wholly synced before the next is made, and the control file
//     names a segment before any record goes into it. So only the last segment
//     can have a torn tail, and a missing one is noticed.
//   - After each sync, an unforced marker says how far it reached. A bad frame
//     below a marker's or the control file's position is damage. Any other is a
//     torn tail, and is dropped with all that follows.
//   - Open makes what it read durable, and the rest gone, before it returns.
//
// # Locking
//
// Log.mu guards the buffers and positions, and is never held during I/O or a
// callback. Log.controlMu orders changes to the set of files, and comes first.
// The owner of the directory keeps other processes out, with vfs.FS.Lock.
package wal

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tmd-project/tmd/internal/vfs"
)

// LSN is a position in a log. A record's LSN is where it starts, and is never 0.
type LSN uint64

// Start is the position at which a new log begins.
const Start LSN = 1

var (
	// ErrClosed is the error of a log that is closed or read-only.
	ErrClosed = errors.New("the log is closed")
	// ErrRange says that an LSN was truncated away, or has not been given out.
	ErrRange = errors.New("the LSN is outside the log")
)

// Options are the terms on which a log is opened.
type Options struct {
	// Kind is 8 bytes that begin each file, and tell one store's log from another's.
	Kind string
	// Create allows a new log to be made, in a directory that exists.
	Create bool
	// ReadOnly opens the log for Read and Scan, and changes no file.
	ReadOnly bool
	// SegmentSize is the size past which the next write starts a new segment.
	// The default is 16 MiB.
	SegmentSize int64
	// BufferSize is how many unwritten bytes make Throttle wait. The default is 4 MiB.
	BufferSize int
	// Gather trades some latency under load for fewer syncs.
	Gather bool
}

// Stats counts what a log has done since it was opened.
type Stats struct {
	Records uint64
	// Writes and Syncs count batches of records, not the upkeep of files.
	Writes, Syncs uint64
	// Dropped is the length of the torn tail that Open found, without trailing zeros.
	Dropped int64
}

// waiter is a callback that is due once the log is durable up to a position.
type waiter struct {
	upTo LSN
	done func(error)
	err  error
}

// Log is an open log. It is safe for concurrent use.
type Log struct {
	fs   vfs.FS
	dir  string
	opts Options
	id   uint64

	wake    chan struct{}
	timer   *time.Timer // wakes the flusher for unforced records
	failed  chan struct{}
	stopped chan struct{} // closed when the flusher has returned
	close   func() error
	forces  atomic.Uint64 // counts the calls that need the next sync

	controlMu sync.Mutex
	filled    int64   // the size of the last segment; the flusher's own
	crowding  float64 // a moving average of the forces that a sync serves; also the flusher's

	mu       sync.Mutex
	progress sync.Cond  // written, durable or err has changed
	segments []*segment // changed under controlMu as well, and never in place
	// durable <= written <= next. The bytes from written to next are in writing,
	// and then in buffer.
	durable, written, next LSN
	end                    LSN // just past the last record; only markers follow
	wanted                 LSN // how far someone needs the log to be durable
	writing, buffer        []byte
	timing                 bool // the timer is set
	overdue                bool // the buffer is to be written, even with no sync wanted
	waiting, due           []waiter
	notifying              bool
	closing                bool
	err                    error // the first failure
	stats                  Stats
}

// Open recovers the log in dir. If there is none, and opts.Create is not set,
// the error matches fs.ErrNotExist. Damage is a *CorruptError.
func Open(fsys vfs.FS, dir string, opts Options) (*Log, error) {
	if len(opts.Kind) != kindSize {
		return nil, errors.New("a log's kind must be 8 bytes")
	}
	opts.SegmentSize = cmp.Or(opts.SegmentSize, 16<<20)
	opts.BufferSize = cmp.Or(opts.BufferSize, 4<<20)
	l := &Log{
		fs: fsys, dir: dir, opts: opts, closing: opts.ReadOnly,
		wake: make(chan struct{}, 1), failed: make(chan struct{}), stopped: make(chan struct{}),
	}
	l.progress.L = &l.mu
	if err := l.recover(); err != nil {
		return nil, errors.Join(err, l.closeFiles())
	}
	if opts.ReadOnly {
		l.close = sync.OnceValue(l.closeFiles)
		return l, nil
	}
	l.close = sync.OnceValue(l.shutDown)
	l.timer = time.NewTimer(time.Hour)
	l.timer.Stop()
	go l.flusher()
	return l, nil
}

// Append copies a record to the log's buffer and returns its LSN. It never
// waits. The record is written within writeDelay, or after the sync in progress,
// but is not durable until someone asks for that.
func (l *Log) Append(record []byte) (LSN, error) {
	if err := checkSize(record); err != nil {
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.refusal(); err != nil {
		return 0, err
	}
	lsn := l.next
	l.buffer = appendFrame(l.buffer, l.id, lsn, typeRecord, record)
	l.next += frameSize + LSN(len(record))
	l.end = l.next
	l.stats.Records++
	l.schedule()
	return lsn, nil
}

func (l *Log) refusal() error {
	if l.err == nil && l.closing {
		return ErrClosed
	}
	return l.err
}

// want asks for the record at lsn to be durable, and returns the position that
// durable must reach. An LSN past the last record stands for all records.
func (l *Log) want(lsn LSN) LSN {
	upTo := min(lsn, l.end-1) + 1
	if upTo > max(l.wanted, l.durable) {
		l.wanted = upTo
		l.forces.Add(1)
		l.signal()
	}
	return upTo
}

// Sync waits until the record at lsn and all before it are durable. After an
// error they may or may not be. Concurrent calls share one sync.
func (l *Log) Sync(lsn LSN) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.opts.ReadOnly {
		return ErrClosed
	}
	for upTo := l.want(lsn); l.durable < upTo; l.progress.Wait() {
		if l.err != nil {
			return l.err
		}
	}
	return nil
}

// Notify is Sync without waiting: done gets the result. Callbacks run one at a
// time on a goroutine of their own, so they may call the log, and a slow one
// delays only other callbacks.
func (l *Log) Notify(lsn LSN, done func(error)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch w := (waiter{upTo: l.want(lsn), done: done}); {
	case l.opts.ReadOnly:
		l.deliver(w, ErrClosed)
	case w.upTo <= l.durable:
		l.deliver(w, nil)
	case l.err != nil:
		l.deliver(w, l.err)
	default:
		l.waiting = append(l.waiting, w)
	}
}

// settle wakes those who wait for what has now happened, or never will.
func (l *Log) settle() {
	l.waiting = slices.DeleteFunc(l.waiting, func(w waiter) bool {
		switch {
		case w.upTo <= l.durable:
			l.deliver(w, nil)
		case l.err != nil:
			l.deliver(w, l.err)
		default:
			return false
		}
		return true
	})
	l.progress.Broadcast()
}

func (l *Log) deliver(w waiter, err error) {
	w.err = err
	l.due = append(l.due, w)
	if !l.notifying {
		l.notifying = true
		go l.notifier()
	}
}

func (l *Log) notifier() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.due) > 0 {
		due := l.due
		l.due = nil
		l.mu.Unlock()
		for _, w := range due {
			w.done(w.err)
		}
		l.mu.Lock()
	}
	l.notifying = false
}

// Throttle waits until less than Options.BufferSize is unwritten. A writer that
// may block calls it between appends, with none of its own locks held.
func (l *Log) Throttle() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.err == nil && l.next-l.written >= LSN(l.opts.BufferSize) {
		l.overdue = true
		l.signal()
		l.progress.Wait()
	}
	return l.refusal()
}

// Buffered returns the number of bytes that have yet to be written.
func (l *Log) Buffered() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int(l.next - l.written)
}

// ID returns the log's random identity.
func (l *Log) ID() uint64 { return l.id }

// First returns the lowest position from which Scan can start.
func (l *Log) First() LSN {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.segments[0].base
}

// End returns a position above every record so far, and at or below every later
// one. Once Sync(End()) has succeeded, Scan can start there, even after a crash.
func (l *Log) End() LSN {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.end
}

// Durable returns a position: every record with a lower LSN is durable.
func (l *Log) Durable() LSN {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.durable
}

// Stats returns the counts so far.
func (l *Log) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stats
}

// Err returns the reason why the log takes no more records, or nil.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.refusal()
}

// Failed is closed at the first failure.
func (l *Log) Failed() <-chan struct{} { return l.failed }

// Fail stops the log as a failed write would, for an owner whose other files
// have failed. It returns the first failure.
func (l *Log) Fail(err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil {
		l.err = err
		close(l.failed)
		l.signal()
		l.settle()
	}
	return l.err
}

// Close makes all records durable and closes the files. It returns the log's
// failure, if it had one. It does not wait for callbacks.
func (l *Log) Close() error { return l.close() }

func (l *Log) shutDown() error {
	l.mu.Lock()
	l.closing = true
	l.wanted = l.next
	l.signal()
	l.mu.Unlock()
	<-l.stopped

	l.controlMu.Lock()
	defer l.controlMu.Unlock()
	err := l.Err()
	if errors.Is(err, ErrClosed) {
		err = l.writeControl(l.segments)
	}
	return errors.Join(err, l.closeFiles())
}

package jetstream

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/tmd-project/tmd/internal/codec"
)

// linger is how long a record that is not forced waits for one that is.
const linger = 20 * time.Millisecond

// append stores one message, whatever replies are lost. Trying again is safe,
// since every copy asks for the same position.
func (j *Journal) append(k kind, body []byte) error {
	m := message{header: j.header, kind: k, body: body, seq: j.seq + 1}
	var bad doubt
	err := retry(j.ctx, j.opts.Logger, func() error {
		err := j.stream.put(j.ctx, m)
		if err == nil || refused(err) {
			return err
		}
		switch last, lastErr := j.stream.last(j.ctx); {
		case refused(lastErr):
			return lastErr
		case errors.Is(lastErr, errNoStream):
			err = bad.raise(errors.New("the stream was deleted"), j.limits.doubt)
		case lastErr != nil:
			bad = doubt{}
		case last.seq == m.seq && last.holder == m.holder:
			return nil
		case last.seq >= m.seq, last.seq == j.seq && k != kindFence && last.holder != m.holder:
			return refusal{errFenced}
		case last.seq < j.seq:
			err = bad.raise(fmt.Errorf("the stream has lost messages: it had %d, and now ends at %d; "+
				"NATS must run with sync_interval: always", j.seq, last.seq), j.limits.doubt)
		default:
			bad = doubt{}
		}
		if j.overdue() {
			return refuse("JetStream has not stored a record in %s: %w", j.limits.stall, err)
		}
		return err
	})
	if err == nil {
		j.seq, j.grown = m.seq, j.grown+cost(body)
	}
	return err
}

// overdue says whether a force has waited too long.
func (j *Journal) overdue() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.waiters) > 0 && time.Since(j.waiters[0].since) > j.limits.stall
}

// write is the goroutine that appends, until the journal fails or is closing.
func (j *Journal) write() {
	beat := time.NewTimer(j.header.lease / 4)
	defer beat.Stop()
	for closing := false; !closing; {
		var err error
		before := j.seq
		select {
		case <-j.urgent:
		case <-j.lazy:
			select {
			case <-j.urgent:
			case <-time.After(linger):
			}
		case <-beat.C:
			err = j.append(kindEntries, nil)
		case <-j.warned:
			err = j.append(kindEntries, nil)
		case <-j.ctx.Done():
			err = context.Cause(j.ctx)
		}
		if err == nil {
			closing, err = j.step()
		}
		if err != nil {
			j.mu.Lock()
			// A close that gives up on a heartbeat or a snapshot loses nothing.
			if !errors.Is(err, errImpatient) || j.stored < j.stats.Records {
				j.failLocked(err)
			}
			j.mu.Unlock()
			return
		}
		if j.seq != before {
			beat.Reset(j.header.lease / 4)
		}
	}
}

// batch is entries on their way to the stream.
type batch struct {
	entries []byte
	last    uint64 // the number of the last record
}

// takeBatch is called with j.mu held.
func (j *Journal) takeBatch() (batch, error) {
	b := batch{j.pending, j.stats.Records}
	j.pending = nil
	return b, j.failure
}

// step stores what is pending, and then a snapshot if one is due.
func (j *Journal) step() (closing bool, err error) {
	var snapshot iter.Seq[[]byte]
	j.mu.Lock()
	b, err := j.takeBatch()
	if closing = j.closing; !closing && j.state != nil && j.grown >= j.compactAt {
		snapshot = j.state.Snapshot() // of exactly the records up to the end of b
	}
	j.mu.Unlock()
	if err == nil {
		err = j.store(b)
	}
	if err == nil && snapshot != nil {
		err = j.compact(snapshot)
	}
	return closing, err
}

func (j *Journal) store(b batch) error {
	if len(b.entries) == 0 {
		return nil
	}
	for body := range slices.Chunk(b.entries, j.stream.room()) {
		if err := j.append(kindEntries, body); err != nil {
			return err
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.stored = b.last
	j.stats.Syncs++
	n := 0
	for n < len(j.waiters) && j.waiters[n].record <= b.last {
		n++
	}
	j.answer(n, nil)
	return nil
}

// compact stores a snapshot, and has all before it purged. Until its end is
// stored, recovery starts from the snapshot before and passes over this one.
func (j *Journal) compact(snapshot iter.Seq[[]byte]) error {
	if err := j.append(kindBegin, nil); err != nil {
		return err
	}
	begin, size := j.seq, 0
	j.grown = 0
	var b []byte
	for entry := range snapshot {
		b = codec.AppendStrings(b, entry)
		for room := j.stream.room(); len(b) > room; b = b[room:] {
			if err := j.storePart(b[:room]); err != nil {
				return err
			}
			size += room
		}
	}
	if err := j.storePart(b); err != nil {
		return err
	}
	j.header.base = begin // if the end is not stored, neither is anything after it
	if err := j.append(kindEnd, nil); err != nil {
		return err
	}
	j.planCompaction(begin, size+len(b))
	j.opts.Logger.Debug("journal compacted", "snapshot_bytes", size+len(b))
	return nil
}

// storePart lets waiting records follow the part, so that no force waits for a
// whole snapshot.
func (j *Journal) storePart(body []byte) error {
	if err := j.append(kindPart, body); err != nil {
		return err
	}
	j.grown -= cost(body)
	j.mu.Lock()
	b, err := j.takeBatch()
	j.mu.Unlock()
	if err != nil {
		return err
	}
	return j.store(b)
}

// planCompaction lets the stream grow by at least the size of the snapshot at
// base, so that snapshots cost a bounded share of what is written.
func (j *Journal) planCompaction(base uint64, size int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.compactAt = max(j.limits.compact, size)
	select {
	case <-j.obsolete:
	default:
	}
	j.obsolete <- base
}

// purge is the goroutine that removes what snapshots have replaced. However
// late a purge lands, no holder needs what it takes.
func (j *Journal) purge() {
	for {
		select {
		case <-j.ctx.Done():
			return
		case base := <-j.obsolete:
			_ = retry(j.ctx, j.opts.Logger, func() error { return j.stream.purge(j.ctx, base) }) // it fails only as ctx ends
		}
	}
}

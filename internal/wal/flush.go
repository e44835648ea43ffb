package wal

import "time"

const (
	// writeDelay is how long unforced records wait for others to share a write.
	writeDelay = 2 * time.Millisecond
	maxGather  = 5 * time.Millisecond
	// keptBuffer is the largest buffer that is used again.
	keptBuffer = 1 << 20
	// fillSize is how far a segment is filled with zeros ahead of the records.
	// A sync is cheaper when it need not record a new size or new blocks.
	fillSize = 256 << 10
)

var zeros [fillSize]byte

func (l *Log) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// schedule sees to it that the buffer is written soon.
func (l *Log) schedule() {
	if len(l.buffer) >= ioSize {
		l.overdue = true
		l.signal()
	} else if !l.timing {
		l.timing = true
		l.timer.Reset(writeDelay)
	}
}

func (l *Log) flusher() {
	defer close(l.stopped)
	defer l.timer.Stop()
	var spare []byte
	for {
		fired := false
		select {
		case <-l.wake:
		case <-l.timer.C:
			fired = true
		}

		l.mu.Lock()
		if l.err != nil {
			l.mu.Unlock()
			return
		}
		l.timing = l.timing && !fired
		force, last := l.wanted > l.durable, l.closing
		var batch []byte
		if (force || fired || l.overdue) && len(l.buffer) > 0 {
			batch, l.writing, l.buffer, spare = l.buffer, l.buffer, spare[:0], nil
		}
		l.overdue = false
		l.mu.Unlock()

		err := l.write(batch)
		if err == nil && force {
			err = l.syncAndGather()
		}
		if err != nil {
			_ = l.Fail(err)
		}
		if err != nil || last {
			return
		}
		if batch != nil && cap(batch) <= keptBuffer {
			spare = batch
		}
	}
}

// tail returns the last segment and the position up to which it is written.
func (l *Log) tail() (*segment, LSN) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.segments[len(l.segments)-1], l.written
}

func (l *Log) write(batch []byte) error {
	if len(batch) == 0 {
		return nil
	}
	s, at := l.tail()
	if at > s.base && s.offset(at) >= l.opts.SegmentSize {
		if err := l.rotate(at); err != nil {
			return err
		}
		s, _ = l.tail()
	}
	if _, err := s.file.WriteAt(batch, s.offset(at)); err != nil {
		return err
	}
	if end := s.offset(at) + int64(len(batch)); end > l.filled {
		l.filled = end
		// Large batches would gain too little to pay for writing twice.
		if n := min(fillSize, l.opts.SegmentSize-end); n > 0 && len(batch) < fillSize/8 {
			if _, err := s.file.WriteAt(zeros[:n], end); err != nil {
				return err
			}
			l.filled += n
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.written += LSN(len(batch))
	l.writing = nil
	l.stats.Writes++
	if l.wanted <= l.durable || len(batch) >= l.opts.BufferSize/2 {
		l.progress.Broadcast() // for Throttle; otherwise the sync that follows does it
	}
	return nil
}

// syncAndGather is sync. While syncs serve several forces each, it then waits twice
// as long as the sync took, for more, since each sync costs the whole machine.
// A caller that stays alone soon stops waiting.
func (l *Log) syncAndGather() error {
	began, served := time.Now(), l.forces.Swap(0)
	err := l.sync()
	l.crowding += (float64(min(served, 4)) - l.crowding) / 16
	if err == nil && l.opts.Gather && l.crowding > 1.5 {
		time.Sleep(min(2*time.Since(began), maxGather))
	}
	return err
}

// sync makes all that is written durable.
func (l *Log) sync() error {
	s, at := l.tail()
	if at == l.Durable() {
		return nil
	}
	if err := s.file.Sync(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.durable = at
	l.stats.Syncs++
	if !l.closing { // or else the control file is about to say it
		l.buffer = appendMarker(l.buffer, l.id, l.next, at)
		l.next += markerSize
		l.schedule()
	}
	l.settle()
	return nil
}

// rotate starts a new segment at the position up to which the log is written.
func (l *Log) rotate(at LSN) error {
	if err := l.sync(); err != nil {
		return err
	}
	l.controlMu.Lock()
	defer l.controlMu.Unlock()
	select {
	case <-l.failed: // in Truncate, while we waited for the lock
		return l.Err()
	default:
		return l.addSegment(at)
	}
}

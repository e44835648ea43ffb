package wal

import (
	"bufio"
	"errors"
	"fmt"
	"io"
)

// stream reads the log's bytes from a position on, from files and buffers alike.
type stream struct {
	log *Log
	at  LSN
}

func (r *stream) Read(p []byte) (n int, err error) {
	defer func() { r.at += LSN(n) }()
	l := r.log
	l.mu.Lock()
	if r.at >= l.written {
		defer l.mu.Unlock()
		skip := int(r.at - l.written)
		switch {
		case r.at >= l.next:
			return 0, io.EOF
		case skip < len(l.writing):
			return copy(p, l.writing[skip:]), nil
		}
		return copy(p, l.buffer[skip-len(l.writing):]), nil
	}
	i, limit, segments := l.find(r.at), l.written, l.segments
	l.mu.Unlock()
	if i < 0 {
		return 0, ErrRange
	}
	if i+1 < len(segments) {
		limit = segments[i+1].base
	}
	n, err = segments[i].file.ReadAt(p[:min(LSN(len(p)), limit-r.at)], segments[i].offset(r.at))
	if err != nil && r.at < l.First() {
		err = ErrRange // truncated meanwhile
	}
	return n, err
}

// framesFrom reads the frames from a position up to the present end.
func (l *Log) framesFrom(from LSN) (*frames, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if from < l.segments[0].base || from > l.next {
		return nil, fmt.Errorf("%w: %d is not within %d to %d", ErrRange, from, l.segments[0].base, l.next)
	}
	return &frames{r: &stream{l, from}, id: l.id, at: from, limit: l.next}, nil
}

// locate adds the file and offset of lsn to an error met there.
func (l *Log) locate(lsn LSN, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := l.find(lsn)
	if i < 0 {
		return err
	}
	s := l.segments[i]
	if errors.Is(err, errBadFrame) {
		return &CorruptError{s.path, s.offset(lsn), err.Error()}
	}
	return fmt.Errorf("%s at offset %d: %w", s.path, s.offset(lsn), err)
}

// Read returns a copy of the record at lsn, whether or not it has been written.
func (l *Log) Read(lsn LSN) ([]byte, error) {
	in, err := l.framesFrom(lsn)
	if err != nil {
		return nil, err
	}
	if lsn >= l.End() {
		return nil, ErrRange
	}
	typ, record, err := in.next()
	if err == nil && typ != typeRecord {
		err = errors.New("no record starts here")
	}
	if err != nil {
		return nil, l.locate(lsn, err)
	}
	return record, nil
}

// Scan passes to visit, in order, the records from a position on that were
// appended before the call. The position is a record's LSN, or came from First
// or End. visit may use the log, and must not keep the record. Its error ends
// the scan, and is returned wrapped with the record's file and offset.
func (l *Log) Scan(from LSN, visit func(lsn LSN, record []byte) error) error {
	in, err := l.framesFrom(from)
	if err != nil {
		return err
	}
	in.r = bufio.NewReaderSize(in.r, int(min(in.limit-from, ioSize)))
	for in.at < in.limit {
		lsn := in.at
		typ, record, err := in.next()
		if err == nil && typ == typeRecord {
			err = visit(lsn, record)
		}
		if err != nil {
			return l.locate(lsn, err)
		}
	}
	return nil
}

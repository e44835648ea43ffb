package jetstream

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/tmd-project/tmd/internal/codec"
	"github.com/tmd-project/tmd/internal/record"
)

// version is the format of messages. Each begins with it.
const version = 1

// kind says what a message means. The values are stored.
type kind byte

const (
	// kindFence begins a holder's time.
	kindFence kind = 1 + iota
	// kindEntries continues the log. With no body it is a heartbeat.
	kindEntries
	// kindBegin starts a snapshot of all that came before it.
	kindBegin
	// kindPart continues a snapshot. Entries may come between the parts.
	kindPart
	// kindEnd makes a snapshot whole.
	kindEnd
	// kindRest says that the holder left with nothing to finish.
	kindRest
	// kindMoved says that the journal has become a file journal.
	kindMoved
)

const flagStandIn = 1

// header is in every message, so that the last one alone tells how a journal stands.
type header struct {
	standIn bool
	// holder is the incarnation that wrote the message.
	holder  string
	journal string
	lease   time.Duration
	// window is the owner's, which stand-ins must keep to.
	window record.Window
	// base is where the latest whole snapshot begins, or 0 until there is one.
	base uint64
}

type message struct {
	header
	kind kind
	body []byte
	// seq is its place in the stream, which is not part of the encoding.
	seq uint64
}

// held says whether the writer meant to go on.
func (m message) held() bool { return m.seq > 0 && m.kind != kindRest && m.kind != kindMoved }

func (m message) encode() []byte {
	b := append(make([]byte, 0, 96+len(m.body)), version, byte(m.kind), 0)
	if m.standIn {
		b[2] = flagStandIn
	}
	b = codec.AppendStrings(b, m.holder, m.journal)
	for _, n := range []int64{int64(m.lease), int64(m.window.Duration), int64(m.window.Outcomes), int64(m.window.Keys)} {
		b = binary.AppendVarint(b, n)
	}
	return append(binary.AppendUvarint(b, m.base), codec.AppendStrings(nil, m.body)...)
}

func decode(seq uint64, data []byte) (message, error) {
	d := codec.NewDecoder(data)
	v, k, flags := d.Byte(), kind(d.Byte()), d.Byte()
	if !d.Failed() && (v != version || k < kindFence || k > kindMoved || flags&^flagStandIn != 0) {
		return message{}, refuse("message %d is of format %d, kind %d, flags %#x, which this tmd cannot read: a newer one may have written it", seq, v, k, flags)
	}
	m := message{kind: k, seq: seq}
	m.standIn, m.holder, m.journal, m.lease = flags != 0, d.Text(), d.Text(), time.Duration(d.Varint())
	m.window = record.Window{Duration: time.Duration(d.Varint()), Outcomes: int(d.Varint()), Keys: int(d.Varint())}
	m.base, m.body = d.Uvarint(), d.Bytes()
	if d.Finish() != nil || !isToken(m.holder) || m.base > seq || min(m.lease, m.window.Duration) < 0 || min(m.window.Outcomes, m.window.Keys) < 0 {
		return message{}, damaged(seq, codec.ErrMalformed)
	}
	return m, nil
}

// isToken says whether s could be a part of an origin, and so is safe in a subject.
func isToken(s string) bool {
	for _, c := range []byte(s) {
		if (c < '0' || c > '9') && (c < 'a' || c > 'v') {
			return false
		}
	}
	return s != "" && len(s) <= 16
}

func damaged(seq uint64, cause error) error {
	return refuse("it is damaged at message %d: %w; keep the stream as it is, since it may hold decisions that prepared branches wait for", seq, cause)
}

// replay adds up the messages from the start of a whole snapshot to a fence.
type replay struct {
	window record.Window
	state  *record.State
	holder string
	// whole is set once the snapshot has ended. Until then the log waits.
	whole         bool
	snapshot, log []byte // what is not yet loaded
	// size is that of the snapshot, and grown the cost of all else.
	size, grown int
}

func (r *replay) add(m message) (err error) {
	if r.holder == "" {
		if r.holder = m.holder; m.kind != kindBegin {
			return errors.New("a snapshot should begin here")
		}
		return nil
	}
	switch {
	case m.kind != kindFence && m.holder != r.holder:
		return errors.New("its writer did not hold the journal")
	case !r.whole && m.kind == kindPart:
		r.size += len(m.body)
		r.snapshot, err = r.load(append(r.snapshot, m.body...))
		return err
	case !r.whole && m.kind == kindEnd && r.state != nil && len(r.snapshot) == 0:
		r.whole = true
	case m.kind == kindEntries:
		r.log = append(r.log, m.body...)
	case !r.whole:
		return errors.New("the snapshot is cut short")
	case m.kind == kindFence:
		r.holder, r.log = m.holder, nil // half an entry was never acknowledged
	}
	r.grown += cost(m.body)
	if r.whole {
		r.log, err = r.load(r.log)
	}
	return err
}

// load takes the whole entries from b, and returns the rest.
func (r *replay) load(b []byte) (_ []byte, err error) {
	for {
		size, n := binary.Uvarint(b)
		switch {
		case n < 0:
			return nil, codec.ErrMalformed
		case n == 0 || size > uint64(len(b)-n):
			return b, nil
		}
		entry := b[n : n+int(size)]
		if b = b[n+len(entry):]; r.state == nil {
			r.state, err = record.Restore(entry, r.window)
		} else {
			err = r.state.Load(entry)
		}
		if err != nil {
			return nil, err
		}
	}
}

// cost is what a message counts towards the next snapshot. Recovery pays a
// round trip for each, however small, and heartbeats must not pile up.
func cost(body []byte) int { return len(body) + 1024 }

// refusal is an error that trying again cannot cure.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

func refused(err error) bool { return errors.As(err, new(refusal)) }

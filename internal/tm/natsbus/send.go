package natsbus

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/natsconn"
)

// The outbox is bounded in bytes and in messages.
const (
	maxQueued      = 2 * maxMessage
	maxQueuedCount = 1 << 16
)

var errBacklog = fmt.Errorf("NATS is not keeping up: the limit of %d messages or %d MiB waiting to be sent is reached", maxQueuedCount, maxQueued>>20)

// outgoing is a message, or if flushed is set, a call of Flush.
type outgoing struct {
	to, ref string
	msg     []byte
	flushed chan error
}

// Send queues a message of up to 64 MiB, which the caller must not change
// afterwards. It never waits. It fails while the bus is disconnected, does not
// hold its address or has a full outbox; the message is then certainly not
// delivered. One that proves impossible to send later is bounced.
func (b *Bus) Send(to, ref string, msg []byte) error {
	if !isToken(to) || (ref != "" && !isToken(ref)) {
		return fmt.Errorf("address %q or reference %q is not made of a-z, 0-9 and '-'", to, ref)
	}
	if len(msg) > maxMessage {
		return fmt.Errorf("a message of %d bytes is over the limit of %d MiB between nodes", len(msg), maxMessage>>20)
	}
	return b.enqueue(&outgoing{to: to, ref: ref, msg: msg})
}

// Flush waits, for two seconds at most, until the server has the messages sent so far.
func (b *Bus) Flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, natsconn.Wait)
	defer cancel()
	flushed := make(chan error, 1)
	if err := b.enqueue(&outgoing{flushed: flushed}); err != nil {
		return err
	}
	select {
	case err := <-flushed:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (b *Bus) enqueue(o *outgoing) error {
	switch standing := b.standing.Load(); {
	case standing == ousted:
		return errTaken
	case standing != holding || b.ctx.Err() != nil:
		return errDisconnected
	}
	if b.queued.Add(int64(len(o.msg))) <= maxQueued {
		select {
		case b.outbox <- o:
			return nil
		default:
		}
	}
	b.queued.Add(-int64(len(o.msg)))
	return errBacklog
}

func (b *Bus) emptyOutbox(bounce func(to, ref string)) {
	for {
		select {
		case <-b.ctx.Done():
			return
		case o := <-b.outbox:
			if o.flushed != nil {
				o.flushed <- b.roundTrip(b.ctx)
			} else if err := b.publish(o); err != nil {
				b.log.Debug("a message was not sent", "error", err)
				bounce(o.to, o.ref)
			}
			b.queued.Add(-int64(len(o.msg)))
		}
	}
}

// publish writes a message's frames. After an error it is certainly not delivered.
func (b *Bus) publish(o *outgoing) error {
	if b.standing.Load() != holding {
		return errDisconnected
	}
	room := min(int(b.conn.MaxPayload()), maxFrame) - headerSize
	if room <= 0 {
		return errors.New("the NATS server's max_payload is too small")
	}
	number := b.number.Add(1)
	for offset := 0; ; offset += room {
		end := min(offset+room, len(o.msg))
		last, reply := end == len(o.msg), ""
		if last {
			// Only the last frame bounces: without it, nothing was delivered.
			reply = bouncePrefix + b.instance + "." + o.to + ".r" + o.ref
		}
		frame := encodeFrame(number, len(o.msg), offset, o.msg[offset:end])
		err := b.conn.PublishMsg(&nats.Msg{Subject: nodePrefix + o.to, Reply: reply, Data: frame})
		switch {
		case err != nil && (!last || neverWritten(err)):
			return err
		case last:
			// After a failed write the frame may have left, so it counts as sent.
			return nil
		}
	}
}

func neverWritten(err error) bool {
	return errors.Is(err, nats.ErrReconnectBufExceeded) || errors.Is(err, nats.ErrConnectionClosed) || errors.Is(err, nats.ErrMaxPayload)
}

// roundTrip waits until the server has all that the client has been given.
func (b *Bus) roundTrip(ctx context.Context) error {
	if !b.conn.IsConnected() {
		return errDisconnected
	}
	ctx, cancel := context.WithTimeout(ctx, natsconn.Wait)
	defer cancel()
	return b.conn.FlushWithContext(ctx)
}

func isToken(s string) bool {
	return s != "" && len(s) <= 256 && !strings.ContainsFunc(s, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-'
	})
}

package jetstream

import (
	"context"
	"errors"
	"sync"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

// readAhead is how many messages recovery asks for at once.
const readAhead = 16

// take becomes the holder of a stream, with the header h, unless anything has
// been appended after last. With a seed, that state replaces the stream's own.
// On success the journal owns the stream's connection.
func take(ctx context.Context, s *stream, last message, h header, seed *record.State, opts Options, limits limits) (_ *Journal, err error) {
	j := &Journal{
		opts: opts, limits: limits, stream: s, header: h, seq: last.seq,
		failed: make(chan struct{}), urgent: make(chan struct{}, 1), lazy: make(chan struct{}, 1),
		warned: make(chan struct{}, 1), obsolete: make(chan uint64, 1),
	}
	j.header.holder, j.header.lease = txid.NewIncarnation(), opts.Lease
	j.close = sync.OnceValue(j.shutDown)
	j.ctx, j.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	keep := context.AfterFunc(ctx, func() { j.stop(context.Cause(ctx)) })
	defer func() {
		if !keep() && err == nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			j.stop(err)
			j.writer.Wait()
			j.purger.Wait()
		}
	}()

	if err := j.answerPings(); err != nil {
		return nil, err
	}
	if err := j.append(kindFence, nil); err != nil {
		return nil, err
	}
	if last.held() {
		// Until the last holder knows, it answers at this node's address too, and refuses
		// the work that is sent there. If it misses this, its next heartbeat tells it.
		_ = s.Conn().Publish(pingSubject(s.address, last.holder), nil)
	}
	if seed != nil {
		return j, j.sow(seed)
	}
	return j, j.recover()
}

func pingSubject(address, holder string) string { return ownerPrefix + address + "." + holder }

// answerPings tells a second node of the same name that this one is alive. A
// ping that wants no answer is a successor's warning.
func (j *Journal) answerPings() error {
	sub, err := j.stream.Conn().Subscribe(pingSubject(j.stream.address, j.header.holder), func(m *nats.Msg) {
		if m.Reply == "" {
			signal(j.warned)
		} else if j.ctx.Err() == nil {
			_ = m.Respond(nil) // unanswered, the other node takes over, which is safe
		}
	})
	if err == nil {
		context.AfterFunc(j.ctx, func() { _ = sub.Unsubscribe() }) // fails only once the connection is closed
	}
	return err
}

// sow stores a first snapshot. Until that is whole, the stream holds no journal.
func (j *Journal) sow(seed *record.State) error {
	seed.Incarnate(j.header.holder)
	j.state = seed
	if err := j.compact(seed.Snapshot()); err != nil {
		return err
	}
	j.writer.Go(j.write)
	j.purger.Go(j.purge)
	return nil
}

// recover reads up to the fence just stored, and starts the new incarnation.
func (j *Journal) recover() error {
	h, fence := j.header, j.seq
	j.writer.Go(j.write) // heartbeats keep others away during a long read
	r, err := j.read(h, fence)
	if err != nil {
		return err
	}
	if o := r.state.Origin(); o.Node != j.stream.address || o.Journal != h.journal {
		return damaged(h.base, errors.New("the snapshot is of another journal"))
	}
	j.planCompaction(h.base, r.size)
	j.purger.Go(j.purge)

	done := make(chan error, 1)
	j.mu.Lock()
	j.state, j.compactAt = r.state, j.compactAt-r.grown
	j.state.Incarnate(h.holder)
	j.enqueue(record.EncodeIncarnation(nil, h.holder), func(err error) { done <- err })
	j.mu.Unlock()
	if <-done != nil {
		return context.Cause(j.ctx)
	}
	return nil
}

func (j *Journal) read(h header, fence uint64) (*replay, error) {
	r := &replay{window: h.window}
	for from := h.base; from <= fence; from += readAhead {
		messages := make([]message, min(readAhead, fence-from+1))
		group, ctx := errgroup.WithContext(j.ctx)
		for i := range messages {
			group.Go(func() (err error) {
				messages[i], err = j.fetch(ctx, from+uint64(i))
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
		for _, m := range messages {
			if err := r.add(m); err != nil {
				return nil, damaged(m.seq, err)
			}
		}
	}
	if r.holder != h.holder {
		return nil, refusal{errFenced} // the stream was set back, and the fence is lost
	}
	return r, nil
}

// fetch reads a message that must be there.
func (j *Journal) fetch(ctx context.Context, seq uint64) (m message, err error) {
	var missing doubt
	err = retry(ctx, j.opts.Logger, func() (err error) {
		if m, err = j.stream.get(ctx, seq); errors.Is(err, natsjs.ErrMsgNotFound) {
			if err = missing.raise(errors.New("it is missing"), j.limits.doubt); refused(err) {
				return damaged(seq, err)
			}
		}
		return err
	})
	return m, err
}

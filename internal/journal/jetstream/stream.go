package jetstream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/tmd-project/tmd/internal/natsconn"
	"github.com/tmd-project/tmd/internal/txid"
)

const (
	streamPrefix  = "TMD_JOURNAL_"
	subjectPrefix = "tmd.v1.journal."
	ownerPrefix   = "tmd.v1.owner."
	replicas      = 3
	// errNotClustered is the server's answer to replicas when it is alone.
	errNotClustered natsjs.ErrorCode = 10074
)

var (
	errNoURL    = errors.New(`journal = "nats" needs nats.url: the embedded server has no JetStream, and would be lost with this node`)
	errNoStream = errors.New("the stream does not exist")
)

// server is a connection to JetStream. Each of its requests has a time limit.
type server struct {
	natsjs.JetStream
	wait time.Duration
}

// connect succeeds while NATS is out of reach, and keeps trying until it is closed.
func connect(opts Options, wait time.Duration) (server, error) {
	if opts.URL == "" {
		return server{}, errNoURL
	}
	if err := natsconn.CheckURL(opts.URL); err != nil {
		return server{}, err
	}
	conn, err := nats.Connect(opts.URL, slices.Concat(natsconn.Persistent(), []nats.Option{
		nats.Name("tmd journal"),
		// A dead server must be noticed, and another one reached, within a lease.
		nats.PingInterval(time.Second), nats.MaxPingsOutstanding(3),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			opts.Logger.Warn("NATS reports an error", "error", err)
		}),
	}, opts.NATS)...)
	if err != nil {
		return server{}, fmt.Errorf("connecting to NATS: %w", err)
	}
	js, err := natsjs.New(conn)
	if err != nil {
		conn.Close()
	}
	return server{js, wait}, err
}

// explain names the cause behind the error of a request.
func (s server) explain(err error) error {
	switch {
	case err == nil || refused(err):
		return err
	case errors.Is(err, natsjs.ErrStreamNotFound):
		return errNoStream
	case errors.Is(err, natsjs.ErrJetStreamNotEnabled), errors.Is(err, natsjs.ErrJetStreamNotEnabledForAccount):
		return fmt.Errorf("%w: %w", errNoJetStream, err)
	case !s.Conn().IsConnected():
		return errors.Join(errors.New("not connected to NATS"), s.Conn().LastError())
	case errors.Is(err, nats.ErrNoResponders):
		return fmt.Errorf("%w: %w", errNoJetStream, err)
	}
	return err
}

var errNoJetStream = errors.New("JetStream is not enabled on the NATS server, or not for this account")

// stream is one node's stream. Its subjects are tmd.v1.journal.ADDRESS.ID.HOLDER.
type stream struct {
	server
	handle  natsjs.Stream
	address string
	// id is drawn when the stream is made, so that nothing meant for a deleted
	// stream can reach another of the same name.
	id string
}

// find returns the stream for an address, or errNoStream.
func (s server) find(ctx context.Context, address string) (*stream, error) {
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	handle, err := s.Stream(ctx, streamPrefix+address)
	if err != nil {
		return nil, s.explain(err)
	}
	c := handle.CachedInfo().Config
	id, ours := strings.CutPrefix(strings.Join(c.Subjects, " "), subjectPrefix+address+".")
	if id = strings.TrimSuffix(id, ".*"); !ours || !isToken(id) {
		return nil, refuse("tmd did not make this stream, or its subjects were changed")
	}
	if c.Storage != natsjs.FileStorage || c.Retention != natsjs.LimitsPolicy || c.MaxAge > 0 || c.MaxMsgsPerSubject > 0 ||
		(c.Discard != natsjs.DiscardNew && max(c.MaxMsgs, c.MaxBytes) > 0) || c.AllowDirect || c.PersistMode == natsjs.AsyncPersistMode {
		return nil, refuse("its settings let it lose records or give stale ones: it needs file storage, limits retention, " +
			"no limit that discards old messages, no direct get and no asynchronous persistence")
	}
	return &stream{server: s, handle: handle, address: address, id: id}, nil
}

// create makes a node's stream, unless it is there already.
func (s server) create(ctx context.Context, node string) error {
	ctx, cancel := context.WithTimeout(ctx, 2*s.wait) // it includes an election
	defer cancel()
	address := txid.Address(node)
	c := natsjs.StreamConfig{
		Name: streamPrefix + address, Description: fmt.Sprintf("journal of tmd node %q", node),
		Subjects: []string{subjectPrefix + address + "." + txid.NewJournal() + ".*"},
		Storage:  natsjs.FileStorage, Replicas: replicas, Discard: natsjs.DiscardNew, DenyDelete: true,
	}
	_, err := s.CreateStream(ctx, c)
	if api, ok := errors.AsType[*natsjs.APIError](err); ok && api.ErrorCode == errNotClustered {
		c.Replicas = 1
		_, err = s.CreateStream(ctx, c)
	}
	if err != nil && !errors.Is(err, natsjs.ErrStreamNameAlreadyInUse) {
		return fmt.Errorf("making the stream with %d replicas: %w", c.Replicas, s.explain(err))
	}
	return nil
}

func (s *stream) subject(holder string) string {
	return subjectPrefix + s.address + "." + s.id + "." + holder
}

// last returns the last message, or the zero one if there is none. A deposed
// leader may give an earlier one, but never one that could still be undone.
func (s *stream) last(ctx context.Context) (message, error) {
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	raw, err := s.handle.GetLastMsgForSubject(ctx, subjectPrefix+s.address+".>")
	if errors.Is(err, natsjs.ErrMsgNotFound) {
		return message{}, nil
	}
	return s.parse(raw, err)
}

func (s *stream) get(ctx context.Context, seq uint64) (message, error) {
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	return s.parse(s.handle.GetMsg(ctx, seq))
}

var errReplaced = refuse("the stream was deleted, and another was made in its place")

func (s *stream) parse(raw *natsjs.RawStreamMsg, err error) (message, error) {
	if err != nil {
		return message{}, s.explain(err)
	}
	if !strings.HasPrefix(raw.Subject, s.subject("")) {
		return message{}, errReplaced
	}
	return decode(raw.Sequence, raw.Data)
}

// put tries once to store m at m.seq. After an error it may be stored, now or later.
func (s *stream) put(ctx context.Context, m message) error {
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	conditions := []natsjs.PublishOpt{natsjs.WithRetryAttempts(0), natsjs.WithExpectLastSequence(m.seq - 1)}
	if m.kind != kindFence {
		// The number alone could match again in a stream that was set back.
		conditions = append(conditions, natsjs.WithExpectLastSequencePerSubject(m.seq-1))
	}
	ack, err := s.Publish(ctx, s.subject(m.holder), m.encode(), conditions...)
	if err == nil && ack.Sequence != m.seq {
		return refuse("the server stored message %d as %d, against the condition that keeps two writers apart", m.seq, ack.Sequence)
	}
	return s.explain(err)
}

// purge removes the messages before seq.
func (s *stream) purge(ctx context.Context, seq uint64) error {
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	return s.explain(s.handle.Purge(ctx, natsjs.WithPurgeSubject(s.subject("*")), natsjs.WithPurgeSequence(seq)))
}

// room returns how large a message's body may be.
func (s *stream) room() int {
	const headers, most = 512, 256 << 10
	return int(min(max(s.Conn().MaxPayload()-headers, headers), most))
}

// retry calls try until it succeeds or refuses, or ctx ends.
func retry(ctx context.Context, log hclog.Logger, try func() error) error {
	warnAt := time.Now().Add(time.Second)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		err := try()
		if err == nil || refused(err) {
			return err
		}
		if ctx.Err() == nil && time.Now().After(warnAt) {
			warnAt = time.Now().Add(10 * time.Second)
			log.Warn("waiting for JetStream", "error", err)
		}
		select {
		case <-ctx.Done():
			if cause := context.Cause(ctx); refused(cause) || errors.Is(err, ctx.Err()) {
				return cause
			}
			return fmt.Errorf("%w while waiting for JetStream: %w", context.Cause(ctx), err)
		case <-time.After(pause):
		}
	}
}

// doubt is bad news that a deposed leader, or a server that is stopping, could
// also give. It is believed once it has been repeated for long enough.
type doubt struct{ since time.Time }

func (d *doubt) raise(err error, limit time.Duration) error {
	if d.since.IsZero() {
		d.since = time.Now()
	} else if time.Since(d.since) > limit {
		return refusal{err}
	}
	return err
}

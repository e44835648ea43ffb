package jetstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/natsconn"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs"
)

const (
	defaultLease = 8 * time.Second
	minLease     = 100 * time.Millisecond
)

// Options are the terms on which a journal is opened.
type Options struct {
	journal.Options
	// Dir is the directory that a file journal would have. It keeps the node's
	// name, and which stream is this node's.
	Dir string
	// URL names a NATS server, or several with commas between.
	URL string
	// NATS is added to the options of the connection, for credentials and TLS.
	NATS []nats.Option
	// Lease is how long this process may be silent before a survivor takes its
	// journal over. The default is 8 seconds.
	Lease time.Duration
}

func (o Options) window() record.Window {
	return record.Window{Duration: o.Window, Outcomes: o.MaxOutcomes, Keys: o.MaxKeys}
}

type limits struct {
	// compact is the least growth of the stream between two snapshots, and
	// backlog how much may wait for JetStream, in bytes.
	compact, backlog int
	// These bound a request, a force, a close and a doubt.
	request, stall, closing, doubt time.Duration
	// tick is the most time between two looks at another node's stream.
	tick time.Duration
}

var defaultLimits = limits{
	compact: 4 << 20, backlog: 256 << 20,
	request: natsconn.Wait, stall: 30 * time.Second, closing: 5 * time.Second, doubt: 15 * time.Second, tick: time.Second,
}

// Open takes over the node's journal, or makes one, and starts a new incarnation
// of it. A file journal in opts.Dir is moved to JetStream with all that it holds.
// While NATS is out of reach, Open waits until ctx ends.
//
// It fails if a live node of this name has the journal, or if the stream is not
// the one that opts.Dir knows. A survivor that stands in is fenced.
func Open(ctx context.Context, opts Options) (*Journal, error) {
	return open(ctx, vfs.OS{}, opts, defaultLimits)
}

func open(ctx context.Context, fsys vfs.FS, opts Options, limits limits) (*Journal, error) {
	opts.Logger, opts.Lease = cmp.Or(opts.Logger, hclog.NewNullLogger()), cmp.Or(opts.Lease, defaultLease)
	if err := local.CheckWindow(opts.window()); err != nil {
		return nil, fmt.Errorf("journal: %w", err)
	}
	switch {
	case opts.Dir == "":
		return nil, errors.New("journal: no directory is given")
	case opts.URL == "":
		return nil, errNoURL
	case opts.Lease < minLease:
		return nil, fmt.Errorf("journal: the lease must be at least %s", minLease)
	}
	o := opener{opts: opts, limits: limits, dir: local.Dir{FS: fsys, Path: opts.Dir}}
	lock, err := o.dir.Lock()
	if err != nil {
		return nil, fmt.Errorf("journal %s: %w", opts.Dir, err)
	}
	j, err := o.open(ctx)
	if err != nil {
		_ = lock.Close()
		return nil, err
	}
	j.lock, j.watch = lock, newWatch()
	return j, nil
}

// opener matches a directory with a stream.
type opener struct {
	opts   Options
	limits limits
	dir    local.Dir
	server server

	node   string
	marker *local.Marker // nil if there is none
	// files is the file journal, unless the marker says that it is stale.
	files *record.State
	// outrun counts, for each owner, the fences that lost to its appends.
	outrun map[string]int
}

func (o *opener) open(ctx context.Context) (j *Journal, err error) {
	if err := o.readDir(); err != nil {
		return nil, fmt.Errorf("journal %s: %w", o.opts.Dir, err)
	}
	if o.server, err = connect(o.opts, o.limits.request); err != nil {
		return nil, err
	}
	o.outrun = map[string]int{}
	var off doubt
	err = retry(ctx, o.opts.Logger, func() (err error) {
		switch j, err = o.try(ctx); {
		case errors.Is(err, errFenced):
			return errors.New("another process wrote to the journal first")
		case errors.Is(err, errNoJetStream):
			return off.raise(err, o.limits.doubt)
		}
		off = doubt{}
		return err
	})
	if err != nil {
		o.server.Conn().Close()
		return nil, describe(txid.Address(o.node), err)
	}
	if err := o.settle(j); err != nil {
		j.release()
		return nil, fmt.Errorf("journal %s: %w", o.opts.Dir, err)
	}
	return j, nil
}

func (o *opener) readDir() (err error) {
	// What a killed process left in the directory may be readable and not durable.
	if err := o.dir.FS.SyncDir(o.dir.Path); err != nil {
		return err
	}
	if o.marker, err = o.dir.Marker(); err != nil {
		return err
	}
	if o.marker == nil || !o.marker.Seeded {
		if o.files, err = o.dir.Load(o.opts.window()); err != nil {
			return err
		}
	}
	switch {
	case o.marker != nil:
		o.node = o.marker.Node
	case o.files != nil:
		o.node = o.files.Node()
	default:
		if o.node = cmp.Or(o.opts.Node, o.opts.DefaultNode); o.node == "" {
			return local.ErrNoName
		}
	}
	return local.CheckName(o.node, o.opts.Node)
}

// try looks at the stream, and takes it if it is still as it was seen.
func (o *opener) try(ctx context.Context) (*Journal, error) {
	s, err := o.find(ctx)
	if errors.Is(err, errNoStream) && o.marker == nil {
		if err = o.server.create(ctx, o.node); err == nil {
			s, err = o.find(ctx)
		}
	}
	if err != nil {
		return nil, err
	}
	last, err := s.last(ctx)
	if err != nil {
		return nil, err
	}
	if last.seq == 0 && s.handle.CachedInfo().State.LastSeq > 0 {
		return nil, refuse("the stream was emptied%s", o.lostAdvice())
	}
	if err := o.checkTwin(ctx, s, last); err != nil {
		return nil, err
	}
	seed, err := o.chooseSeed(last)
	if err != nil {
		return nil, err
	}
	h := header{journal: last.journal, base: last.base, window: o.opts.window()}
	if seed != nil {
		h.journal, h.base = seed.Origin().Journal, 0
	}
	if seed != nil && seed == o.files {
		// From here on the stream may become the journal, so the files must not change.
		o.marker = &local.Marker{Node: o.node, Journal: h.journal, Stream: s.id}
		if err := o.dir.Mark(*o.marker); err != nil {
			return nil, refusal{err}
		}
		o.opts.Logger.Info("moving the journal from files to JetStream", "stream", streamPrefix+s.address)
		if seed, err = clone(seed); err != nil {
			return nil, err
		}
	}
	j, err := take(ctx, s, last, h, seed, o.opts, o.limits)
	if errors.Is(err, errFenced) {
		o.outrun[last.holder]++
	}
	return j, err
}

// find returns the node's stream, which must be the one that the directory knows, if any.
func (o *opener) find(ctx context.Context) (*stream, error) {
	s, err := o.server.find(ctx, txid.Address(o.node))
	switch {
	case errors.Is(err, errNoStream) && o.marker != nil:
		return nil, refuse("node %q had this stream, and it is missing%s", o.node, o.lostAdvice())
	case err == nil && o.marker != nil && o.marker.Stream != s.id:
		return nil, refuse("this is not the stream that node %q had, but another of the same name%s", o.node, o.lostAdvice())
	}
	return s, err
}

func (o *opener) lostAdvice() string {
	if o.marker == nil {
		return ": delete it to start a new journal"
	}
	return fmt.Sprintf(": check that nats.url and the account are as before. If the journal is lost for good, "+
		"remove %s to start without it; its prepared branches then wait for an operator", o.dir.MarkerPath())
}

// checkTwin refuses to take a journal from a live node of the same name. One
// that is paused or cut off is fenced, which is as safe.
func (o *opener) checkTwin(ctx context.Context, s *stream, last message) error {
	if !last.held() || last.standIn {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	// A dead owner's last append may land late, but not a second one after it.
	if _, err := s.Conn().RequestWithContext(ctx, pingSubject(s.address, last.holder), nil); err == nil || o.outrun[last.holder] > 2 {
		return refuse("another live node is named %q and has this journal: give each node a name of its own", o.node)
	}
	return nil
}

// settle records that the stream is the journal, and removes the files.
func (o *opener) settle(j *Journal) error {
	if err := local.CheckName(j.state.Node(), o.node); err != nil {
		return err // two names with one address
	}
	m := local.Marker{Node: o.node, Journal: j.state.Origin().Journal, Stream: j.stream.id, Seeded: true}
	if o.files != nil && !j.state.Knows(o.files.Origin()) {
		return errors.New("the stream was not made from these files, but from a copy that has since gone its own way")
	}
	if o.marker == nil || *o.marker != m {
		if err := o.dir.Mark(m); err != nil {
			return err
		}
	}
	return o.dir.Clear()
}

package jetstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs"
)

// chooseSeed decides where the journal is. It returns nil if that is the stream,
// and otherwise the state that the stream must be given.
func (o *opener) chooseSeed(last message) (*record.State, error) {
	switch {
	case last.kind == kindMoved:
		return o.movedFiles(last)
	case last.base == 0 && o.files != nil:
		return o.files, nil
	case last.base == 0 && o.marker != nil:
		return nil, refuse("the stream no longer holds the journal of node %q%s", o.node, o.lostAdvice())
	case last.base == 0:
		return record.NewState(o.node, txid.NewJournal(), o.opts.window()), nil
	case o.marker != nil && o.marker.Journal != last.journal:
		return nil, refuse("the stream holds journal %q, and this node's is %q%s", last.journal, o.marker.Journal, o.lostAdvice())
	case o.marker == nil && o.files != nil:
		return nil, refuse("node %q has a journal both in this stream (%q) and in %s (%q), and neither may replace the other. "+
			"Run the node from an empty data directory until the stream has nothing in doubt; then delete the stream, or else the files",
			o.node, last.journal, o.opts.Dir, o.files.Origin().Journal)
	}
	return nil, nil
}

// movedFiles returns the file journal that the stream was moved to.
func (o *opener) movedFiles(moved message) (*record.State, error) {
	files := o.files
	if files == nil {
		// A move to files may have been cut short just before the marker was removed.
		var err error
		if files, err = o.dir.Load(o.opts.window()); err != nil {
			return nil, refusal{err}
		}
	}
	if files == nil || !files.Knows(txid.Origin{Node: txid.Address(o.node), Journal: moved.journal, Incarnation: moved.holder}) {
		return nil, refuse("the journal of node %q was moved from this stream to files, and they are not in %s: "+
			"start the node on the data directory that has them, or delete the stream if this one is to replace it", o.node, o.opts.Dir)
	}
	o.files = files
	return files, nil
}

// clone copies a state, so that an attempt that fails leaves no trace in it.
func clone(s *record.State) (c *record.State, err error) {
	for entry := range s.Snapshot() {
		if c == nil {
			c, err = record.Restore(entry, s.Window())
		} else {
			err = c.Load(entry)
		}
		if err != nil {
			return nil, refusal{err}
		}
	}
	return c, nil
}

// MoveToFiles turns the node's replicated journal into a file journal in
// opts.Dir, with all that it holds, for journal.Open. If the directory's journal
// is not replicated it changes nothing, and needs no NATS; but it refuses an
// empty directory if it sees that the node has a journal in a stream. After a
// failure or a crash, either this or Open picks up from there.
func MoveToFiles(ctx context.Context, opts Options) error {
	return moveToFiles(ctx, vfs.OS{}, opts, defaultLimits)
}

func moveToFiles(ctx context.Context, fsys vfs.FS, opts Options, limits limits) error {
	dir := local.Dir{FS: fsys, Path: opts.Dir}
	switch marker, err := dir.Marker(); {
	case err != nil:
		return fmt.Errorf("journal %s: %w", opts.Dir, err)
	case marker == nil && opts.URL != "" && dir.Empty():
		return checkNotReplicated(ctx, opts, limits)
	case marker == nil:
		return nil
	case opts.URL == "":
		return fmt.Errorf(`journal %s is on JetStream: set nats.url, for one start to move it to files, or with journal = "nats" to leave it there`, opts.Dir)
	}
	// This also completes any move that was cut short, so there is one state to start from.
	j, err := open(ctx, fsys, opts, limits)
	if err != nil {
		return err
	}
	j.opts.Logger.Info("moving the journal from JetStream to files", "stream", streamPrefix+j.stream.address)
	defer context.AfterFunc(ctx, func() { j.stop(context.Cause(ctx)) })()
	// The files count only if no other holder comes between the fence and "moved".
	if err = dir.Replace(j.state); err == nil {
		j.drain()
		if err = context.Cause(j.ctx); err == nil {
			err = j.append(kindMoved, nil)
		}
	}
	if err == nil {
		err = dir.Unmark()
	}
	j.release()
	if err = errors.Join(err, j.lock.Close()); err != nil {
		return fmt.Errorf("journal %s: moving it to files: %w", opts.Dir, err)
	}
	return nil
}

// checkNotReplicated keeps a new file journal from taking the name of a replicated
// one, whose outcomes and keys the node would then lack. It can only go by what
// NATS tells it now, since a node with a file journal must start without NATS.
func checkNotReplicated(ctx context.Context, opts Options, limits limits) error {
	node := cmp.Or(opts.Node, opts.DefaultNode)
	opts.Logger = hclog.NewNullLogger() // this user may have no right to JetStream
	var last message
	if server, err := connect(opts, limits.request); err == nil {
		defer server.Conn().Close()
		if s, err := server.find(ctx, txid.Address(node)); err == nil {
			last, _ = s.last(ctx)
		}
	}
	if last.base == 0 || last.kind == kindMoved {
		return nil
	}
	return describe(txid.Address(node), fmt.Errorf(`it belongs to node %q, which now has an empty data directory and journal = "file": `+
		`start it once with journal = "nats", and then change the kind; or delete the stream, if all in it may be lost`, node))
}

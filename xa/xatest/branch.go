package xatest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// The values that checks write. None holds another.
const (
	oldValue   = "xatest-old"
	newValue   = "xatest-new"
	rivalValue = "xatest-rival"
	laterValue = "xatest-later"
)

var errVotedNo = errors.New("the vote was VoteNo")

// branch is a branch under test. Its try methods return the adapter's error, and
// the others fail the check on one.
type branch struct {
	s       *suite
	number  int
	xid     xa.XID
	handle  xa.Branch
	receipt xa.Receipt
	limit   limit // for its calls

	idle bool // the handle is not in a call, and is still to be ended
	// stray says that it ended with an error, so Recover may list it. Guarded by s.mu.
	stray bool
}

func (b *branch) String() string { return fmt.Sprintf("branch %d", b.number) }

// name makes a branch that is not yet begun.
func (s *suite) name(xid xa.XID) *branch {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := &branch{s: s, number: len(s.branches) + 1, xid: xid}
	s.branches = append(s.branches, b)
	return b
}

func (s *suite) begin(opts xa.Options) *branch { return s.name(newXID()).begin(opts) }

// writer returns an active branch that has written the value under each key.
func (s *suite) writer(value string, keys ...string) *branch {
	return s.begin(xa.Options{}).write(value, keys...)
}

// seed returns a new key with oldValue committed.
func (s *suite) seed() string {
	key := newName()
	s.writer(oldValue, key).commit()
	return key
}

func (b *branch) call(method string, f func(context.Context) error) error {
	b.idle = false
	err := b.s.call(fmt.Sprintf("%s of %s", method, b), b.limit, f)
	b.idle = b.handle != nil
	return err
}

func (b *branch) tryBegin(opts xa.Options) error {
	if opts.Started.IsZero() {
		opts.Started = time.Now()
	}
	r := b.s.r
	return b.call("Begin", func(ctx context.Context) error {
		handle, err := r.Begin(ctx, b.xid, opts)
		if err == nil {
			b.handle = handle
		}
		return err
	})
}

func (b *branch) begin(opts xa.Options) *branch {
	must("Begin", b.tryBegin(opts))
	if b.handle == nil {
		failf("Begin returned neither a branch nor an error")
	}
	return b
}

func (b *branch) tryExec(what string, op json.RawMessage) (string, error) {
	var result json.RawMessage
	err := b.call("Exec("+what+")", func(ctx context.Context) (err error) {
		result, err = b.handle.Exec(ctx, op)
		return err
	})
	if err == nil && members(result) == nil {
		failf("Exec returned %q, which is not a JSON object", result)
	}
	return string(result), err
}

// members returns nil for anything but a JSON object.
func members(text json.RawMessage) (object map[string]json.RawMessage) {
	if json.Unmarshal(text, &object) != nil {
		return nil
	}
	return object
}

// addressed gives one of the harness's operations the member that a user's has.
func addressed(op json.RawMessage) json.RawMessage {
	object := members(op)
	if object == nil {
		failf("the harness built the operation %q, which is not a JSON object", op)
	}
	if object["resource"] != nil {
		return op
	}
	object["resource"] = json.RawMessage(`"xatest"`)
	op, err := json.Marshal(object)
	must("encoding an operation", err)
	return op
}

func (b *branch) tryWrite(value string, keys ...string) error {
	for _, key := range keys {
		if _, err := b.tryExec(fmt.Sprintf("write %.6s = %s", key, value), addressed(b.s.h.Write(key, value))); err != nil {
			return err
		}
	}
	return nil
}

func (b *branch) write(value string, keys ...string) *branch {
	must("a write", b.tryWrite(value, keys...))
	return b
}

func (b *branch) tryRead(key string) (string, error) {
	return b.tryExec(fmt.Sprintf("read %.6s", key), addressed(b.s.h.Read(key)))
}

func (b *branch) read(key, want string) *branch {
	got, err := b.tryRead(key)
	must("a read", err)
	if !strings.Contains(got, want) {
		failf("%s read %s; want a result that holds %q", b, got, want)
	}
	return b
}

// tryVote returns an error for a no, and fails the check on any other unwanted vote.
func (b *branch) tryVote(want xa.Vote) error {
	var vote xa.Vote
	err := b.call("Prepare", func(ctx context.Context) (err error) {
		vote, b.receipt, err = b.handle.Prepare(ctx)
		if err == nil && vote == xa.VoteNo {
			return errVotedNo
		}
		return err
	})
	if err != nil {
		b.mayStray()
		return err
	}
	b.idle = vote != xa.VoteYes
	switch {
	case vote == want:
	case want == xa.VoteYes:
		failf("%s wrote, and did not vote VoteYes or VoteNo", b)
	default:
		failf("%s only read, and did not vote VoteReadOnly or VoteNo", b)
	}
	return nil
}

func (b *branch) prepare() *branch {
	must("Prepare", b.tryVote(xa.VoteYes))
	return b
}

func (b *branch) voteReadOnly() *branch {
	must("Prepare", b.tryVote(xa.VoteReadOnly))
	return b
}

// tryPrepare writes and prepares. If that fails, it abandons the branch.
func (b *branch) tryPrepare(value string, keys ...string) error {
	err := b.tryWrite(value, keys...)
	if err == nil {
		err = b.tryVote(xa.VoteYes)
	}
	if err != nil {
		b.abandon()
	}
	return err
}

// tryOnePhase writes and commits. Only a failed Commit can leave the outcome unknown.
func (b *branch) tryOnePhase(value string, keys ...string) (unknown bool, err error) {
	if err := b.tryWrite(value, keys...); err != nil {
		b.abandon()
		return false, err
	}
	err = b.tryCommit()
	return outcomeUnknown(err), err
}

// writePaths are the two ways to take a write of newValue past the last refusal.
var writePaths = []func(b *branch, key string) error{
	func(b *branch, key string) error { return b.tryPrepare(newValue, key) },
	func(b *branch, key string) error {
		_, err := b.tryOnePhase(newValue, key)
		return err
	},
}

func outcomeUnknown(err error) bool {
	_, certain := errors.AsType[*xa.Error](err)
	return err != nil && (!certain || errors.Is(err, xa.ErrOutcomeUnknown))
}

func (b *branch) tryEnd(method string, end func(context.Context) error) error {
	err := b.call(method, end)
	b.idle = false
	if err != nil {
		b.mayStray()
	}
	return err
}

func (b *branch) tryCommit() error   { return b.tryEnd("Branch.Commit", b.handle.Commit) }
func (b *branch) tryRollback() error { return b.tryEnd("Branch.Rollback", b.handle.Rollback) }
func (b *branch) commit()            { must("Branch.Commit", b.tryCommit()) }
func (b *branch) rollback()          { must("Branch.Rollback", b.tryRollback()) }

// abandon rolls back a branch whose connection may be broken, so errors are allowed.
func (b *branch) abandon() {
	b.limit = nil
	_ = b.tryRollback()
}

func (b *branch) mayStray() {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	b.stray = true
}

func (b *branch) isStray() bool {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	return b.stray
}

// lostFairly fails the check unless err is how a branch may lose to another.
func lostFairly(err error) {
	e, classified := errors.AsType[*xa.Error](err)
	retryable := classified && e.Retryable
	if !retryable && !errors.Is(err, errCutShort) && !errors.Is(err, errVotedNo) {
		failf("a conflict with another branch gave %q; want a wait, or an *xa.Error that is Retryable", err)
	}
}

//go:build failpoints

package tm

import (
	"context"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
)

// The points at which TMD_CRASH_AT makes the process kill itself.
const (
	afterPrepare  = "after-prepare"
	afterDecision = "after-decision"
	midCommit     = "mid-commit"
	beforeEnd     = "before-end"
	afterVote     = "subordinate-after-vote"
	beforeAck     = "subordinate-before-ack"
)

var crashPoint = os.Getenv("TMD_CRASH_AT")

func checkCrashPoint() error {
	points := []string{afterPrepare, afterDecision, midCommit, beforeEnd, afterVote, beforeAck}
	if crashPoint != "" && !slices.Contains(points, crashPoint) {
		return fmt.Errorf("TMD_CRASH_AT is %q, which is not one of %q", crashPoint, points)
	}
	return nil
}

func crashAt(point string) {
	if point == crashPoint {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // it cannot fail for one's own process
		select {}
	}
}

// crashBefore crashes ahead of an action, or reports that the action must be
// skipped for the crash to come at the right point. The caller holds the mutex.
func (m *Manager) crashBefore(a protocol.Action) (skip bool) {
	coordinator := a.Txn != nil && a.Txn.Role == protocol.Coordinator
	sends := func(kind protocol.MessageKind) bool { return a.Kind == protocol.ActSend && a.Message.Kind == kind }
	switch {
	case a.Kind == protocol.ActForce && a.Record.Kind == record.Commit && coordinator:
		crashAt(afterPrepare)
	case a.Kind == protocol.ActWrite && a.Record.Committed && coordinator:
		crashAt(beforeEnd)
	case sends(protocol.MsgAck):
		crashAt(beforeAck)
	case sends(protocol.MsgVoteYes) && crashPoint == afterVote:
		// The mutex stays held, so that the decision cannot be acted on first.
		ctx, cancel := context.WithTimeout(m.ctx, 5*time.Second)
		defer cancel()
		if m.send(a.To, a.Message.Txn, envelope{Protocol: a.Message}) == nil && m.bus.Flush(ctx) == nil {
			crashAt(afterVote)
		}
	case crashPoint == midCommit && a.Kind == protocol.ActCommit:
		return owed(a.Txn)[0] != a.Branch.XID.Branch
	case crashPoint == midCommit && sends(protocol.MsgCommit) && coordinator:
		first := owed(a.Txn)
		return len(first) > 0 && first[0] != a.Message.Enlistment
	}
	return false
}

func (*Manager) crashAfterDecision() { crashAt(afterDecision) }

// crashMidCommit is called when a branch or a subordinate has committed.
func (m *Manager) crashMidCommit(id string) {
	if crashPoint != midCommit {
		return
	}
	m.step(func() {
		if t := m.node.Txn(id); t != nil && len(owed(t)) > 1 {
			crashAt(midCommit)
		}
	})
}

// owed returns the qualifiers of those who are being told the outcome, local branches first.
func owed(t *protocol.Txn) (qualifiers []string) {
	for _, b := range t.Branches {
		if b.Step == protocol.Finishing || b.Step == protocol.Retrying {
			qualifiers = append(qualifiers, b.XID.Branch)
		}
	}
	for _, p := range t.Peers {
		if p.Step == protocol.Finishing {
			qualifiers = append(qualifiers, p.Enlistment)
		}
	}
	return qualifiers
}

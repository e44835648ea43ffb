package xatest

import (
	"os"
	"os/exec"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// flaws lists broken adapters, each with a check that must fail and what that must say.
var flaws = []struct{ flaw, style, check, says string }{
	{"writes show at once", "locking", "OnePhase", "before the commit"},
	{"a commit applies one write", "locking", "OnePhase", "after Branch.Commit"},
	{"Branch.Rollback commits", "locking", "Abort", "after Branch.Rollback"},
	{"Branch.Rollback keeps its locks", "locking", "Abort", "still cannot be written"},
	{"Prepare commits", "locking", "TwoPhaseCommit", "while the branch is prepared"},
	{"a commit applies one write", "deferred", "TwoPhaseCommit", "after Resource.Commit"},
	{"a writer votes read-only", "locking", "TwoPhaseCommit", "did not vote VoteYes"},
	{"Resource.Commit and Resource.Rollback are swapped", "locking", "TwoPhaseRollback", "after Resource.Rollback"},
	{"Prepare checks nothing", "deferred", "VoteNo", "voted yes"},
	{"a refused commit succeeds", "deferred", "VoteNo", "Branch.Commit returned nil"},
	{"a reader votes yes", "locking", "VoteReadOnly", "did not vote VoteReadOnly"},
	{"a released reader keeps its locks", "locking", "VoteReadOnly", "still cannot be written"},
	{"a result is a bare value", "locking", "VoteReadOnly", "not a JSON object"},
	{"the first write wins", "deferred", "OwnWrites", "after two writes"},
	{"a read misses the branch's own write", "deferred", "OwnWrites", "and then read"},
	{"Wrote is always true", "locking", "Wrote", "true before any operation"},
	{"Wrote is never true", "locking", "Wrote", "false after a write"},
	{"read-only mode is ignored", "locking", "ReadOnlyMode", "a read-only branch wrote"},
	{"serializable is refused", "locking", "IsolationLevels", "Begin at serializable"},
	{"a malformed operation is a plain error", "locking", "Malformed", "want xa.Invalid"},
	{"a malformed operation is ignored", "locking", "Malformed", "want xa.Invalid"},

	{"a repeated Commit applies again", "deferred", "Repeat", "a repeated Resource.Commit"},
	{"a repeated call frees others' locks", "deferred", "Repeat", "should have locked"},
	{"a repeated call is heuristic", "snapshots", "Repeat", "want nil or xa.ErrNotFound"},
	{"a missing branch counts as done", "locking", "Opposite", "had ended the other way"},
	{"heuristic outcomes are swapped", "snapshots", "Opposite", "want xa.ErrHeuristicCommit"},
	{"a missing branch counts as done", "bound", "UnknownXID", "was never begun"},
	{"XIDs are cut short", "locking", "UnknownXID", "was never begun"},
	{"Forget rolls back", "locking", "Forget", "Recover does not list it"},
	{"XIDs are cut short", "bound", "DistinctXIDs", "Recover does not list it"},
	{"the branch qualifier is ignored", "locking", "DistinctXIDs", "Recover does not list it"},
	{"an XID's parts are run together", "locking", "DistinctXIDs", "Recover does not list it"},
	{"receipts are binary", "locking", "Receipt", "printable"},
	{"receipts are long", "locking", "Receipt", "at most 256 bytes"},
	{"there is no identity", "locking", "Receipt", "not empty"},
	{"the identity changes at Open", "locking", "Receipt", "want the same"},
	{"the receipt's server is ignored", "locking", "WrongReceipt", "other than receipt.Server gave <nil>"},
	{"the wrong store is not found", "locking", "WrongReceipt", "other than receipt.Server gave the branch is gone"},
	{"two stores share an identity", "locking", "WrongStore", "other than receipt.Server"},
	{"a branch finished by hand counts as done", "snapshots", "FinishedByHand", "the other way by hand, gave <nil>"},
	{"a heuristic outcome is told once", "deferred", "FinishedByHand", "not yet forgotten"},
	{"Forget does not forget", "deferred", "FinishedByHand", "is forgotten, and Recover lists it"},

	{"Recover lists active branches", "locking", "Recover", "is active"},
	{"Recover lists finished branches", "locking", "Recover", "is committed"},
	{"Recover lists finished branches", "locking", "TwoPhaseRollback", "Recover still lists it"},
	{"Recover lists branches twice", "locking", "Recover", "twice"},
	{"writers are listed as read-only", "deferred", "Recover", "as ReadOnly"},
	{"Recover lists only its own resource's", "locking", "Reopen", "Recover does not list it"},
	{"Close rolls back", "locking", "Reopen", "should have locked"},
	{"Close fails", "locking", "Reopen", "Close failed"},
	{"reopening frees prepared locks", "locking", "Reopen", "should have locked"},
	{"Rollback needs a receipt", "locking", "EmptyReceipt", "still fails"},
	{"the deadline ends a prepared branch", "deferred", "Deadline", "past its deadline"},
	{"read locks are listed as prepared", "deferred", "OrphanedReader", "without Held.ReadOnly"},
	{"orphaned read locks are not listed", "deferred", "OrphanedReader", "still cannot be written"},
	{"orphaned read locks cannot be freed", "deferred", "OrphanedReader", "is rolled back, and Recover lists it"},
	{"Recover lists foreign transactions", "snapshots", "Foreign", "someone else's"},
	{"Recover ignores ParseXID's error", "snapshots", "Foreign", "not a valid XID"},
	{"Prepare is not synced", "locking", "Crash", "Recover does not list it"},
	{"Resource.Commit is not synced", "locking", "Crash", "after Resource.Commit and a crash"},
	{"Branch.Commit is not synced", "locking", "Crash", "after Branch.Commit and a crash"},
	{"a crash frees prepared locks", "locking", "Crash", "should have locked"},
	{"a lost branch begins again", "snapshots", "Crash", "active at the crash"},

	{"Prepare frees its locks", "locking", "PreparedLocks", "should have locked"},
	{"an older branch wounds a prepared one", "deferred", "PreparedLocks", "should have locked"},
	{"a one-phase commit takes no locks", "deferred", "PreparedLocks", "a one-phase commit wrote"},
	{"a conflict is not retryable", "locking", "PreparedLocks", "Retryable"},
	{"reads are dirty", "locking", "DirtyRead", "while the writer was active"},
	{"reads are dirty", "deferred", "DirtyRead", "while the writer was prepared"},
	{"there is no snapshot", "snapshots", "RepeatableRead", "and voted read-only"},
	{"reads are not validated", "snapshots", "LostUpdate", "was not refused"},
	{"a one-phase commit takes no locks", "deferred", "LostUpdate", "was not refused"},
	{"reads are not validated", "deferred", "ReadLocks", "had changed since"},
	{"a read-only vote frees its locks", "deferred", "ReadLocks", "a branch that voted read-only should have locked"},
	{"Prepare frees its read locks", "locking", "ReadLocks", "a prepared branch that read it should have locked"},

	{"the branch keeps Begin's context", "locking", "ContextPerCall", "a write failed"},
	{"a cancelled Rollback keeps its locks", "locking", "EndedContextInBranch", "still cannot be written after Branch.Rollback"},
	{"a cancelled commit leaves the branch open", "locking", "EndedContextInBranch", "whatever it returns"},
	{"an unknown outcome is called a rollback", "locking", "EndedContextInBranch", "which means rolled back"},
	{"a cancelled phase two is not found", "locking", "EndedContextInResource", "want nil or an error to retry"},
	{"a cancelled phase two succeeds", "locking", "EndedContextInResource", "said to be finished"},
	{"a cancelled Recover finds nothing", "locking", "EndedContextInResource", "a list without"},
	{"a lock wait cannot be cancelled", "locking", "CancelBlocked", "rival) of branch 3 was still running"},
	{"a lock wait cannot be cancelled", "deferred", "CancelBlocked", "Prepare of branch 3 was still running"},
	{"a lock wait heeds only deadlines", "locking", "CancelBlocked", "still running"},
	{"a cancelled wait lives on in the store", "snapshots", "CancelBlocked", "still cannot be written"},
	{"phase two uses the operations' connections", "locking", "Connections", "did not return"},
	{"Recover uses the operations' connections", "locking", "Connections", "Recover did not return"},
	{"a released reader keeps its connection", "locking", "Connections", "only 3 of 4 connections"},
	{"the wait for a connection cannot be cancelled", "locking", "Connections", "still running"},
	{"a commit applies one write", "snapshots", "Concurrent", "committed value"},
	{"overlapping commits contradict each other", "snapshots", "ConcurrentRepeat", "one of several calls"},
}

func named(t *testing.T, name string) check {
	i := slices.IndexFunc(checks, func(c check) bool { return c.name == name })
	require.GreaterOrEqual(t, i, 0, "no check is named %s", name)
	return checks[i]
}

func TestCorrectAdaptersPass(t *testing.T) {
	for name, st := range styles {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newMemory(t, "store", st, "")
				shared := &session{owner: t, h: m.harness()}
				for _, c := range checks {
					if shared.h.has(c.needs) {
						require.NoError(t, c.run(t, shared), c.name)
						require.Empty(t, m.branches, "%s left a branch", c.name)
						require.Zero(t, m.current.busy, "%s kept a connection", c.name)
					}
				}
				require.NoError(t, shared.end())
				require.Nil(t, m.current)
			})
		})
	}
}

func TestBrokenAdaptersFail(t *testing.T) {
	for _, f := range flaws {
		t.Run(f.check+"/"+f.flaw, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				require.Contains(t, styles, f.style)
				c, m := named(t, f.check), newMemory(t, "store", styles[f.style], f.flaw)
				err := c.run(t, &session{owner: t, h: m.harness()})
				require.ErrorContains(t, err, c.promise)
				require.Regexp(t, `(?m)^broken: .*\Q`+f.says+`\E`, err.Error())
				require.Nil(t, m.current, "the resource was left open")
			})
		})
	}
}

func TestEveryCheckCanFail(t *testing.T) {
	var shown []string
	for _, f := range flaws {
		shown = append(shown, f.check)
	}
	for _, c := range checks {
		require.Contains(t, shown, c.name)
	}
}

func TestAFailedCheckLeavesTheStoreClean(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMemory(t, "store", styles["locking"], "Recover lists branches twice")
		failing := check{body: func(s *suite) {
			s.writer(newValue, newName())
			s.listed(s.writer(newValue, newName()).prepare())
		}}
		require.Error(t, failing.run(t, &session{owner: t, h: m.harness()}))
		require.Empty(t, m.branches)
	})
}

func TestABadHarnessIsNamed(t *testing.T) {
	for want, spoil := range map[string]func(*Harness){
		"Harness.Open is required":      func(h *Harness) { h.Open = nil },
		"Harness.Write is required":     func(h *Harness) { h.Write = nil },
		"Harness.Read is required":      func(h *Harness) { h.Read = nil },
		"Harness.Committed is required": func(h *Harness) { h.Committed = nil },
		"Harness.Connections is 1":      func(h *Harness) { h.Connections = 1 },
	} {
		h := newMemory(t, "store", style{}, "").harness()
		require.NoError(t, h.validate())
		spoil(&h)
		require.ErrorContains(t, h.validate(), want)
	}
}

// Run reports to a real T, so this test runs it in a process of its own.
func TestRunReports(t *testing.T) {
	const variable = "XATEST_FLAW"
	if flaw := os.Getenv(variable); flaw != "" {
		h := newMemory(t, "store", styles["snapshots"], flaw).harness()
		Run(t, Harness{Open: h.Open, Write: h.Write, Read: h.Read, Committed: h.Committed, VoteNo: h.VoteNo})
		return
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^TestRunReports$/^(Wrote|VoteNo|Crash)$")
	child.Env = append(os.Environ(), variable+"=Wrote is never true")
	out, err := child.CombinedOutput()
	require.Error(t, err)
	for _, want := range []string{
		"--- FAIL: TestRunReports/Wrote",
		"promise: Wrote reports whether",
		"broken:  Wrote is false after a write",
		"Begin of branch 2",
		"--- PASS: TestRunReports/VoteNo",
		"Crash is not checked: Harness.Crash is not set",
	} {
		require.Contains(t, string(out), want)
	}
	require.NotContains(t, string(out), "TestRunReports/Crash")
}

//go:build !failpoints

package tm

import "github.com/tmd-project/tmd/internal/tm/internal/protocol"

// A normal build has no crash points: see crash_on.go.

func checkCrashPoint() error                      { return nil }
func (*Manager) crashBefore(protocol.Action) bool { return false }
func (*Manager) crashAfterDecision()              {}
func (*Manager) crashMidCommit(string)            {}

// Package xatest checks an adapter against the contract in package xa. Call
// [Run] from a test, with a [Harness] for a store that nothing else is using:
//
//	xatest.Run(t, xatest.Harness{
//		Open:      func(t *testing.T) xa.Resource { return open(t, url) },
//		Write:     func(k, v string) json.RawMessage { return fmt.Appendf(nil, `{"put":%q,"value":%q}`, k, v) },
//		Read:      func(k string) json.RawMessage { return fmt.Appendf(nil, `{"get":%q}`, k) },
//		Committed: func(t *testing.T, k string) string { return peek(t, url, k) },
//	})
//
// The suite behaves as the manager does, and leaves the adapter the choices that
// the contract leaves it. A conflict may show at Exec, Prepare or Commit, as a
// wait or as a retryable error. Phase two may fail and is then tried again. A
// store need keep no evidence of how a branch ended. Beyond the contract, the
// suite expects the answers that make a commit cheap: Wrote is right about the
// harness's operations, and a branch that only read votes read-only.
//
// Checks run one after another, each on new keys. Only one resource is open on
// the store at a time, with at most four active branches, or one more than
// Harness.Connections. A call fails its check if it takes 30 seconds, or goes on
// for 5 after its context has ended. A failure gives the promise, what was seen,
// and the calls that led there; mend the first failure first.
package xatest

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tmd-project/tmd/xa"
)

// Harness connects the suite to one store. Keys are 64 bytes of a-z and 0-9, and
// values at most 32 of those and '-'. The suite adds a "resource" member to an
// operation that has none. Functions that take no t may be called concurrently.
//
// The first four fields are required. Each of the others enables more checks.
type Harness struct {
	// Open opens a resource, on the same store each time. It gets Run's t. The
	// suite closes the resource.
	Open func(t *testing.T) xa.Resource
	// Write builds an operation that stores a value under a key, replacing any other.
	Write func(key, value string) json.RawMessage
	// Read builds an operation whose result holds the key's value.
	Read func(key string) json.RawMessage
	// Committed returns the key's committed value, or "", without waiting for
	// locks. It is called only while a resource is open, and may use that.
	Committed func(t *testing.T, key string) string

	// Connections is the MaxConnections that Open configures: 4 or more.
	Connections int
	// ReadLocks says that a serializable branch which votes read-only keeps
	// writers off what it read. PostgreSQL's do not.
	ReadLocks bool
	// VoteNo builds an operation that Exec accepts after a Write to the key,
	// and that makes Prepare vote no.
	VoteNo func(key string) json.RawMessage
	// Crash stops the store without warning, and returns once Open can succeed.
	// The suite then closes the resource that was open, ignoring any error.
	Crash func(t *testing.T)
	// FinishByHand commits or rolls back a prepared branch as an operator
	// would. No resource is open meanwhile.
	FinishByHand func(t *testing.T, xid xa.XID, commit bool)
	// OpenOther opens a resource on a different store. The suite closes it.
	OpenOther func(t *testing.T) xa.Resource
	// PrepareForeign prepares a transaction that is not tmd's in the store, and
	// removes it with t.Cleanup.
	PrepareForeign func(t *testing.T)
}

// Run runs each check as a subtest, and logs those that the harness does not enable.
func Run(t *testing.T, h Harness) {
	t.Helper()
	if err := h.validate(); err != nil {
		t.Fatal(err)
	}
	shared := &session{owner: t, h: h}
	defer func() {
		if err := shared.end(); err != nil {
			t.Error(err)
		}
	}()
	for _, c := range checks {
		if !h.has(c.needs) {
			t.Logf("%s is not checked: Harness.%s is not set", c.name, c.needs)
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			if err := c.run(t, shared); err != nil {
				t.Error(err)
			}
		})
	}
}

func (h Harness) validate() error {
	for _, field := range []string{"Open", "Write", "Read", "Committed"} {
		if !h.has(field) {
			return fmt.Errorf("xatest: Harness.%s is required", field)
		}
	}
	if h.Connections != 0 && h.Connections < maxBranches {
		return fmt.Errorf("xatest: Harness.Connections is %d; open the resource with at least %d", h.Connections, maxBranches)
	}
	return nil
}

// has reports whether the named field is set.
func (h Harness) has(field string) bool {
	return map[string]bool{
		"":               true,
		"Open":           h.Open != nil,
		"Write":          h.Write != nil,
		"Read":           h.Read != nil,
		"Committed":      h.Committed != nil,
		"Connections":    h.Connections != 0,
		"ReadLocks":      h.ReadLocks,
		"VoteNo":         h.VoteNo != nil,
		"Crash":          h.Crash != nil,
		"FinishByHand":   h.FinishByHand != nil,
		"OpenOther":      h.OpenOther != nil,
		"PrepareForeign": h.PrepareForeign != nil,
	}[field]
}

// check tests one promise of the contract.
type check struct {
	name    string
	needs   string // an optional field of Harness
	promise string
	body    func(*suite)
}

var checks = slices.Concat(branchChecks, phaseTwoChecks, recoveryChecks, lockChecks, callChecks)

// session is what checks share. One that passes hands its resource on to the
// next, since connecting is most of what the suite costs.
type session struct {
	owner *testing.T // outlasts every resource
	h     Harness
	r     xa.Resource // nil while closed
}

func (shared *session) end() error {
	if shared.r == nil {
		return nil
	}
	s := &suite{session: shared, ctx: shared.owner.Context()}
	return s.report("Close frees the resource.", catch(s.close))
}

// run returns a report if the adapter fails the check.
func (c check) run(t *testing.T, shared *session) error {
	ctx, cancel := context.WithCancel(t.Context())
	s := &suite{session: shared, t: t, ctx: ctx}
	passed := false
	defer func() {
		cancel()
		if !passed {
			s.cleanUp()
		}
	}()
	return s.report(c.promise, catch(func() {
		if s.r == nil {
			s.open()
		}
		c.body(s)
		s.nothingLeft()
		passed = true
	}))
}

func (s *suite) report(promise string, seen violation) error {
	if seen == "" {
		return nil
	}
	return fmt.Errorf("\npromise: %s\nbroken:  %s\nlast calls:\n  %s", promise, seen, strings.Join(s.lastCalls(), "\n  "))
}

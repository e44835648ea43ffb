package main

import (
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

func TestAdvice(t *testing.T) {
	origin := txid.Origin{Node: txid.Address("a"), Journal: txid.NewJournal(), Incarnation: txid.NewIncarnation()}
	id := txid.ID{Issuer: origin, Stamp: 1}.String()
	// A part is "node role state outcome branch-state", and then what it waits for.
	for _, test := range []struct {
		parts       []string
		aIsUp       bool
		safe, risky string
	}{
		{[]string{"a coordinator done committed committed"}, true, "", ""},
		{[]string{"a coordinator preparing undecided prepared", "b subordinate prepared undecided prepared"}, true, "on node a: tmd abort ID", ""},
		{[]string{"b subordinate active undecided active"}, false, "on node b: tmd abort ID", ""},
		{[]string{"b subordinate prepared undecided prepared"}, true, "unless it has decided: tmd abort ID", ""},
		{[]string{"b subordinate prepared undecided prepared"}, false, "start node a on its data directory", "tmd resolve ID --commit|--abort"},
		// Node c may be a latecomer to a transaction that has committed.
		{[]string{"b subordinate prepared undecided prepared", "c subordinate active undecided active"}, false, "start node a", "wrong guess"},
		{[]string{"b subordinate prepared undecided prepared another journal"}, true, "never on an older copy", "wrong guess"},
		{[]string{"b subordinate prepared undecided read_only"}, false, "wait: ", ""},
		{[]string{"b subordinate prepared undecided prepared", "c subordinate done committed committed"}, false, "on node b: tmd resolve ID --commit --reason", ""},
		{[]string{"b subordinate prepared undecided prepared", "c subordinate done aborted aborted"}, false, "on node b: tmd resolve ID --abort --reason", ""},
		{[]string{"a coordinator prepared unknown prepared"}, true, "start the node again", ""},
		{[]string{"a coordinator committing committed committing"}, true, "Finish no branch by hand", "--commit --reason TEXT --abandon"},
		{[]string{"b - stranger unknown stranger"}, false, "start node a on its data directory", "wrong guess"},
		{[]string{"b - stranger unknown stranger"}, true, "never on an older copy", "wrong guess"},
		{[]string{"a coordinator committing committed committing", "b - stranger unknown stranger"}, true, "on node b: tmd resolve ID --commit --reason", ""},
		{[]string{"b subordinate resolved undecided resolved"}, false, "bring back", ""},
		{[]string{"b subordinate resolved undecided aborted"}, false, "leave it", "tmd forget ID"},
	} {
		var parts []api.Status
		for _, text := range test.parts {
			f := strings.Fields(text)
			parts = append(parts, api.Status{
				ID: id, Node: f[0], Role: f[1], State: f[2], Outcome: f[3], WaitingFor: []string{strings.Join(f[5:], " ")},
				Branches: []api.Branch{{Resource: "x", State: f[4], XID: xa.XID{Transaction: id, Branch: origin.Qualifier(1)}.String()}},
			})
		}
		a := advise(parts, func() []observe.Node { return []observe.Node{{Name: "a", Answered: test.aIsUp}} })
		for _, pair := range [][2]string{{a.safe, test.safe}, {a.risky, test.risky}} {
			require.Contains(t, strings.ReplaceAll(pair[0], id, "ID"), pair[1], test.parts)
			require.Equal(t, pair[1] == "", pair[0] == "", "%q: %+v", test.parts, a)
		}
	}
}

func TestBlockers(t *testing.T) {
	wait := func(resource, waiter, holder string) observe.Wait {
		return observe.Wait{Node: "n", Resource: resource, Waiter: waiter, Holder: holder}
	}
	require.Equal(t, []blocker{
		{party{name: "head"}, 3, false},
		{party{name: "one"}, 1, true},
		{party{"process 7", "n/y"}, 1, false},
		{party{name: "two"}, 1, true},
	}, blockers([]observe.Wait{
		wait("x", "last", "process 7"), wait("x", "process 7", "middle"), wait("x", "middle", "head"), wait("x", "last", "head"),
		wait("y", "other", "process 7"),
		wait("x", "one", "two"), wait("y", "two", "one"),
	}))
}

func TestNodeRows(t *testing.T) {
	now := time.Now()
	var out strings.Builder
	require.NoError(t, writeTable(&out, nodeRows([]observe.Node{
		{Name: "a", LastSeen: now.Add(-time.Minute)},
		{
			Name: "b\n", Answered: true, Started: now.Add(-time.Hour), Journal: "nats", Open: 2, InDoubt: 1, OldestInDoubt: now.Add(-time.Second),
			Resources: []observe.Resource{{Name: "x", Error: "refused"}}, StandsInFor: []string{"a"},
		},
	}, now)))
	require.Equal(t, `NODE  STATUS                          JOURNAL  OPEN  IN DOUBT       HEURISTIC  STRANGERS  RESOURCES
a     no answer, last heard 1m0s ago  -        -     -              -          -          -
b\n   up 1h0m0s                       nats     2     1 (oldest 1s)  0          0          x:down

b\n/x is down: refused
b\n stands in for a
`, out.String())
}

func TestConfirm(t *testing.T) {
	for answer, want := range map[string]error{
		"y": nil, "\tYES \r\n": nil, "\ufeffyes\n": nil, "\xff\xfey\x00e\x00s\x00\r\x00\n\x00": nil,
		"no\nyes\n": errDeclined, "yesterday\n": errDeclined, "": errNoAnswer, "\n": errNoAnswer,
	} {
		require.Equal(t, want, confirm(strings.NewReader(answer), io.Discard, false), "%q", answer)
	}
	require.Equal(t, errDeclined, confirm(strings.NewReader("\n"), io.Discard, true))

	// A person may take an hour. A pipe may not.
	for terminal, want := range map[bool]error{true: nil, false: errNoAnswer} {
		synctest.Test(t, func(t *testing.T) {
			in, keys := io.Pipe()
			defer func() { _ = keys.Close() }()
			defer time.AfterFunc(time.Hour, func() { _, _ = io.WriteString(keys, "yes\n") }).Stop()
			require.Equal(t, want, confirm(in, io.Discard, terminal))
		})
	}
}

package torture

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

func rules(violations []violation) (names []string) {
	for _, v := range violations {
		names = append(names, v.rule)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// The fault is placed by hand, so that nothing is left to chance: the daemon dies
// after it has answered "committed", with PostgreSQL yet to be told.
func TestBrokenBuildIsCaught(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		binary func() (string, error)
		want   []string
	}{
		"sound":  {soundBuild, nil},
		"broken": {brokenBuild, []string{ruleCommit, ruleOutcome, ruleTotal}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, c.binary, "file", []string{"a"}, openPostgres)
			n := w.nodes[0]
			n.toDatabases[0].On("COMMIT PREPARED", testenv.CutLink)
			tr := &transfer{marker: "m", at: n, timeout: patience, legs: []leg{{w.banks[0], n, direct, 0, -5}, {w.banks[1], n, direct, 0, 5}}}
			w.carryOut(tr)
			require.Equal(t, client.Committed, tr.outcome(), "%v", tr)
			require.NoError(t, await(func() error { return w.banks[1].idle(t.Context()) }))
			restart := n.kill()
			n.toDatabases[0].Restore()
			restart()
			w.check()
			require.ElementsMatch(t, c.want, rules(w.found()), "%v", w.found())
		})
	}
}

func TestEachRuleCanFail(t *testing.T) {
	from, to, n := &bank{name: "from"}, &bank{name: "to"}, &node{name: "a"}
	type held struct{ markers, balance int }
	for _, c := range []struct {
		told     []client.Outcome
		from, to held
		want     []string
	}{
		{[]client.Outcome{client.Committed}, held{1, -5}, held{1, 5}, nil},
		{[]client.Outcome{client.Aborted}, held{}, held{}, nil},
		{[]client.Outcome{client.Unknown}, held{}, held{}, nil},
		{[]client.Outcome{client.Unknown, client.Aborted}, held{1, -5}, held{1, 5}, nil},
		{[]client.Outcome{client.Aborted, client.Committed}, held{}, held{}, []string{ruleCommit}},
		{[]client.Outcome{client.Aborted}, held{1, -5}, held{1, 5}, []string{ruleAbort}},
		{[]client.Outcome{client.Unknown}, held{1, -5}, held{}, []string{rulePartial, ruleTotal}},
		{[]client.Outcome{client.Committed}, held{2, -10}, held{2, 10}, []string{ruleMarker, ruleBalance}},
		{[]client.Outcome{client.Committed}, held{1, -4}, held{1, 4}, []string{ruleBalance}},
	} {
		tr := &transfer{marker: "m", at: n, legs: []leg{{from, n, direct, 0, -5}, {to, n, direct, 0, 5}}}
		for _, outcome := range c.told {
			tr.attempts = append(tr.attempts, attempt{outcome: outcome})
		}
		found := audit([]*transfer{tr}, map[*bank]books{
			from: {[accounts]int{c.from.balance}, map[string]int{"m": c.from.markers}},
			to:   {[accounts]int{c.to.balance}, map[string]int{"m": c.to.markers}},
		})
		assert.ElementsMatch(t, c.want, rules(found), "%+v", c)
	}

	base := usage{goroutines: 30, files: 20}
	pools := `tmd_pool_connections{pool="work",resource="mysql",state="idle"}`
	assert.NoError(t, metrics{"go_goroutines": 38, "process_open_fds": 28, pools: 8}.usage().within(base))
	assert.Error(t, metrics{"go_goroutines": 38, "process_open_fds": 20}.usage().within(base))
	assert.Error(t, metrics{"go_goroutines": 30, "process_open_fds": 28}.usage().within(base))
	assert.Error(t, inspectLog("a", "ready\npanic: nil map\n"))
}

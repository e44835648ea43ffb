package sidecar

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/xa"
)

// series has the value of each line of a scrape, by its name and labels.
type series map[string]float64

func parseSeries(t *testing.T, text string) series {
	t.Helper()
	all := series{}
	for line := range strings.Lines(text) {
		if at := strings.LastIndexByte(line, ' '); line[0] != '#' {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[at+1:]), 64)
			require.NoError(t, err, text)
			all[line[:at]] = value
		}
	}
	return all
}

func (x *metrics) series(t *testing.T) series {
	page := httptest.NewRecorder()
	promhttp.HandlerFor(x.registry, promhttp.HandlerOpts{}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	return parseSeries(t, page.Body.String())
}

func (d *daemon) scrape() series { return parseSeries(d.t, d.get("/metrics").text) }

// awaitSeries waits, since a transaction is counted after its caller is answered.
func (d *daemon) awaitSeries(want series) {
	d.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		got := d.scrape()
		maps.DeleteFunc(got, func(name string, _ float64) bool { _, wanted := want[name]; return !wanted })
		if maps.Equal(want, got) || time.Now().After(deadline) {
			require.Equal(d.t, want, got)
			return
		}
	}
}

func TestMetricsCountOutcomes(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	d.post("", twoStores("")).is(200, "committed")
	d.awaitSeries(series{
		`tmd_phase_duration_seconds_count{phase="work"}`: 1, `tmd_phase_duration_seconds_count{phase="journal"}`: 1,
		`tmd_phase_duration_seconds_count{phase="commit"}`: 1, `tmd_commit_duration_seconds_count`: 1,
	})
	before := d.scrape()
	d.post("", twoStores("")).is(200, "committed")
	d.awaitSeries(series{"tmd_journal_records_total": before["tmd_journal_records_total"] + 2})
	require.Greater(t, d.scrape()["tmd_journal_syncs_total"], before["tmd_journal_syncs_total"])

	d.post("", twoStores("vote no")).is(409, "aborted")
	d.post(d.begin()+"/abort", "").is(200, "aborted")
	d.post("", `{"ops": [{"resource": "a", "fail": "an_adapters_own"}]}`).is(409, "aborted")
	d.post("", `{"commit": true, "ops": [{"resource": "a", "put": "k", "fault": "lose commit"}]}`).is(503, "unknown")
	d.begin()
	d.awaitSeries(series{
		`tmd_transactions_total{outcome="committed",role="coordinator"}`: 2,
		`tmd_transactions_total{outcome="aborted",role="coordinator"}`:   3,
		`tmd_transactions_total{outcome="unknown",role="coordinator"}`:   1,
		`tmd_transactions_total{outcome="committed",role="subordinate"}`: 0,
		`tmd_commit_duration_seconds_count`:                              2,

		`tmd_aborts_total{code="vote_no"}`: 1, `tmd_aborts_total{code="aborted"}`: 1, `tmd_aborts_total{code="other"}`: 1,
		`tmd_aborts_total{code="deadlock"}`: 0, "tmd_transactions_open": 1, "tmd_in_doubt": 0, `tmd_resource_up{resource="a"}`: 1,
	})
}

// unreachable is a store that fails its scans.
type unreachable struct{ *memory }

func (unreachable) Recover(context.Context) ([]xa.Held, error) { return nil, errDisk }

// wrapStore changes one of the daemon's stores before it starts.
func (d *daemon) wrapStore(name string, r xa.Resource) {
	open := d.adapters[0].Open
	d.adapters[0].Open = func(ctx context.Context, cfg xa.Config) (xa.Resource, error) {
		if cfg.Name == name {
			return r, nil
		}
		return open(ctx, cfg)
	}
}

func TestMetricsShowTrouble(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, `resources.c.type = "memory"`)
	d.wrapStore("c", unreachable{newMemory()})
	d.a.prepared[xa.XID{Transaction: "of-another", Branch: "journal"}] = &memoryBranch{}
	require.NoError(t, d.start())
	d.awaitSeries(series{"tmd_strangers": 1, `tmd_resource_up{resource="b"}`: 1, `tmd_resource_up{resource="c"}`: 0})

	began := time.Now()
	stuck := d.postInBackground("", twoStores("hold commit"))
	await(t, d.b.held)
	held := time.Now()
	d.awaitSeries(series{"tmd_in_doubt": 1})
	least := time.Since(held).Seconds()
	oldest := d.scrape()["tmd_in_doubt_oldest_seconds"]
	require.GreaterOrEqual(t, oldest, least)
	require.LessOrEqual(t, oldest, time.Since(began).Seconds())
	close(d.b.release)
	await(t, stuck).is(200, "committed")
	d.awaitSeries(series{"tmd_in_doubt": 0, "tmd_in_doubt_oldest_seconds": 0, "tmd_heuristic": 0})

	id := d.post("", twoStores("heuristic")).ID
	d.awaitSeries(series{"tmd_heuristic": 1, "tmd_transactions_open": 0})
	require.Equal(t, 200, d.post("/"+id+"/forget", "").status)
	d.awaitSeries(series{"tmd_heuristic": 0})
}

// endedAfter has a timeline whose first state lasts 1 s, and each next one twice as long.
func endedAfter(role, outcome, states string) observe.Ended {
	e := observe.Ended{ID: "id", Role: role, Outcome: outcome}
	for i, state := range strings.Fields(states) {
		at := time.Unix(1<<i, 0)
		e.Timeline = append(e.Timeline, observe.Event{At: at, Branch: "a", State: "committing"}, observe.Event{At: at, State: state})
	}
	return e
}

const twoPhases = "active preparing forcing committing done"

func TestPhaseDurations(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		ended observe.Ended
		want  string // work, prepare, journal, commit; and the whole commit
	}{
		"two phases":  {endedAfter(roleCoordinator, "committed", twoPhases), "1 2 4 8 14"},
		"one phase":   {endedAfter(roleCoordinator, "committed", "active committing done"), "1 0 0 2 2"},
		"voted no":    {endedAfter(roleCoordinator, "aborted", "active preparing aborting done"), "1 2 0 0 0"},
		"subordinate": {endedAfter(roleSubordinate, "committed", "active preparing forcing prepared committing done"), "1 2 4 16 0"},
		"recovered":   {endedAfter(roleCoordinator, "committed", "committing done"), "0 0 0 0 0"},
	} {
		x := newMetrics()
		x.count(c.ended)
		all := x.series(t)
		var got []string
		for phase := range strings.FieldsSeq("work prepare journal commit") {
			got = append(got, fmt.Sprint(all[`tmd_phase_duration_seconds_sum{phase="`+phase+`"}`]))
		}
		got = append(got, fmt.Sprint(all["tmd_commit_duration_seconds_sum"]))
		require.Equal(t, c.want, strings.Join(got, " "), name)
	}
}

func TestCountingDoesNotAllocate(t *testing.T) {
	x := newMetrics()
	for _, outcome := range []string{"committed", "aborted"} {
		e := endedAfter(roleCoordinator, outcome, twoPhases)
		require.Zero(t, testing.AllocsPerRun(1000, func() { x.count(e) }))
	}
}

func BenchmarkCounting(b *testing.B) {
	x, e := newMetrics(), endedAfter(roleCoordinator, "committed", twoPhases)
	for b.Loop() {
		x.count(e)
	}
}

// withPools is a store that brings every optional metric.
type withPools struct{ *memory }

func (withPools) Pools() []observe.Pool {
	return []observe.Pool{{Name: "work", InUse: 1, Idle: 2, Limit: 3, Waits: new(uint64(4))}}
}

func (withPools) BufferPool() observe.BufferPool {
	return observe.BufferPool{Used: 5, Limit: 6, Hits: 7, Misses: 8}
}

func TestAlertsAndManualNameWhatIsServed(t *testing.T) {
	t.Parallel()
	d := newDaemon(t)
	d.wrapStore("a", withPools{d.a})
	require.NoError(t, d.start())
	d.awaitSeries(series{
		`tmd_pool_connections{pool="work",resource="a",state="in_use"}`: 1, `tmd_pool_connections{pool="work",resource="a",state="idle"}`: 2,
		`tmd_pool_max_connections{pool="work",resource="a"}`: 3, `tmd_pool_waits_total{pool="work",resource="a"}`: 4,
		`tmd_buffer_pool_bytes{resource="a"}`: 5, `tmd_buffer_pool_max_bytes{resource="a"}`: 6,
		`tmd_buffer_pool_hits_total{resource="a"}`: 7, `tmd_buffer_pool_misses_total{resource="a"}`: 8,
	})
	page := d.get("/metrics").text
	served := slices.Collect(maps.Keys(parseSeries(t, page)))
	manual := func(name string) string {
		text, err := os.ReadFile("../docs/" + name)
		require.NoError(t, err)
		return string(text)
	}
	alerts, monitoring, runbook := deployed(t, "alerts.yaml"), manual("monitoring.md"), manual("runbook.md")

	equality := regexp.MustCompile(`\w+="[^"]*"`)
	selectors := regexp.MustCompile(`\b(tmd_\w+)(\{.*?\})?`).FindAllStringSubmatch(alerts+monitoring+runbook, -1)
	require.NotEmpty(t, selectors)
	for _, selector := range selectors {
		require.True(t, slices.ContainsFunc(served, func(s string) bool {
			name, labels, _ := strings.Cut(s, "{")
			return (name == selector[1] || name == selector[1]+"_count") &&
				!slices.ContainsFunc(equality.FindAllString(selector[2], -1), func(label string) bool { return !strings.Contains(labels, label) })
		}), "nothing matches %s", selector[0])
	}
	for _, family := range regexp.MustCompile(`# TYPE (tmd_\w+)`).FindAllStringSubmatch(page, -1) {
		require.Contains(t, monitoring, "`"+family[1]+"`")
	}

	var file struct {
		Groups []struct {
			Name  string
			Rules []struct {
				Alert, Expr         string
				For                 time.Duration
				Labels, Annotations map[string]string
			}
		}
	}
	decoder := yaml.NewDecoder(strings.NewReader(alerts))
	decoder.KnownFields(true)
	require.NoError(t, decoder.Decode(&file))
	require.Len(t, file.Groups[0].Rules, strings.Count(runbook, "\n## Tmd"))
	for _, rule := range file.Groups[0].Rules {
		require.Contains(t, runbook, "\n## "+rule.Alert+"\n")
		require.Equal(t, "docs/runbook.md#"+strings.ToLower(rule.Alert), rule.Annotations["runbook"])
	}
}

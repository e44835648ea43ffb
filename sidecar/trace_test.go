package sidecar

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/trace"

	"github.com/tmd-project/tmd/internal/testenv"
)

// collectedSpan is a span as OTLP's JSON spells it, apart from the exporter's own types.
type collectedSpan struct {
	TraceID, SpanID, ParentSpanID, Name string
	StartTimeUnixNano, EndTimeUnixNano  string
	Attributes                          collectedAttributes
	Status                              struct{ Code int }

	node string
}

type collectedAttributes []struct {
	Key   string
	Value struct{ StringValue string }
}

func (all collectedAttributes) get(key string) string {
	for _, a := range all {
		if a.Key == key {
			return a.Value.StringValue
		}
	}
	return ""
}

type collector struct {
	*httptest.Server
	refusing atomic.Bool

	mu    sync.Mutex
	spans []collectedSpan
}

func startCollector(t *testing.T) *collector {
	c := &collector{}
	c.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body struct {
			ResourceSpans []struct {
				Resource   struct{ Attributes collectedAttributes }
				ScopeSpans []struct{ Spans []collectedSpan }
			}
		}
		if err := json.NewDecoder(r.Body).Decode(&body); err != nil || r.URL.Path != "/v1/traces" || r.Header.Get("Content-Type") != "application/json" {
			t.Errorf("the collector got %s %v: %v", r.URL.Path, r.Header, err)
			return
		}
		if c.refusing.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, s := range body.ResourceSpans[0].ScopeSpans[0].Spans {
			s.node = body.ResourceSpans[0].Resource.Attributes.get("service.instance.id")
			c.spans = append(c.spans, s)
		}
	}))
	t.Cleanup(c.Close)
	return c
}

func (c *collector) where(match func(collectedSpan) bool) []collectedSpan {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.spans), func(s collectedSpan) bool { return !match(s) })
}

// parts returns the top span of each node in a transaction, by node.
func (c *collector) parts(id string) []collectedSpan {
	parts := c.where(func(s collectedSpan) bool { return s.Attributes.get("tmd.transaction.id") == id })
	slices.SortFunc(parts, func(a, b collectedSpan) int { return cmp.Compare(a.node, b.node) })
	return parts
}

// stagesOf names the spans that a part's own node put below it.
func (c *collector) stagesOf(t *testing.T, part collectedSpan) (names []string) {
	for _, s := range c.where(func(s collectedSpan) bool { return s.ParentSpanID == part.SpanID && s.node == part.node }) {
		require.Equal(t, part.TraceID, s.TraceID)
		require.True(t, slices.IsSorted([]string{part.StartTimeUnixNano, s.StartTimeUnixNano, s.EndTimeUnixNano, part.EndTimeUnixNano}), s)
		names = append(names, s.Name)
	}
	return names
}

func TestSpansAcrossNodes(t *testing.T) {
	t.Parallel()
	const callerTrace, callerSpan = "0123456789abcdef0123456789abcdef", "1122334455667788"
	c, addr := startCollector(t), testenv.Addr(t)
	hub := newDaemon(t, "node = 'hub'", fmt.Sprintf("nats.listen = %q\notlp_endpoint = %q", addr, c.URL+"/"))
	edge := newDaemon(t, "node = 'edge'", fmt.Sprintf("nats.url = %q\notlp_endpoint = %q", addr, c.URL+"/v1/traces"))
	for _, d := range []*daemon{hub, edge} {
		d.spanGrace = patience
		require.NoError(t, d.start())
	}
	edge.reachesHub()
	run := func(traceparent, end string) string {
		body := `{"timeout": "1h", "label": "pay \"x\"", "ops": [{"resource": "a", "put": "k"}]}`
		id := edge.do(http.MethodPost, transactions, strings.NewReader(body), header("Traceparent", traceparent)).is(201, "undecided").ID
		hub.post("/"+id+"/ops", `{"ops": [{"resource": "b", "put": "k"}]}`).is(200, "undecided")
		if end == "commit" {
			edge.post("/"+id+"/commit", "").is(200, "committed")
		} else {
			edge.post("/"+id+"/ops", `{"ops": [{"resource": "a", "fail": "conflict"}]}`).is(409, "aborted")
		}
		return id
	}
	alone, garbled, failed := run("", "commit"), run("00-zz", "commit"), run("", "fail")
	called, unsampled := run("00-"+callerTrace+"-"+callerSpan+"-01", "commit"), run("00-"+callerTrace+"-"+callerSpan+"-00", "commit")
	for _, id := range []string{alone, garbled, failed, called} {
		eventually(t, func() bool { return len(c.parts(id)) >= 2 })
	}
	for _, d := range []*daemon{edge, hub} {
		d.stop() // which sends what is left
		require.NoError(t, d.wait())
	}

	require.Empty(t, c.parts(unsampled))
	traces := map[string]bool{}
	for _, id := range []string{alone, garbled, failed, called} {
		parts := c.parts(id)
		require.Len(t, parts, 2)
		top, below := parts[0], parts[1]
		traces[top.TraceID] = true
		require.Equal(t, "edge transaction, hub subordinate", fmt.Sprintf("%s %s, %s %s", top.node, top.Name, below.node, below.Name))
		require.Equal(t, top.TraceID+top.SpanID, below.TraceID+below.ParentSpanID)
		require.Equal(t, `pay "x"`, below.Attributes.get("tmd.label"))
		if id == called {
			require.Equal(t, callerTrace+callerSpan, top.TraceID+top.ParentSpanID)
		} else {
			require.Empty(t, top.ParentSpanID)
		}
		if id == failed {
			require.Equal(t, "2 aborted conflict", fmt.Sprint(top.Status.Code, " ", top.Attributes.get("tmd.outcome"), " ", top.Attributes.get("tmd.error.code")))
			require.Subset(t, c.stagesOf(t, top), []string{"work", "abort", "abort a"})
			continue
		}
		require.Zero(t, top.Status.Code)
		require.Subset(t, c.stagesOf(t, top), []string{"work", "prepare", "journal", "commit", "work a", "prepare a", "commit a", "prepare hub/*", "commit hub/*"})
		require.ElementsMatch(t, c.stagesOf(t, below), []string{"work", "prepare", "journal", "wait", "commit", "work b", "prepare b", "commit b"})
	}
	require.Len(t, traces, 4)
}

// Nodes of different versions share traces only while this holds.
func TestSpanIDsOfATransaction(t *testing.T) {
	span := coordinatorSpan("abc", trace.SpanContext{})
	require.Equal(t, "ba7816bf8f01cfea414140de5dae2223 b00361a396177a9c", fmt.Sprint(span.TraceID(), " ", span.SpanID()))
}

func TestCollectorOutage(t *testing.T) {
	t.Parallel()
	c := startCollector(t)
	c.refusing.Store(true)
	d := startDaemon(t, fmt.Sprintf("otlp_endpoint = %q", c.URL))
	for lost := range 2 {
		d.post("", twoStores("")).is(200, "committed")
		d.awaitSeries(series{"tmd_traces_dropped_total": float64(lost + 1)})
	}
	c.refusing.Store(false)
	id := d.post("", twoStores("")).is(200, "committed").ID
	eventually(t, func() bool { return strings.Contains(d.logText(), "takes spans again") })
	require.Len(t, c.parts(id), 1)
	require.Equal(t, 1, strings.Count(d.logText(), "503 Service Unavailable"))
}

func TestCollectorURLIsNotLogged(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, `otlp_endpoint = "http://secret:secret@`+testenv.Addr(t)+`/secret?key=secret"`)
	d.spanGrace = patience
	require.NoError(t, d.start())
	d.post("", twoStores("")).is(200, "committed")
	d.stop()
	require.NoError(t, d.wait())
	require.Contains(t, d.logText(), "connection refused")
	require.NotContains(t, d.logText(), "secret")
}

func TestSilentCollectorBlocksNothing(t *testing.T) {
	t.Parallel()
	called := make(chan struct{}, 1)
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		select {
		case called <- struct{}{}:
		default:
		}
		<-r.Context().Done()
	}))
	defer silent.Close()
	counts := newMetrics()
	spans, err := startTracer(silent.URL, "n", counts.droppedTraces, hclog.NewNullLogger())
	require.NoError(t, err)
	spans.exporter.client.Timeout = 0 // so that whatever waits for it waits for ever

	done := make(chan struct{})
	go func() {
		defer close(done)
		e := endedAfter(roleCoordinator, "committed", twoPhases)
		for range 3 * maxUntraced {
			spans.add(e)
		}
		<-called
		spans.close(time.Millisecond)
	}()
	await(t, done)
	require.Greater(t, counts.series(t)["tmd_traces_dropped_total"], float64(maxUntraced))
}

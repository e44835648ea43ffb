package sidecar

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm"
)

// maxUntraced bounds the ended transactions that wait for a slow collector.
const maxUntraced = 4096

// spanNames has the states that get a span.
var spanNames = map[string]string{
	"active": "work", "preparing": "prepare", "forcing": "journal", "prepared": "wait", "committing": "commit", "aborting": "abort",
}

// tracer turns the timelines of ended transactions into spans, on a goroutine of
// its own. Nodes exchange nothing for it but the caller's trace context: each
// works out the coordinator's span from the transaction's ID.
type tracer struct {
	provider      *sdktrace.TracerProvider
	spans         trace.Tracer
	exporter      *otlpExporter
	dropped       prometheus.Counter
	queue         chan observe.Ended
	stop, stopped chan struct{}
}

func startTracer(endpoint, node string, dropped prometheus.Counter, log hclog.Logger) (*tracer, error) {
	exporter, err := newOTLPExporter(endpoint, dropped, log)
	if err != nil {
		return nil, err
	}
	provider := sdktrace.NewTracerProvider(
		// Blocking leaves the dropping to add, which drops whole transactions and counts them.
		sdktrace.WithBatcher(exporter, sdktrace.WithBlocking(), sdktrace.WithBatchTimeout(time.Second)),
		// Any other sampler could keep one node's part of a transaction and drop another's.
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.AlwaysSample())),
		sdktrace.WithIDGenerator(spanIDs{}),
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", "tmd"), attribute.String("service.instance.id", node))),
	)
	t := &tracer{
		provider: provider, spans: provider.Tracer(otlpScope), exporter: exporter, dropped: dropped,
		queue: make(chan observe.Ended, maxUntraced), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	go t.run()
	return t, nil
}

// add never blocks.
func (t *tracer) add(e observe.Ended) {
	// A node that was refused when it tried to join has no branch, and was never told the trace context.
	if len(e.Timeline) == 0 || e.Role != roleCoordinator && (e.Role != roleSubordinate || !slices.ContainsFunc(e.Timeline, ofBranch)) {
		return
	}
	select {
	case t.queue <- e:
	default:
		t.dropped.Inc()
	}
}

func ofBranch(e observe.Event) bool { return e.Branch != "" }

func (t *tracer) run() {
	defer close(t.stopped)
	for t.exporter.ctx.Err() == nil {
		select {
		case e := <-t.queue:
			t.emit(e)
		case <-t.stop:
			if len(t.queue) == 0 {
				return
			}
		}
	}
}

// close sends what is left, if the collector takes it in time and was not failing already.
func (t *tracer) close(patience time.Duration) {
	if t.exporter.failing.Load() {
		patience = 0
	}
	defer time.AfterFunc(patience, t.exporter.giveUp).Stop()
	close(t.stop)
	<-t.stopped
	_ = t.provider.Shutdown(context.Background()) // the exporter logs its own failures
}

// emit makes a span for this node's part, and below it one for each stage of that part and of its branches.
func (t *tracer) emit(e observe.Ended) {
	name, parent := "transaction", propagation.TraceContext{}.Extract(context.Background(), propagation.MapCarrier{"traceparent": e.TraceParent})
	coordinator := coordinatorSpan(e.ID, trace.SpanContextFromContext(parent))
	if !coordinator.IsSampled() {
		return
	}
	if e.Role == roleCoordinator {
		parent = context.WithValue(parent, spanIDs{}, coordinator)
	} else {
		name, parent = roleSubordinate, trace.ContextWithRemoteSpanContext(parent, coordinator)
	}
	_, part := t.spans.Start(parent, name, trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(e.Timeline[0].At),
		trace.WithAttributes(attribute.String("tmd.transaction.id", e.ID), attribute.String("tmd.outcome", e.Outcome)))
	if e.Label != "" {
		part.SetAttributes(attribute.String("tmd.label", e.Label))
	}
	if e.Code != "" {
		part.SetAttributes(attribute.String("tmd.error.code", e.Code))
	}
	if e.Outcome != string(tm.Committed) && e.Code != string(tm.AbortRequested) {
		part.SetStatus(codes.Error, e.Code)
	}
	below := trace.ContextWithSpan(context.Background(), part)
	var branches []string
	for _, event := range e.Timeline {
		if !slices.Contains(branches, event.Branch) {
			branches = append(branches, event.Branch)
			t.emitStages(below, e.Timeline, event.Branch)
		}
	}
	part.End(trace.WithTimestamp(e.Timeline[len(e.Timeline)-1].At))
}

func (t *tracer) emitStages(parent context.Context, timeline []observe.Event, branch string) {
	for s := range stages(timeline, branch) {
		name := spanNames[s.state]
		if name == "" || (branch != "" && s.state == "prepared") { // a branch's wait is the transaction's
			continue
		}
		if branch != "" {
			name += " " + branch
		}
		_, span := t.spans.Start(parent, name, trace.WithTimestamp(s.from))
		span.End(trace.WithTimestamp(s.to))
	}
}

// coordinatorSpan is the same on every node: it is in the caller's trace if there
// is one. Nodes of different versions must agree, so the derivation cannot change.
func coordinatorSpan(id string, caller trace.SpanContext) trace.SpanContext {
	sum := sha256.Sum256([]byte(id))
	if !caller.IsValid() {
		caller = caller.WithTraceID(trace.TraceID(sum[:16])).WithTraceFlags(trace.FlagsSampled)
	}
	return caller.WithSpanID(trace.SpanID(sum[16:24]))
}

// spanIDs gives a span the IDs that the context holds under this type, or else a random one.
type spanIDs struct{}

func (g spanIDs) NewIDs(ctx context.Context) (trace.TraceID, trace.SpanID) {
	chosen, _ := ctx.Value(g).(trace.SpanContext) // only a coordinator's span is ever a root
	return chosen.TraceID(), chosen.SpanID()
}

func (g spanIDs) NewSpanID(ctx context.Context, _ trace.TraceID) (id trace.SpanID) {
	if chosen, ok := ctx.Value(g).(trace.SpanContext); ok {
		return chosen.SpanID()
	}
	rand.Read(id[:])
	return id
}

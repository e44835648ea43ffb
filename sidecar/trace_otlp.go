package sidecar

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

const (
	otlpScope    = "github.com/tmd-project/tmd"
	otlpPath     = "/v1/traces"
	otlpTimeout  = 10 * time.Second
	maxOTLPReply = 64 << 10
	// otlpError is OTLP's status code for a failure, which is not the SDK's.
	otlpError = 2
)

// otlpExporter sends spans as OTLP/HTTP in JSON. The official exporter would link
// gRPC, even for HTTP. A batch is tried once.
type otlpExporter struct {
	url     string
	client  *http.Client
	dropped prometheus.Counter
	log     hclog.Logger
	// After giveUp, every export fails at once.
	ctx     context.Context
	giveUp  context.CancelFunc
	failing atomic.Bool
}

func newOTLPExporter(endpoint string, dropped prometheus.Counter, log hclog.Logger) (*otlpExporter, error) {
	u, err := url.Parse(endpoint)
	if err != nil {
		return nil, errors.New("otlp_endpoint is not a URL") // the cause would quote any password
	}
	if u.Path = strings.TrimRight(u.Path, "/"); !strings.HasSuffix(u.Path, otlpPath) {
		u.Path += otlpPath
	}
	x := &otlpExporter{url: u.String(), dropped: dropped, log: log, client: &http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment},
		Timeout:   otlpTimeout,
		// A redirect could turn the POST into a GET that succeeds.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	x.ctx, x.giveUp = context.WithCancel(context.Background())
	return x, nil
}

// ExportSpans logs the start and the end of an outage. It returns no error,
// which the SDK would print past the node's logger, once for each batch.
func (x *otlpExporter) ExportSpans(_ context.Context, spans []sdktrace.ReadOnlySpan) error {
	if len(spans) == 0 {
		return nil
	}
	if err := x.post(spans); err != nil {
		for _, s := range spans {
			if s.SpanKind() == trace.SpanKindServer { // one for each transaction
				x.dropped.Inc()
			}
		}
		if !x.failing.Swap(true) {
			x.log.Warn("dropping spans: the collector at otlp_endpoint does not take them", "error", err)
		}
	} else if x.failing.Swap(false) {
		x.log.Info("the collector takes spans again")
	}
	return nil
}

func (x *otlpExporter) Shutdown(context.Context) error {
	x.giveUp()
	x.client.CloseIdleConnections()
	return nil
}

func (x *otlpExporter) post(spans []sdktrace.ReadOnlySpan) error {
	body, err := json.Marshal(otlpRequestOf(spans))
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(x.ctx, http.MethodPost, x.url, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := x.client.Do(req)
	if err != nil {
		return withoutURL(err)
	}
	defer func() { _ = resp.Body.Close() }()
	_, _ = io.CopyN(io.Discard, resp.Body, maxOTLPReply) // so that the connection is kept
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("it answers %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return nil
}

// withoutURL drops the URL from an error, since it may hold a key.
func withoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}

// The parts of OTLP's ExportTraceServiceRequest that tmd's spans need. IDs are in hex.
type (
	otlpRequest struct {
		ResourceSpans [1]struct {
			Resource struct {
				Attributes []otlpAttribute `json:"attributes"`
			} `json:"resource"`
			ScopeSpans [1]struct {
				Scope struct {
					Name string `json:"name"`
				} `json:"scope"`
				Spans []otlpSpan `json:"spans"`
			} `json:"scopeSpans"`
		} `json:"resourceSpans"`
	}
	otlpSpan struct {
		TraceID    string          `json:"traceId"`
		SpanID     string          `json:"spanId"`
		Parent     string          `json:"parentSpanId,omitempty"`
		Name       string          `json:"name"`
		Kind       int             `json:"kind"`
		Start      int64           `json:"startTimeUnixNano,string"`
		End        int64           `json:"endTimeUnixNano,string"`
		Attributes []otlpAttribute `json:"attributes,omitempty"`
		Status     otlpStatus      `json:"status,omitzero"`
	}
	otlpStatus struct {
		Code    int    `json:"code"`
		Message string `json:"message,omitempty"`
	}
	otlpAttribute struct {
		Key   string `json:"key"`
		Value struct {
			String string `json:"stringValue"`
		} `json:"value"`
	}
)

// otlpRequestOf takes spans of one tracer.
func otlpRequestOf(spans []sdktrace.ReadOnlySpan) (req otlpRequest) {
	req.ResourceSpans[0].Resource.Attributes = otlpAttributes(spans[0].Resource().Attributes())
	scope := &req.ResourceSpans[0].ScopeSpans[0]
	scope.Scope.Name, scope.Spans = otlpScope, make([]otlpSpan, len(spans))
	for i, s := range spans {
		out := otlpSpan{
			TraceID: s.SpanContext().TraceID().String(), SpanID: s.SpanContext().SpanID().String(), Name: s.Name(), Kind: int(s.SpanKind()),
			Start: s.StartTime().UnixNano(), End: s.EndTime().UnixNano(), Attributes: otlpAttributes(s.Attributes()),
		}
		if s.Parent().IsValid() {
			out.Parent = s.Parent().SpanID().String()
		}
		if s.Status().Code == codes.Error {
			out.Status = otlpStatus{Code: otlpError, Message: s.Status().Description}
		}
		scope.Spans[i] = out
	}
	return req
}

// otlpAttributes takes strings, which is all that tmd sets.
func otlpAttributes(attributes []attribute.KeyValue) []otlpAttribute {
	out := make([]otlpAttribute, len(attributes))
	for i, a := range attributes {
		out[i].Key, out[i].Value.String = string(a.Key), a.Value.AsString()
	}
	return out
}

package sidecar

import (
	"iter"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

// The roles in an observe.Ended.
const (
	roleCoordinator = "coordinator"
	roleSubordinate = "subordinate"
)

// phaseBuckets are in seconds: from a commit in memory to the default timeout.
var phaseBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}

// abortCodes bounds the label, since adapters and other nodes may bring codes of their own.
var abortCodes = []xa.Code{
	tm.AbortRequested, tm.VoteNo, xa.Invalid, xa.OpFailed, xa.ExpectationFailed, xa.Deadlock, xa.Conflict, xa.Timeout, xa.Limit, xa.Unavailable,
}

// metrics counts a node's transactions as they end. Every series is made up
// front: a commit then looks up no label, and the first event shows as a rise from 0.
type metrics struct {
	registry                               *prometheus.Registry
	coordinator, subordinate               outcomeCounters
	aborts                                 map[xa.Code]prometheus.Counter
	otherAborts, droppedTraces             prometheus.Counter
	work, prepare, journal, commit, decide prometheus.Observer
}

type outcomeCounters struct{ committed, aborted, unknown prometheus.Counter }

func newMetrics() *metrics {
	transactions := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "tmd_transactions_total", Help: "Transactions that have ended on this node.",
	}, []string{"role", "outcome"})
	aborts := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "tmd_aborts_total", Help: "Aborted transactions that this node coordinated, by error code.",
	}, []string{"code"})
	phases := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "tmd_phase_duration_seconds", Help: "Time that ended transactions spent in each phase.", Buckets: phaseBuckets,
	}, []string{"phase"})
	decide := prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "tmd_commit_duration_seconds", Help: "Time from the end of work to the end of phase two, at the coordinator.", Buckets: phaseBuckets,
	})
	outcomes := func(role string) outcomeCounters {
		return outcomeCounters{
			committed: transactions.WithLabelValues(role, string(tm.Committed)),
			aborted:   transactions.WithLabelValues(role, string(tm.Aborted)),
			unknown:   transactions.WithLabelValues(role, string(tm.Unknown)),
		}
	}
	x := &metrics{
		registry:    prometheus.NewRegistry(),
		coordinator: outcomes(roleCoordinator),
		subordinate: outcomes(roleSubordinate),
		aborts:      map[xa.Code]prometheus.Counter{},
		otherAborts: aborts.WithLabelValues("other"),
		work:        phases.WithLabelValues("work"),
		prepare:     phases.WithLabelValues("prepare"),
		journal:     phases.WithLabelValues("journal"),
		commit:      phases.WithLabelValues("commit"),
		decide:      decide,
		droppedTraces: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "tmd_traces_dropped_total", Help: "Transactions whose spans on this node did not reach the collector.",
		}),
	}
	for _, code := range abortCodes {
		x.aborts[code] = aborts.WithLabelValues(string(code))
	}
	x.registry.MustRegister(transactions, aborts, phases, decide, x.droppedTraces,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return x
}

// handler adds what is read at each scrape, and serves it all. It is called once.
func (x *metrics) handler(m *tm.Manager, j nodeJournal, resources map[string]tm.Resource) http.Handler {
	x.registry.MustRegister(nodeCollector{m, j, resources})
	// A compressor would cost more memory than these few kilobytes are worth.
	return promhttp.HandlerFor(x.registry, promhttp.HandlerOpts{DisableCompression: true})
}

// count is on the path of every commit, and allocates nothing.
func (x *metrics) count(e observe.Ended) {
	if e.Role == "" {
		return // only strays of a transaction that was over
	}
	coordinated, outcomes := e.Role == roleCoordinator, &x.subordinate
	if coordinated {
		outcomes = &x.coordinator
	}
	x.timePhases(e.Timeline, coordinated && tm.Outcome(e.Outcome) == tm.Committed)
	switch tm.Outcome(e.Outcome) {
	case tm.Committed:
		outcomes.committed.Inc()
	case tm.Aborted:
		if coordinated {
			x.countAbort(xa.Code(e.Code))
		}
		outcomes.aborted.Inc()
	default:
		outcomes.unknown.Inc()
	}
}

func (x *metrics) countAbort(code xa.Code) {
	if counter, known := x.aborts[code]; known {
		counter.Inc()
	} else {
		x.otherAborts.Inc()
	}
}

func (x *metrics) timePhases(timeline []observe.Event, decided bool) {
	var worked, ended time.Time
	for s := range stages(timeline, "") {
		if s.state == "active" {
			worked = s.to
		} else if worked.IsZero() {
			return // taken up from a journal, so its true times are lost
		}
		ended = s.to
		switch seconds := s.to.Sub(s.from).Seconds(); s.state {
		case "active":
			x.work.Observe(seconds)
		case "preparing":
			x.prepare.Observe(seconds)
		case "forcing":
			x.journal.Observe(seconds)
		case "committing":
			x.commit.Observe(seconds)
		}
	}
	if decided && !worked.IsZero() {
		x.decide.Observe(ended.Sub(worked).Seconds())
	}
}

// stage is the time that a transaction or a branch spent in one state.
type stage struct {
	state    string
	from, to time.Time
}

// stages yields the states that a branch has left, or with "" those of the transaction.
func stages(timeline []observe.Event, branch string) iter.Seq[stage] {
	return func(yield func(stage) bool) {
		var last *observe.Event
		for i := range timeline {
			if e := &timeline[i]; e.Branch == branch {
				if last != nil && !yield(stage{last.State, last.At, e.At}) {
					return
				}
				last = e
			}
		}
	}
}

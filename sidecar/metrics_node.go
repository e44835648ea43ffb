package sidecar

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/tm"
)

var (
	openMetric        = describeMetric("tmd_transactions_open", "Transactions that have begun on this node and not ended.")
	inDoubtMetric     = describeMetric("tmd_in_doubt", "Open transactions that are prepared, or decided and still being finished.")
	oldestMetric      = describeMetric("tmd_in_doubt_oldest_seconds", "How long the oldest of them has been in doubt, or 0.")
	heuristicMetric   = describeMetric("tmd_heuristic", "Transactions with a heuristic report that nobody has forgotten yet.")
	strangersMetric   = describeMetric("tmd_strangers", "Transactions held here that no journal within reach answers for.")
	standInsMetric    = describeMetric("tmd_stand_ins", "Lost nodes whose journals this node has taken over.")
	syncsMetric       = describeMetric("tmd_journal_syncs_total", "Writes of the journal that waited for the disk or for JetStream.")
	recordsMetric     = describeMetric("tmd_journal_records_total", "Records appended to the journal.")
	resourceUpMetric  = describeMetric("tmd_resource_up", "1 if the resource answered its last scan, else 0.", "resource")
	connectionsMetric = describeMetric("tmd_pool_connections", "Connections to a resource, in use or idle.", "resource", "pool", "state")
	poolLimitMetric   = describeMetric("tmd_pool_max_connections", "The most connections that a pool may have.", "resource", "pool")
	poolWaitsMetric   = describeMetric("tmd_pool_waits_total", "Requests that found all of a pool's connections in use.", "resource", "pool")
	bufferMetric      = describeMetric("tmd_buffer_pool_bytes", "Memory that a page store's cached pages take.", "resource")
	bufferLimitMetric = describeMetric("tmd_buffer_pool_max_bytes", "A page store's buffer_pool_size.", "resource")
	hitsMetric        = describeMetric("tmd_buffer_pool_hits_total", "Pages that a page store found in its cache.", "resource")
	missesMetric      = describeMetric("tmd_buffer_pool_misses_total", "Pages that a page store had to read from its file.", "resource")
)

func describeMetric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

// What tmd's own adapters offer beyond xa.Resource.
type (
	pooled   interface{ Pools() []observe.Pool }
	buffered interface{ BufferPool() observe.BufferPool }
)

// nodeCollector reads a node's state at each scrape. It calls no store and no other node.
type nodeCollector struct {
	manager   *tm.Manager
	journal   nodeJournal
	resources map[string]tm.Resource
}

func (c nodeCollector) Describe(descs chan<- *prometheus.Desc) {
	prometheus.DescribeByCollect(c, descs) // a node's resources never change
}

func (c nodeCollector) Collect(out chan<- prometheus.Metric) {
	s, self, stats := samples(out), c.manager.Self(), c.journal.Stats()
	var oldest time.Duration
	if !self.OldestInDoubt.IsZero() {
		oldest = time.Since(self.OldestInDoubt)
	}
	s.gauge(openMetric, float64(self.Open))
	s.gauge(inDoubtMetric, float64(self.InDoubt))
	s.gauge(oldestMetric, oldest.Seconds())
	s.gauge(heuristicMetric, float64(self.Heuristic))
	s.gauge(strangersMetric, float64(self.Strangers))
	s.gauge(standInsMetric, float64(len(self.StandsInFor)))
	s.counter(syncsMetric, stats.Syncs)
	s.counter(recordsMetric, stats.Records)
	for _, r := range self.Resources {
		up := 0.0
		if r.Healthy {
			up = 1
		}
		s.gauge(resourceUpMetric, up, r.Name)
	}
	for name, r := range c.resources {
		if p, ok := r.Resource.(pooled); ok {
			s.pools(name, p.Pools())
		}
		if b, ok := r.Resource.(buffered); ok {
			s.bufferPool(name, b.BufferPool())
		}
	}
}

// samples takes the values of one scrape.
type samples chan<- prometheus.Metric

func (s samples) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s samples) counter(desc *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
}

func (s samples) pools(resource string, pools []observe.Pool) {
	for _, p := range pools {
		s.gauge(connectionsMetric, float64(p.InUse), resource, p.Name, "in_use")
		s.gauge(connectionsMetric, float64(p.Idle), resource, p.Name, "idle")
		s.gauge(poolLimitMetric, float64(p.Limit), resource, p.Name)
		if p.Waits != nil {
			s.counter(poolWaitsMetric, *p.Waits, resource, p.Name)
		}
	}
}

func (s samples) bufferPool(resource string, b observe.BufferPool) {
	s.gauge(bufferMetric, float64(b.Used), resource)
	s.gauge(bufferLimitMetric, float64(b.Limit), resource)
	s.counter(hitsMetric, b.Hits, resource)
	s.counter(missesMetric, b.Misses, resource)
}

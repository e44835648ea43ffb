package integration

import (
	"fmt"
	"io"
	"regexp"
	"testing"
)

// awaitMetrics waits until each pattern matches a whole line of the node's metrics.
func (n *node) awaitMetrics(patterns ...string) {
	n.t.Helper()
	eventually(n.t, func() error {
		resp, err := n.client.Load().Get("http://" + n.addr + "/metrics")
		must(n.t, err)
		defer func() { _ = resp.Body.Close() }()
		page, err := io.ReadAll(resp.Body)
		must(n.t, err)
		for _, pattern := range patterns {
			if !regexp.MustCompile("(?m)^" + pattern + "$").Match(page) {
				return fmt.Errorf("no line is %s in:\n%s", pattern, page)
			}
		}
		return nil
	})
}

func TestPoolMetrics(t *testing.T) {
	scenario(t, func(c *cluster) {
		n := c.node("a")
		for _, kind := range []storeKind{pageStoreKind, postgresKind, redisKind, mysqlKind} {
			c.bank(n, kind.name, kind.open(c.t, 0))
		}
		c.start()
		connections := func(kind storeKind, state, count string) string {
			return fmt.Sprintf(`tmd_pool_connections\{pool="work",resource=%q,state=%q\} %s`, kind.name, state, count)
		}
		const some = `[1-9].*`

		id := n.begin(request{})
		for _, b := range c.banks {
			n.work(id, b.at(n, b.adjust(0, 1, "undone")...))
		}
		n.awaitMetrics(connections(postgresKind, "in_use", "1"), connections(mysqlKind, "in_use", "1"))
		n.abort(id)
		for _, kind := range []storeKind{postgresKind, redisKind, mysqlKind} {
			n.awaitMetrics(connections(kind, "in_use", "0"), connections(kind, "idle", some),
				fmt.Sprintf(`tmd_pool_max_connections\{pool="work",resource=%q\} 32`, kind.name))
		}
		c.transfer().run().wantCommitted(c.t)
		n.awaitMetrics(`tmd_pool_waits_total\{pool="work",resource="redis"\} 0`, `tmd_buffer_pool_max_bytes\{.*\} 262144`,
			`tmd_buffer_pool_bytes\{.*\} `+some, `tmd_buffer_pool_hits_total\{.*\} `+some)
		n.stop()
		n.start()
		c.transfer().run().wantCommitted(c.t)
		n.awaitMetrics(`tmd_buffer_pool_misses_total\{.*\} ` + some)
	})
}

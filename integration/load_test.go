package integration

import (
	"context"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// load runs transfers from several clients until stop is called.
type load struct {
	t       *testing.T
	commits atomic.Int64
	stop    func()
}

// startLoad gives each client an account of its own, from 1 up.
func (c *cluster) startLoad(clients int, terms request, check func(reply)) *load {
	ctx, cancel := context.WithCancel(c.t.Context())
	var wg sync.WaitGroup
	l := &load{t: c.t, stop: func() { cancel(); wg.Wait() }}
	c.t.Cleanup(l.stop)
	for client := range clients {
		wg.Go(func() {
			for ctx.Err() == nil {
				tr := c.transfer()
				tr.account = 1 + client
				r := tr.runWith(terms)
				check(r)
				if r.Outcome == committed {
					l.commits.Add(1)
				} else {
					time.Sleep(50 * time.Millisecond)
				}
			}
		})
	}
	return l
}

// await waits for so many more commits.
func (l *load) await(more int64) {
	l.t.Helper()
	goal := l.commits.Load() + more
	eventually(l.t, func() error { return unless(l.commits.Load() >= goal, "the load makes no progress") })
}

func TestKillsAtRandomUnderLoad(t *testing.T) {
	forStorePairs(t, func(t *testing.T, from, to storeKind) {
		scenario(t, func(c *cluster) {
			seed, err := strconv.ParseUint(os.Getenv("TMD_TEST_SEED"), 10, 64)
			if err != nil {
				seed = rand.Uint64()
			}
			t.Logf("TMD_TEST_SEED=%d repeats the victims and the delays", seed)
			random := rand.New(rand.NewPCG(seed, 0))

			a, b := twoNodes(c, from.open(t, 0), to.open(t, 1))
			c.start()
			load := c.startLoad(6, request{}, func(reply) {})
			for range 2 {
				for _, i := range random.Perm(3) {
					load.await(10)
					time.Sleep(time.Duration(random.Int64N(int64(30 * time.Millisecond))))
					for _, victim := range [][]*node{{a}, {b}, {a, b}}[i] {
						victim.kill()
					}
					c.start()
				}
			}
			load.await(10)
			load.stop()
			t.Logf("%d of %d transfers were reported committed", load.commits.Load(), len(c.transfers))
		})
	})
}

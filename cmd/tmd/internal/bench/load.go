package bench

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// load is a case that is set up, and its measurements so far.
type load struct {
	// transfer moves 1 from an account in one store to an account in the other.
	transfer func(ctx context.Context, from, to int) error
	// syncs returns a running total. It is nil without a journal.
	syncs   func(context.Context) (float64, error)
	clients int

	latencies []time.Duration
	elapsed   time.Duration
	synced    float64
}

// takeTurn has every client transfer for a while, and at least once.
func (l *load) takeTurn(ctx context.Context, length time.Duration, counted bool) error {
	if l.syncs == nil {
		l.syncs = func(context.Context) (float64, error) { return 0, nil }
	}
	before, err := l.syncs(ctx)
	if err != nil {
		return err
	}
	var failure atomic.Pointer[error]
	var clients sync.WaitGroup
	latencies, began := make([][]time.Duration, l.clients), time.Now()
	for i := range latencies {
		clients.Go(func() {
			for last := time.Now(); ctx.Err() == nil && failure.Load() == nil; {
				// One that is cut short could leave a branch prepared.
				if err := l.transfer(context.WithoutCancel(ctx), rand.IntN(accounts), rand.IntN(accounts)); err != nil {
					failure.CompareAndSwap(nil, &err)
				}
				now := time.Now()
				if latencies[i], last = append(latencies[i], now.Sub(last)), now; now.Sub(began) >= length {
					return
				}
			}
		})
	}
	clients.Wait()
	elapsed := time.Since(began)
	if err := failure.Load(); err != nil {
		return *err
	} else if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	after, err := l.syncs(ctx)
	if counted {
		l.latencies = append(l.latencies, slices.Concat(latencies...)...)
		l.elapsed, l.synced = l.elapsed+elapsed, l.synced+after-before
	}
	return err
}

func (l *load) result(name string) Result {
	slices.Sort(l.latencies)
	n := len(l.latencies)
	percentile := func(p int) float64 { return l.latencies[n*p/100].Seconds() * 1000 }
	return Result{Case: name, Clients: l.clients, Rate: float64(n) / l.elapsed.Seconds(), P50: percentile(50), P99: percentile(99), Syncs: l.synced / float64(n)}
}

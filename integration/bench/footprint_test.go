package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/sidecar/client"
	"github.com/tmd-project/tmd/xa"
)

var stores = []string{"first", "second"}

// withStores returns the flags of a node with two page stores.
func withStores(b *testing.B, dir string) []string {
	config := filepath.Join(dir, "tmd.toml")
	require.NoError(b, os.WriteFile(config, []byte("resources.first.type = 'pagestore'\nresources.second.type = 'pagestore'\n"), 0o600))
	return []string{"--config", config, "--data-dir", dir}
}

func transfer(key string) []client.Op {
	return []client.Op{client.Add(stores[0], "accounts", key, -1), client.Add(stores[1], "accounts", key, 1)}
}

// BenchmarkMemory reports resident memory. Each transaction writes to both stores.
func BenchmarkMemory(b *testing.B) {
	binary := build(b)
	report := func(b *testing.B, d daemon, when string) {
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(d.metric(b, "process_resident_memory_bytes")/(1<<20), "MiB-"+when)
	}
	b.Run("open", func(b *testing.B) {
		const open = 10_000
		d := serve(b, binary, withStores(b, b.TempDir())...)
		time.Sleep(6 * time.Second) // a scan
		report(b, d, "idle")
		each(b, open, 16, func(i int) error {
			tx, err := d.Start(context.Background(), client.WithTimeout(time.Hour))
			if err == nil {
				_, err = tx.Exec(b.Context(), transfer(strconv.Itoa(i))...)
			}
			return err
		})
		require.InDelta(b, open, d.metric(b, "tmd_transactions_open"), 0)
		report(b, d, "with-10000-open")
	})
	b.Run("steady", func(b *testing.B) {
		const window = 100_000 // the default max_outcomes
		d := serve(b, binary, withStores(b, b.TempDir())...)
		for windows := 1; windows <= 3; windows++ {
			each(b, window, 64, func(i int) error {
				_, err := d.Do(b.Context(), transfer(strconv.Itoa(i%10_000)))
				return err
			})
			report(b, d, fmt.Sprintf("after-%d", windows*window))
		}
	})
}

// BenchmarkRestart starts a daemon on decided transactions, each still prepared
// in both stores. It times the first new commit, and the end of the backlog.
func BenchmarkRestart(b *testing.B) {
	binary := build(b)
	for _, n := range []int{2_500, 10_000, 40_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			dir := b.TempDir()
			leaveUnfinished(b, dir, n)
			began := time.Now()
			d := serve(b, binary, withStores(b, dir)...)
			_, err := d.Do(b.Context(), transfer("new"), client.WithAttempts(1))
			require.NoError(b, err)
			b.ReportMetric(time.Since(began).Seconds(), "s-to-first-commit")
			for d.metric(b, "tmd_transactions_open") > 0 {
				time.Sleep(50 * time.Millisecond)
			}
			b.ReportMetric(time.Since(began).Seconds(), "s-to-finish-all")
			b.ReportMetric(0, "ns/op")
			receipt, err := d.Do(b.Context(), []client.Op{client.Scan(stores[1], "accounts", client.Range{Limit: 2 * n})})
			require.NoError(b, err)
			require.Len(b, receipt.Results[0].Items, n+1)
		})
	}
}

// noPhaseTwo is a store that cannot be reached after its vote.
type noPhaseTwo struct{ xa.Resource }

func (noPhaseTwo) Commit(context.Context, xa.XID, xa.Receipt) error {
	return errors.New("out of reach")
}

func leaveUnfinished(b *testing.B, dir string, n int) {
	j, err := journal.Open(filepath.Join(dir, "journal"), journal.Options{Node: "a"})
	require.NoError(b, err)
	defer func() { require.NoError(b, j.Close()) }()
	resources := map[string]tm.Resource{}
	for _, name := range stores {
		r, err := pagestore.Adapter().Open(b.Context(), xa.Config{Name: name, Dir: filepath.Join(dir, "resources", name)})
		require.NoError(b, err)
		defer func() { require.NoError(b, r.Close()) }()
		resources[name] = tm.Resource{Resource: noPhaseTwo{r}}
	}
	m, err := tm.Open(b.Context(), tm.Config{Journal: j, Resources: resources})
	require.NoError(b, err)
	each(b, n, 10_000, func(i int) error {
		put := fmt.Appendf(nil, `{"op": "put", "table": "accounts", "key": "%d", "value": "1"}`, i)
		_, err := m.Start(b.Context(), tm.Options{}, []tm.Op{{Resource: stores[0], Body: put}, {Resource: stores[1], Body: put}}, true)
		return err
	})
	require.Len(b, m.List(b.Context(), tm.Filter{InDoubt: true}).Statuses, n)
	now, cancel := context.WithCancel(b.Context())
	cancel()
	require.NoError(b, m.Shutdown(now))
}

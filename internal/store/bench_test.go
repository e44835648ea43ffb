package store

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/vfs"
)

const benchValue = 1000

// BenchmarkLargeStore fills a store through the default pool in a process of its
// own, updates it at random, and kills that just before a checkpoint is due. It
// reports that process's peak memory, and the time to restart.
func BenchmarkLargeStore(b *testing.B) {
	if dir := os.Getenv("TMD_BENCH_DIR"); dir != "" {
		fillAndDie(b, dir)
	}
	for _, size := range []struct{ data, checkpoint int }{{128, 128}, {1024, 128}, {128, 16}, {1024, 16}} {
		b.Run(fmt.Sprintf("data=%dMiB/checkpoint=%dMiB", size.data, size.checkpoint), func(b *testing.B) {
			dir := b.TempDir()
			child := exec.Command(os.Args[0], "-test.run=^$", "-test.bench=^BenchmarkLargeStore$")
			child.Env = append(os.Environ(), "TMD_BENCH_DIR="+dir, fmt.Sprint("TMD_BENCH_DATA=", size.data), fmt.Sprint("TMD_BENCH_CHECKPOINT=", size.checkpoint))
			out, err := child.CombinedOutput()
			require.ErrorContains(b, err, "killed", "%s", out)
			peak := float64(child.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) / (1 << 10)
			if runtime.GOOS == "darwin" { // in bytes, not KiB
				peak /= 1 << 10
			}

			began := time.Now()
			db := mustOpen(b, vfs.OS{}, dir, Options{})
			b.ReportMetric(time.Since(began).Seconds(), "restart-s")
			b.ReportMetric(peak, "peak-MiB")
			b.ReportMetric(0, "ns/op")
			require.EqualValues(b, size.data<<20/benchValue, check(b, db).Keys)
		})
	}
}

func fillAndDie(b *testing.B, dir string) {
	mebibytes := func(name string) int {
		n, err := strconv.Atoi(os.Getenv(name))
		require.NoError(b, err)
		return n << 20
	}
	keys, interval := mebibytes("TMD_BENCH_DATA")/benchValue, int64(mebibytes("TMD_BENCH_CHECKPOINT"))
	db := mustOpen(b, vfs.OS{}, dir, Options{CheckpointSize: interval})
	for i := 0; i < keys; i += 10_000 {
		require.NoError(b, fill(b, db.Begin(), i, min(i+10_000, keys), benchValue).Commit())
	}
	for round := 0; ; round++ {
		txn := db.Begin()
		for range 50 {
			require.NoError(b, txn.Put(key(rand.IntN(keys)), fmt.Appendf(nil, "%*d", benchValue, round)))
		}
		require.NoError(b, txn.Commit())
		db.latch.RLock()
		nearlyDue := int64(db.log.End()-db.checkpointAt) > interval*9/10
		db.latch.RUnlock()
		if round > 1000 && nearlyDue {
			require.NoError(b, syscall.Kill(os.Getpid(), syscall.SIGKILL))
		}
	}
}

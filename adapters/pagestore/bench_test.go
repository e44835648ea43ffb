package pagestore_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/xa"
)

const (
	benchAccounts = 100_000
	benchWriters  = 16
	benchTurn     = time.Second
)

// transferFunc durably moves 1 from one account to another.
type transferFunc func(from, to int) error

func account(i int) string { return fmt.Sprintf("%06d", i) }

// BenchmarkBesideBolt gives the page store and bbolt a turn each in every
// iteration, so that they meet the same disk. Both sync every commit.
func BenchmarkBesideBolt(b *testing.B) {
	bolt, tuned := openBolt(b), openBolt(b)
	// By default a batch waits 10 ms for 1,000 callers, which 16 writers never are.
	tuned.MaxBatchSize = benchWriters
	contenders := []struct {
		name     string
		transfer transferFunc
		rate     float64
	}{
		{name: "pagestore", transfer: pageStoreTransfers(b)},
		{name: "update", transfer: boltTransfers(bolt.Update)},
		{name: "batch", transfer: boltTransfers(bolt.Batch)},
		{name: "tuned-batch", transfer: boltTransfers(tuned.Batch)},
	}
	for b.Loop() {
		for i := range contenders {
			contenders[i].rate += turn(b, contenders[i].transfer)
		}
	}
	for _, c := range contenders {
		b.ReportMetric(c.rate/float64(b.N), c.name+"/s")
	}
	b.ReportMetric(contenders[0].rate/max(contenders[1].rate, contenders[2].rate), "ratio")
	b.ReportMetric(contenders[0].rate/contenders[3].rate, "tuned-ratio")
	b.ReportMetric(0, "ns/op")
}

// turn returns the transfers a second that the writers make together.
func turn(b *testing.B, transfer transferFunc) float64 {
	var done atomic.Int64
	var writers sync.WaitGroup
	began := time.Now()
	for range benchWriters {
		writers.Go(func() {
			for time.Since(began) < benchTurn {
				if err := transfer(rand.IntN(benchAccounts), rand.IntN(benchAccounts)); err != nil {
					b.Error(err)
					return
				}
				done.Add(1)
			}
		})
	}
	writers.Wait()
	return float64(done.Load()) / time.Since(began).Seconds()
}

// pageStoreTransfers goes through the adapter, with its JSON and its locks.
func pageStoreTransfers(b *testing.B) transferFunc {
	ctx := context.Background()
	r, err := pagestore.Adapter().Open(ctx, xa.Config{Dir: b.TempDir()})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, r.Close()) })

	var last atomic.Int64
	commit := func(ops ...json.RawMessage) error {
		xid := xa.XID{Transaction: strconv.FormatInt(last.Add(1), 10), Branch: "1"}
		branch, err := r.Begin(ctx, xid, xa.Options{Started: time.Now(), Ops: ops})
		if err != nil {
			return err
		}
		for _, op := range ops {
			if _, err := branch.Exec(ctx, op); err != nil {
				return err
			}
		}
		return branch.Commit(ctx)
	}
	add := func(i, delta int) json.RawMessage {
		return fmt.Appendf(nil, `{"op":"add","table":"accounts","key":%q,"delta":%d}`, account(i), delta)
	}
	fill := make([]json.RawMessage, benchAccounts)
	for i := range fill {
		fill[i] = add(i, 1000)
	}
	require.NoError(b, commit(fill...))
	return func(from, to int) error { return commit(add(from, -1), add(to, 1)) }
}

func openBolt(b *testing.B) *bbolt.DB {
	// These two options are bbolt's advice for write speed, and lose no durability.
	db, err := bbolt.Open(filepath.Join(b.TempDir(), "bolt"), 0o600, &bbolt.Options{NoFreelistSync: true, FreelistType: bbolt.FreelistMapType})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, db.Close()) })
	require.NoError(b, db.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucket([]byte("accounts"))
		for i := 0; err == nil && i < benchAccounts; i++ {
			err = bucket.Put([]byte(account(i)), []byte("1000"))
		}
		return err
	}))
	return db
}

func boltTransfers(commit func(func(*bbolt.Tx) error) error) transferFunc {
	add := func(bucket *bbolt.Bucket, i, delta int) error {
		key := []byte(account(i))
		n, err := strconv.Atoi(string(bucket.Get(key)))
		if err != nil {
			return err
		}
		return bucket.Put(key, strconv.AppendInt(nil, int64(n+delta), 10))
	}
	return func(from, to int) error {
		return commit(func(tx *bbolt.Tx) error {
			bucket := tx.Bucket([]byte("accounts"))
			if err := add(bucket, from, -1); err != nil {
				return err
			}
			return add(bucket, to, 1)
		})
	}
}

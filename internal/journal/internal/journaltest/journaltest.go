// Package journaltest is the suite that every kind of journal passes, and the
// records that their own tests share.
package journaltest

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/txid"
)

// Journal is a journal of any kind.
type Journal interface {
	State() *record.State
	Append(record.Record)
	Force(record.Record, func(error))
	Err() error
	Failed() <-chan struct{}
	Stats() observe.JournalStats
	Close() error
}

// Force forces a record and waits.
func Force(j Journal, r record.Record) error {
	done := make(chan error, 1)
	j.Force(r, func(err error) { done <- err })
	return <-done
}

// Decision returns a commit record of the usual size.
func Decision(origin txid.Origin, stamp int64) record.Record {
	return record.Record{Kind: record.Commit, Txn: txid.ID{Issuer: origin, Stamp: stamp}.String(), Branches: []record.Branch{
		{Resource: "orders", Qualifier: origin.Qualifier(1), Server: "7312345678901234567/orders", Evidence: "123456"},
		{Resource: "billing", Qualifier: origin.Qualifier(2), Server: "7312345678901234568/billing", Evidence: "654321"},
	}}
}

// End returns the record that ends a decision.
func End(r record.Record) record.Record {
	return record.Record{Kind: record.End, Txn: r.Txn, Committed: true}
}

// Content is all that a state holds of transactions: what is unfinished, the
// reports, the outcomes, the keys and the horizon.
func Content(s *record.State, issuer txid.Origin) string {
	var b strings.Builder
	for entry := range s.Snapshot() {
		if b.Len() == 0 { // the identity, which has the incarnations
			entry = []byte("state")
		}
		b.Write(entry)
	}
	horizon := int64(0)
	for !s.Covers(txid.ID{Issuer: issuer, Stamp: horizon}) && horizon < 100 {
		horizon++
	}
	return fmt.Sprint(b.String(), horizon)
}

// Script has every kind of record, and leaves the first transaction in doubt.
func Script(origin txid.Origin) (records []record.Record) {
	for i := range 14 {
		txn := txid.ID{Issuer: origin, Stamp: int64(i + 1)}.String()
		r := record.Record{Kind: record.Commit, Txn: txn, Label: strings.Repeat("x", 90*i)}
		if i%3 == 1 {
			r.Key, r.Request = record.Digest{byte(i)}, record.Digest{1}
		}
		if i%5 == 0 {
			records = append(records, record.Record{Kind: record.Prepare, Txn: txn, Enlistment: origin.Qualifier(1)})
		}
		if i == 0 {
			records = append(records, record.Record{Kind: record.Resolve, Txn: txn, Label: "by hand"})
			continue
		}
		records = append(records, r)
		if i%4 == 0 {
			records = append(records, record.Record{Kind: record.Heuristic, Txn: txn, Damage: []record.Damage{{Qualifier: "q"}}})
		}
		if i == 8 {
			records = append(records, record.Record{Kind: record.Forget, Txn: txn})
		}
		records = append(records, record.Record{Kind: record.End, Txn: txn, Committed: true})
	}
	return records
}

// Commits has callers force decisions and append their ends, n in all. It
// returns those whose force succeeded, and the first error.
func Commits(j Journal, callers, n int) (acknowledged []string, err error) {
	origin := j.State().Origin()
	var stamp atomic.Int64
	var mu sync.Mutex
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for i := stamp.Add(1); i <= int64(n); i = stamp.Add(1) {
				r := Decision(origin, i)
				failure := Force(j, r)
				mu.Lock()
				if failure == nil {
					acknowledged = append(acknowledged, r.Txn)
				} else if err == nil {
					err = failure
				}
				mu.Unlock()
				if failure != nil {
					return
				}
				j.Append(End(r))
			}
		})
	}
	wg.Wait()
	return acknowledged, err
}

// Benchmark measures Commits on journals that open makes.
func Benchmark(b *testing.B, open func(*testing.B) Journal) {
	for _, callers := range []int{1, 16, 256} {
		b.Run(fmt.Sprint("callers=", callers), func(b *testing.B) {
			j := open(b)
			b.ResetTimer()
			if _, err := Commits(j, callers, b.N); err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "commits/s")
			b.ReportMetric(float64(j.Stats().Syncs)/float64(b.N), "syncs/op")
		})
	}
}

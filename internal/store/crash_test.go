//go:build !race

package store

import (
	"fmt"
	"maps"
	"testing"
)

// These tests have one thread, so the race detector would mostly slow them.
const modelLives, modelSteps = 5, 120

// TestCrashAtEveryIO crashes at each I/O of a recovery with work to redo and
// undo, and of the transactions and checkpoints that follow it.
func TestCrashAtEveryIO(t *testing.T) {
	for seed := range uint64(2) {
		// grown is a model in the midst of its work, with more data than the pool holds.
		grown := newModel(t, seed)
		for len(grown.committed) < 100 || len(grown.open) < 3 {
			grown.restart(0)
			grown.run(80)
		}
		if report, _ := grown.db.Check(nil); report.Height < 3 || report.Pages*pageSize < 2*MinPoolSize {
			t.Fatalf("the store is too small to prove much: %+v", report)
		}
		at := 1
		for ; ; at++ {
			m := grown.fork(&prefixed{t, fmt.Sprintf("seed %d, crash at I/O %d: ", seed, at)}, seed)
			m.fs.CrashAt(at)
			stopped := m.run(40)
			m.restart(at)
			if m.finish(); !stopped {
				break
			}
		}
		grown.restart(0)
		t.Logf("seed %d: %d crash points", seed, at)
	}
}

// fork returns a model of what a restart would find if the process were killed now.
func (m *model) fork(t tester, seed uint64) *model {
	fork := newModel(t, seed)
	fork.fs, fork.committed, fork.serial = m.fs.Kill(), maps.Clone(m.committed), m.serial
	for _, txn := range m.open {
		fork.open = append(fork.open, &modelTxn{writes: maps.Clone(txn.writes), prepared: txn.prepared})
	}
	return fork
}

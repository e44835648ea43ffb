package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

const dir = "/store"

var tiny = Options{PoolSize: MinPoolSize, CheckpointSize: 64 << 10, manual: true}

type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// model runs random transactions on a store and on a map, and compares them.
type model struct {
	t         tester
	rng       *rand.Rand
	fs        *crashfs.FS
	db        *DB
	committed map[string]string
	open      []*modelTxn
	serial    int
}

type modelTxn struct {
	*Txn
	// writes has nil for a delete.
	writes   map[string]*string
	prepared string // its name, once Prepare has been called
	// failedIn is the call whose outcome a crash left unknown.
	failedIn string
}

func newModel(t tester, seed uint64) *model {
	return &model{t: t, rng: rand.New(rand.NewPCG(seed, 2)), fs: crashfs.New(), committed: map[string]string{}}
}

// key is often long, with its difference at the end, so that the tree is deep.
func (m *model) key() string {
	n := m.rng.IntN(300)
	return strings.Repeat("k", []int{0, 900, 1200, MaxKey - 3}[n%4]) + fmt.Sprintf("%03d", n)
}

func (m *model) value() string {
	m.serial++
	size := m.rng.IntN([]int{2, 40, 40, 900, 900, 900, 2100, 20_000}[m.rng.IntN(8)])
	if m.rng.IntN(400) == 0 {
		size = MinPoolSize + 50_000
	}
	return strings.Repeat(fmt.Sprintf("%07d.", m.serial), size/8+1)[:size]
}

// step does one random thing, and returns the store's error.
func (m *model) step() error {
	if len(m.open) == 0 || (len(m.open) < 5 && m.rng.IntN(4) == 0) {
		m.open = append(m.open, &modelTxn{Txn: m.db.Begin(), writes: map[string]*string{}})
	}
	t := m.open[m.rng.IntN(len(m.open))]
	switch n := m.rng.IntN(20); {
	case n == 0:
		return m.db.checkpoint()
	case t.prepared != "" && n > 5: // it waits, through checkpoints and restarts
		return m.read(t)
	case n <= 3:
		return m.end(t, "commit", t.Commit)
	case n <= 5:
		return m.end(t, "rollback", t.Rollback)
	case n == 6:
		m.serial++
		t.prepared = fmt.Sprint("name", m.serial)
		err := t.Prepare(t.prepared, []byte("locks of "+t.prepared))
		if err != nil {
			t.failedIn = "prepare"
		}
		return err
	case n == 7:
		return m.read(t)
	}
	// Now and then mostly deletes, so that the tree shrinks too.
	deletes := []int{1, 1, 2, 10}[m.rng.IntN(4)]
	for range 1 + m.rng.IntN(8*deletes) {
		if err := m.write(t, m.key(), m.rng.IntN(10) < deletes); err != nil {
			return err
		}
	}
	return nil
}

func (m *model) write(t *modelTxn, key string, remove bool) error {
	for _, other := range m.open {
		if _, locked := other.writes[key]; locked && other != t {
			return nil
		}
	}
	if remove {
		t.writes[key] = nil
		return t.Delete([]byte(key))
	}
	value := m.value()
	t.writes[key] = &value
	return t.Put([]byte(key), []byte(value))
}

func (m *model) end(t *modelTxn, how string, call func() error) error {
	if err := call(); err != nil {
		t.failedIn = how
		return err
	}
	if how == "commit" {
		t.applyTo(m.committed)
	}
	m.open = slices.DeleteFunc(m.open, func(other *modelTxn) bool { return other == t })
	return nil
}

func (t *modelTxn) applyTo(data map[string]string) map[string]string {
	for key, value := range t.writes {
		if delete(data, key); value != nil {
			data[key] = *value
		}
	}
	return data
}

// read checks a get and a scan in one view.
func (m *model) read(t *modelTxn) error {
	view, want := View(m.rng.IntN(2)), t.applyTo(maps.Clone(m.committed))
	for _, other := range m.open {
		if view == Latest {
			other.applyTo(want)
		}
	}
	from, to := m.key(), m.key()
	value, found, err := t.Get(view, []byte(from))
	if wanted, there := want[from]; err == nil && (found != there || string(value) != wanted) {
		m.t.Fatalf("view %d: key …%s has %.20q (%v), not %.20q (%v)", view, from[len(from)-3:], value, found, wanted, there)
	}
	got, scanErr := contents(m.t, t.Txn, view, []byte(from), []byte(to))
	maps.DeleteFunc(want, func(key, _ string) bool { return key < from || key >= to })
	if err = errors.Join(err, scanErr); err == nil && !maps.Equal(got, want) {
		m.t.Fatalf("view %d: a scan has %d keys, not %d, or other values", view, len(got), len(want))
	}
	return err
}

func contents(t tester, txn *Txn, view View, from, to []byte) (map[string]string, error) {
	data := map[string]string{}
	var last []byte
	err := txn.Scan(view, from, to, func(key, value []byte) bool {
		if last != nil && bytes.Compare(last, key) >= 0 {
			t.Fatalf("a scan is out of order")
		}
		last, data[string(key)] = key, string(value)
		return true
	})
	return data, err
}

// run opens the store, checks it and takes steps, until a fault stops it.
func (m *model) run(steps int) (stopped bool) {
	var err error
	m.db, err = Open(m.fs, dir, tiny)
	if err == nil {
		err = m.reconcile()
	}
	for ; steps > 0 && err == nil; steps-- {
		err = m.step()
	}
	if err == nil {
		_, err = m.db.Check(nil)
	}
	if err != nil && !errors.Is(err, crashfs.ErrCrashed) && !errors.Is(err, syscall.EIO) {
		m.t.Fatalf("%v", err)
	}
	return err != nil
}

// restart ends the run in one of the ways that a machine can.
func (m *model) restart(fate int) {
	switch old := m.fs; fate % 4 {
	case 0:
		m.fs = old.Kill()
	case 1:
		m.fs = old.PowerCut()
	default:
		m.fs = old.Tear(m.rng.Uint64())
	}
	if m.db != nil {
		_ = m.db.Close() // only to end its goroutines: its files are gone
	}
}

// reconcile checks a store that has just been opened, and learns the outcomes that were unknown.
func (m *model) reconcile() error {
	if _, err := m.db.Check(nil); err != nil {
		return err
	}
	got, err := contents(m.t, m.db.Begin(), Committed, nil, nil)
	if err != nil {
		return err
	}
	latest, err := contents(m.t, m.db.Begin(), Latest, nil, nil)
	if err != nil {
		return err
	}
	var kept []*modelTxn
	for _, t := range m.open {
		i := slices.IndexFunc(m.db.Prepared(), func(p *Txn) bool { return p.Name() == t.prepared })
		switch {
		case i >= 0:
			t.Txn, t.failedIn = m.db.Prepared()[i], ""
			if kept = append(kept, t); string(t.Locks()) != "locks of "+t.prepared {
				m.t.Fatalf("%s has the locks %q", t.prepared, t.Locks())
			}
		case t.failedIn == "commit" && (t.prepared != "" || !maps.Equal(got, m.committed)):
			t.applyTo(m.committed)
		case t.prepared != "" && t.failedIn == "":
			m.t.Fatalf("the prepared transaction %s is lost", t.prepared)
		}
	}
	m.open = kept
	want := maps.Clone(m.committed)
	for _, t := range kept {
		t.applyTo(want)
	}
	if len(kept) != len(m.db.Prepared()) || !maps.Equal(got, m.committed) || !maps.Equal(latest, want) {
		m.t.Fatalf("recovered %d prepared, %d keys and %d with the prepared; want %d, %d and %d, with the same values",
			len(m.db.Prepared()), len(got), len(latest), len(kept), len(m.committed), len(want))
	}
	return nil
}

// finish checks that the store recovers without faults, and closes cleanly.
func (m *model) finish() {
	m.fs.Inject(nil)
	if m.run(3) || m.db.Close() != nil {
		m.t.Fatalf("the store fails without a fault")
	}
}

// TestModel has several lives of one store, each ended by a crash or a failed
// write or sync, often during recovery.
func TestModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(t, rapid.Uint64().Draw(t, "seed"))
		for range rapid.IntRange(1, modelLives).Draw(t, "lives") {
			fault := rapid.SampledFrom([]error{crashfs.ErrCrashed, crashfs.ErrCrashed, syscall.EIO}).Draw(t, "fault")
			m.fs.FailAt(rapid.IntRange(1, 1500).Draw(t, "at"), fault)
			m.run(modelSteps)
			m.restart(m.rng.IntN(4))
		}
		m.finish()
	})
}

func TestCrashWhileCreating(t *testing.T) {
	for at, stopped := 1, true; stopped; at++ {
		for fate := range 4 {
			m := newModel(&prefixed{t, fmt.Sprintf("crash at I/O %d, fate %d: ", at, fate)}, uint64(at))
			m.fs.CrashAt(at)
			stopped = m.run(0)
			m.restart(fate)
			m.finish()
		}
	}
}

type prefixed struct {
	*testing.T
	prefix string
}

func (p *prefixed) Fatalf(format string, args ...any) {
	p.Helper()
	p.T.Fatalf(p.prefix+format, args...)
}

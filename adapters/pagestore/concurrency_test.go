package pagestore

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/history"
	"github.com/tmd-project/tmd/xa"
)

var seedFlag = flag.Uint64("seed", 0, "replay the choices of a random test")

// workers runs f side by side, each with random numbers of its own.
func (g *rig) workers(n int, f func(worker int, random *rand.Rand)) {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	g.Logf("replay with -seed %d", seed)
	var wg sync.WaitGroup
	for worker := range n {
		wg.Go(func() { f(worker, rand.New(rand.NewPCG(seed, uint64(worker)))) })
	}
	wg.Wait()
}

// think lets others run, in a bubble's time. Those that wake together run in parallel.
func think(random *rand.Rand) { time.Sleep(time.Duration(random.IntN(3)) * time.Millisecond) }

// finish commits a branch in one phase or in two.
func (g *rig) finish(b xa.Branch, xid xa.XID, random *rand.Rand) error {
	if random.IntN(2) == 0 {
		return b.Commit(g.Context())
	}
	vote, receipt, err := b.Prepare(g.Context())
	if think(random); err != nil {
		return err
	}
	if vote == xa.VoteReadOnly {
		return b.Commit(g.Context())
	}
	return g.r.Commit(g.Context(), xid, receipt)
}

// recorder runs random transactions, each of which writes its own number. An
// operation is recorded after it ran and an end before it does, so that both
// fall within the time for which the locks are held.
type recorder struct {
	*rig
	level xa.Isolation

	mu        sync.Mutex
	events    []history.Event
	deadlocks int
}

var recordedKeys = []string{"a", "b", "c", "d"}

func (r *recorder) record(e history.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, e)
}

func (r *recorder) transaction(txn int, tables []string, random *rand.Rand) error {
	xid := newXID()
	b, err := r.r.Begin(r.Context(), xid, xa.Options{Isolation: r.level, Started: time.Now()})
	if err != nil {
		return err
	}
	for i := 2 + random.IntN(3); i > 0 && err == nil; i-- {
		err = r.operation(b, txn, tables[random.IntN(len(tables))], random)
		think(random)
	}
	if err == nil && random.IntN(8) > 0 {
		r.record(history.Event{Kind: history.Commit, Txn: txn})
		return r.finish(b, xid, random)
	}
	r.record(history.Event{Kind: history.Abort, Txn: txn})
	if codeOf(err) == xa.Deadlock {
		r.mu.Lock()
		r.deadlocks, err = r.deadlocks+1, nil
		r.mu.Unlock()
	}
	return errors.Join(err, b.Rollback(r.Context()))
}

// operation records a scan as a read of every key that could be in the table,
// so that a phantom is a conflict like any other.
func (r *recorder) operation(b xa.Branch, txn int, table string, random *rand.Rand) error {
	key := recordedKeys[random.IntN(len(recordedKeys))]
	op, kind, keys := get(table+"/"+key), history.Read, []string{key}
	switch choice := random.IntN(5); {
	case choice == 0:
		op, keys = scan(table, ""), recordedKeys
	case choice < 3:
		op, kind = put(table+"/"+key, strconv.Itoa(txn)), history.Write
	}
	text, err := b.Exec(r.Context(), []byte(op))
	if err != nil {
		return err
	}
	got := r.decode(string(text))
	values := map[string]string{key: got.Value}
	for _, item := range got.Items {
		values[item.Key] = item.Value
	}
	for _, key := range keys {
		from, _ := strconv.Atoi(values[key]) // 0 for a missing key
		r.record(history.Event{Kind: kind, Txn: txn, Key: table + "/" + key, From: from})
	}
	return nil
}

func TestRecordedHistories(t *testing.T) {
	const workers, rounds = 8, 100
	for _, level := range levels {
		t.Run(string(level), func(t *testing.T) {
			inBubble(t, func(g *rig) {
				r := &recorder{rig: g, level: level}
				g.workers(workers, func(worker int, random *rand.Rand) {
					for round := range rounds {
						// Tables are soon left for new ones, so that many writes are inserts.
						era := time.Now().UnixMilli() / 10
						if err := r.transaction(1+round*workers+worker, []string{fmt.Sprint(era), fmt.Sprint(era + 1)}, random); err != nil {
							g.Error(err)
						}
					}
				})
				v := history.Check(r.events)
				commits := len(slices.DeleteFunc(r.events, func(e history.Event) bool { return e.Kind != history.Commit }))
				g.Logf("%d commits and %d deadlocks; a cycle of %d", commits, r.deadlocks, len(v.Cycle))
				if (v.Cycle == nil) != (level == xa.Serializable) {
					g.Errorf("the cycle is %v", v.Cycle)
				}
				if want := level != xa.ReadUncommitted; v.Recoverable != want || v.Cascadeless != want || v.Strict != want {
					g.Errorf("got %+v; want each class to be %t", v, want)
				}
				if commits < workers*rounds/4 || level == xa.Serializable && r.deadlocks == 0 {
					g.Error("too few commits or conflicts to prove anything")
				}
			})
		})
	}
}

func bodies(ops ...string) (raw []json.RawMessage) {
	for _, op := range ops {
		raw = append(raw, json.RawMessage(op))
	}
	return raw
}

// transfer reads before it writes, and scans at times, so that its locks need upgrades.
func (g *rig) transfer(from, to string, announce bool, random *rand.Rand) error {
	ops := bodies(get(from), add(from, -1), add(to, 1))
	if table, _, _ := strings.Cut(to, "/"); random.IntN(4) == 0 {
		ops = slices.Insert(ops, random.IntN(len(ops)+1), json.RawMessage(scan(table, "")))
	}
	xid, opts := newXID(), xa.Options{Isolation: levels[random.IntN(len(levels))]}
	if announce {
		opts.Ops = ops
	}
	b, err := g.r.Begin(g.Context(), xid, opts)
	if err != nil {
		return err
	}
	for _, op := range ops {
		if _, err := b.Exec(g.Context(), op); err != nil {
			return errors.Join(err, b.Rollback(g.Context()))
		}
		think(random)
	}
	return g.finish(b, xid, random)
}

func TestOneRequestTransfersNeverDeadlock(t *testing.T) {
	const workers, rounds = 8, 50
	accounts := []string{"t/a", "t/b", "u/a", "u/b"}
	for _, announce := range []bool{true, false} {
		inBubble(t, func(g *rig) {
			var mu sync.Mutex
			balances, deadlocks := map[string]int{}, 0
			g.workers(workers, func(_ int, random *rand.Rand) {
				for range rounds {
					order := random.Perm(len(accounts))
					from, to := accounts[order[0]], accounts[order[1]]
					err := g.transfer(from, to, announce, random)
					mu.Lock()
					switch {
					case err == nil:
						balances[from]--
						balances[to]++
					case codeOf(err) == xa.Deadlock:
						deadlocks++
					default:
						g.Error(err)
					}
					mu.Unlock()
				}
			})
			if (deadlocks == 0) != announce {
				g.Errorf("%d deadlocks, when Begin is told of the operations is %t", deadlocks, announce)
			}
			g.crash()
			for _, account := range accounts {
				g.expect(account, strconv.Itoa(balances[account]))
			}
		})
	}
}

func TestBeginLocksWhatTheOperationsNeed(t *testing.T) {
	ops := bodies(get("read"), `{"op":"nothing"}`, put("written", "1"), scan("scanned", ""))
	probes := []string{put("read", ""), get("written"), put("scanned/new", ""), get("read"), put("other", "")}
	for _, c := range []struct {
		opts    xa.Options
		blocked []string
	}{
		{xa.Options{Ops: ops}, probes[:3]},
		{xa.Options{Ops: ops, Isolation: xa.RepeatableRead}, probes[:3]},
		{xa.Options{Ops: ops, Isolation: xa.ReadCommitted}, probes[1:2]},
		{xa.Options{Ops: ops, ReadOnly: true}, []string{probes[0], probes[2]}},
	} {
		inBubble(t, func(g *rig) {
			b := g.begin(c.opts)
			for _, probe := range probes {
				if got := g.blocked(xa.Serializable, probe); got != slices.Contains(c.blocked, probe) {
					g.Errorf("at %q, read-only %t, %s: blocked is %t", c.opts.Isolation, c.opts.ReadOnly, probe, got)
				}
			}
			g.exec(b, string(ops[0]))
			if _, err := b.Exec(g.Context(), ops[1]); codeOf(err) != xa.Invalid {
				g.Errorf("the bad operation gave %v", err)
			}
		})
	}
}

func TestBeginThatGivesUpKeepsNoLock(t *testing.T) {
	inBubble(t, func(g *rig) {
		g.prepare(put("b", "1"))
		_, err := g.r.Begin(g.shortly(), newXID(), xa.Options{Ops: bodies(put("b", "2"), put("a", "2"))})
		if codeOf(err) != xa.Timeout || !strings.Contains(err.Error(), `key "b" of table "t"`) || g.blocked(xa.Serializable, get("a")) {
			g.Errorf("Begin gave %v, or left a lock", err)
		}
	})
}

func TestVictimIsTheLastToHaveStarted(t *testing.T) {
	inBubble(t, func(g *rig) {
		young := g.begin(xa.Options{Started: time.Now()}, put("a", ""))
		old := g.begin(xa.Options{Started: time.Now().Add(-time.Second)}, put("b", ""))
		refused := make(chan error, 1)
		go func() {
			_, err := young.Exec(g.Context(), []byte(get("b")))
			refused <- errors.Join(err, young.Rollback(g.Context()))
		}()
		synctest.Wait()
		g.exec(old, get("a"))
		if err := <-refused; codeOf(err) != xa.Deadlock {
			g.Errorf("the younger got %v", err)
		}
	})
}

package pagestore

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/tmd-project/tmd/xa"
)

// client runs one transaction's steps in order. A step that waits for a lock
// holds up that client's later steps, and the script goes on with the other's.
type client struct {
	g     *rig
	b     *branch
	steps chan func()
	// results has one for each operation that has run.
	results                  []result
	ended, committed, victim bool
}

func (g *rig) client(level xa.Isolation) *client {
	c := &client{g: g, b: g.begin(xa.Options{Isolation: level}), steps: make(chan func(), 16)}
	go func() {
		for step := range c.steps {
			if !c.ended {
				step()
			}
		}
	}()
	g.Cleanup(func() { close(c.steps) })
	return c
}

func (c *client) step(f func()) {
	c.steps <- f
	synctest.Wait()
}

// do runs operations. If one is a deadlock's victim, the client rolls back.
func (c *client) do(ops ...string) {
	for _, op := range ops {
		c.then(func() string { return op })
	}
}

// then runs an operation that depends on the results so far.
func (c *client) then(op func() string) {
	c.step(func() {
		text, err := c.b.Exec(c.g.Context(), []byte(op()))
		if err == nil {
			c.results = append(c.results, c.g.decode(string(text)))
			return
		}
		e, ok := errors.AsType[*xa.Error](err)
		if c.victim = ok && e.Code == xa.Deadlock && e.Retryable; !c.victim {
			c.g.Error(err)
		}
		c.end(false)
	})
}

func (c *client) end(commit bool) {
	end := c.b.Rollback
	if commit {
		end = c.b.Commit
	}
	if err := end(c.g.Context()); err != nil {
		c.g.Error(err)
	}
	c.ended, c.committed = true, commit
}

func (c *client) commit()   { c.step(func() { c.end(true) }) }
func (c *client) rollback() { c.step(func() { c.end(false) }) }

// number returns the value that the client's ith operation gave.
func (c *client) number(i int) int {
	n, err := strconv.Atoi(c.results[i].Value)
	if err != nil {
		c.g.Error(err)
	}
	return n
}

// Each script starts with x and y at 50, and reports whether its anomaly occurred.
var anomalies = []struct {
	name string
	// preventedFrom is the weakest level at which it does not occur.
	preventedFrom xa.Isolation
	// deadlocks says that preventing it takes the younger transaction's abort.
	deadlocks bool
	script    func(g *rig, a, b *client) bool
}{
	{"dirty read", xa.ReadCommitted, false, func(_ *rig, a, b *client) bool {
		a.do(put("x", "99"))
		b.do(get("x"))
		a.rollback()
		b.commit()
		return b.number(0) != 50
	}},
	{"dirty scan", xa.ReadCommitted, false, func(_ *rig, a, b *client) bool {
		a.do(del("x"), put("y", "99"), put("z", "99"))
		b.do(scan("t", ""))
		a.rollback()
		b.commit()
		return fmt.Sprint(b.results[0].Items) != "[{x 50} {y 50}]"
	}},
	{"lost update", xa.RepeatableRead, true, func(g *rig, a, b *client) bool {
		a.do(get("x"))
		b.do(get("x"))
		a.then(func() string { return put("x", strconv.Itoa(a.number(0)+1)) })
		b.then(func() string { return put("x", strconv.Itoa(b.number(0)+1)) })
		a.commit()
		b.commit()
		return g.committed("x") != map[bool]string{false: "51", true: "52"}[b.committed]
	}},
	{"lost update with for_update", xa.ReadUncommitted, false, func(g *rig, a, b *client) bool {
		for _, c := range []*client{a, b} {
			c.do(keyOp("get", "x", `,"for_update":true`))
		}
		for _, c := range []*client{a, b} {
			c.then(func() string { return put("x", strconv.Itoa(c.number(0)+1)) })
			c.commit()
		}
		return g.committed("x") != "52"
	}},
	{"lost update with add", xa.ReadUncommitted, false, func(g *rig, a, b *client) bool {
		a.do(add("x", 1))
		b.do(add("x", 1))
		b.commit()
		a.commit()
		return g.committed("x") != "52"
	}},
	{"dirty write", xa.ReadUncommitted, false, func(g *rig, a, b *client) bool {
		a.do(put("x", "a"))
		b.do(put("x", "b"), put("y", "b"))
		b.commit()
		a.do(put("y", "a"))
		a.commit()
		return g.committed("x") != g.committed("y")
	}},
	{"unrepeatable read", xa.RepeatableRead, false, func(_ *rig, a, b *client) bool {
		a.do(get("x"))
		b.do(put("x", "99"))
		b.commit()
		a.do(get("x"))
		a.commit()
		return a.number(0) != a.number(1)
	}},
	{"unrepeatable scan", xa.RepeatableRead, false, func(_ *rig, a, b *client) bool {
		a.do(scan("t", ""))
		b.do(put("y", "99"))
		b.commit()
		a.do(scan("t", ""))
		a.commit()
		return !slices.Equal(a.results[0].Items, a.results[1].Items)
	}},
	{"incorrect summary", xa.RepeatableRead, false, func(_ *rig, a, b *client) bool {
		a.do(get("x"))
		b.do(add("x", -10), add("y", 10))
		b.commit()
		a.do(get("y"))
		a.commit()
		return a.number(0)+a.number(1) != 100
	}},
	{"phantom", xa.Serializable, false, func(_ *rig, a, b *client) bool {
		a.do(scan("t", `,"prefix":"x"`))
		b.do(put("x2", "1"))
		b.commit()
		a.do(scan("t", `,"prefix":"x"`))
		a.commit()
		return a.results[0].keys() != a.results[1].keys()
	}},
	{"write skew", xa.RepeatableRead, true, func(g *rig, a, b *client) bool {
		a.do(get("x"), get("y"))
		b.do(get("x"), get("y"))
		a.then(func() string { return add("x", -a.number(0)-a.number(1)) })
		b.then(func() string { return add("y", -b.number(0)-b.number(1)) })
		a.commit()
		b.commit()
		return g.committed("x") == "-50" && g.committed("y") == "-50"
	}},
	{"write skew on a range", xa.Serializable, true, func(g *rig, a, b *client) bool {
		a.do(scan("bookings", ""))
		b.do(scan("bookings", ""))
		a.do(put("bookings/a", "room"))
		b.do(put("bookings/b", "room"))
		a.commit()
		b.commit()
		return len(a.results[0].Items)+len(b.results[0].Items) == 0 && g.committed("bookings/a") == g.committed("bookings/b")
	}},
}

func TestAnomalies(t *testing.T) {
	for _, anomaly := range anomalies {
		for strength, level := range append(slices.Clone(levels), "") {
			t.Run(fmt.Sprintf("%s at %q", anomaly.name, level), func(t *testing.T) {
				inBubble(t, func(g *rig) {
					g.commit(put("x", "50"), put("y", "50"))
					a, b := g.client(level), g.client(level)
					want := strength < slices.Index(levels, anomaly.preventedFrom)
					if got := anomaly.script(g, a, b); got != want {
						g.Errorf("occurred is %t; want %t", got, want)
					}
					if !a.ended || !b.ended || a.victim || b.victim != (anomaly.deadlocks && !want) {
						g.Errorf("ended: %t and %t; victims: %t and %t", a.ended, b.ended, a.victim, b.victim)
					}
				})
			})
		}
	}
}

func TestRepeatableScanReadsAfterItHasLocked(t *testing.T) {
	inBubble(t, func(g *rig) {
		g.commit(put("x", "old"), put("y", "old"), put("z", "old"))
		a, b := g.client(xa.Serializable), g.client(xa.RepeatableRead)
		a.do(del("x"))
		b.do(scan("t", `,"limit":1`))
		a.do(put("y", "new"))
		a.commit()
		if got := fmt.Sprint(b.results); got != "[{ [{y new}] z}]" {
			g.Errorf("the scan gave %s", got)
		}
		if !g.blocked(xa.Serializable, put("y", "")) || g.blocked(xa.Serializable, put("z", "")) {
			g.Error("the scan should lock the key that it returned, and not the next")
		}
	})
}

func TestGetForUpdateHoldsThroughAReadOnlyVote(t *testing.T) {
	inBubble(t, func(g *rig) {
		b := g.begin(xa.Options{Isolation: xa.ReadCommitted}, keyOp("get", "k", `,"for_update":true`), del("missing"))
		if vote, _, err := b.Prepare(g.Context()); vote != xa.VoteReadOnly || !g.blocked(xa.Serializable, get("k")) {
			g.Errorf("the vote is %d, %v, or it has freed the key", vote, err)
		}
		if g.must(b.Commit(g.Context())); g.blocked(xa.Serializable, get("k")) {
			g.Error("the key is locked after the release")
		}
	})
}

package lock

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestYoungestIsTheVictim(t *testing.T) {
	// Each owner in turn is the one that closes the ring.
	for _, order := range []string{"abc", "bca", "cab"} {
		play(t, func(s *scene) {
			next := map[rune]string{'a': "b", 'b': "c", 'c': "a"}
			calls := map[rune]*call{}
			for _, id := range order {
				s.ask(string(id), "t/"+string(id), X).granted()
			}
			for _, id := range order {
				calls[id] = s.ask(string(id), "t/"+next[id], X)
			}
			calls['c'].gives(ErrDeadlock)
			calls['b'].waits()
			s.release("c")
			calls['b'].granted()
			s.release("b")
			calls['a'].granted()
		})
	}
}

func TestAgeIsStartThenID(t *testing.T) {
	for victim, startOfA := range map[string]int64{"a": 2, "b": 1} {
		play(t, func(s *scene) {
			s.owners["a"], s.owners["b"] = s.m.NewOwner("a", time.Unix(startOfA, 0)), s.m.NewOwner("b", time.Unix(1, 0))
			s.ask("a", "t/k", S).granted()
			s.ask("b", "t/k", S).granted()
			calls := map[string]*call{"a": s.ask("a", "t/k", X), "b": s.ask("b", "t/k", X)}
			calls[victim].gives(ErrDeadlock)
			delete(calls, victim)
			s.release(victim)
			for _, survivor := range calls {
				survivor.granted()
			}
		})
	}
}

func TestDeadlockThroughQueueOrder(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/x", S).granted()
		s.ask("b", "t/y", X).granted()
		c := s.ask("c", "t/x", X).waits()
		b := s.ask("b", "t/x", S).waits() // for c alone
		a := s.ask("a", "t/y", S)
		c.gives(ErrDeadlock)
		b.granted()
		s.release("b")
		a.granted()
	})
}

func TestOneRequestClosesTwoCycles(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/x", X).granted()
		s.ask("a", "t/y", X).granted()
		s.ask("b", "t/shared", S).granted()
		s.ask("c", "t/shared", S).granted()
		b, c := s.ask("b", "t/x", S).waits(), s.ask("c", "t/y", S).waits()
		a := s.ask("a", "t/shared", X)
		b.gives(ErrDeadlock)
		c.gives(ErrDeadlock)
		s.release("b")
		s.release("c")
		a.granted()
	})
}

func TestBystanderIsSpared(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/x", X).granted()
		s.ask("b", "t/y", X).granted()
		c := s.ask("c", "t/x", X).waits()
		b := s.ask("b", "t/x", X).waits()
		a := s.ask("a", "t/y", X)
		b.gives(ErrDeadlock)
		c.waits()
		s.release("b")
		a.granted()
		s.release("a")
		c.granted()
	})
}

func TestEndedContextMakesNoVictim(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/x", X).granted()
		s.ask("b", "t/y", X).granted()
		b := s.ask("b", "t/x", X).waits()
		ctx, cancel := context.WithCancel(s.Context())
		cancel()
		if err := s.owner("a").Lock(ctx, name("t/y"), X); !errors.Is(err, context.Canceled) {
			s.Errorf("got %v", err)
		}
		s.release("a")
		b.granted()
	})
}

// crowd plays random requests, and checks the manager against plain definitions.
type crowd struct {
	*scene
	rt    *rapid.T
	calls map[string]*call
	// planned is whether the owners keep to one LockAll each, and so cannot deadlock.
	planned bool
}

var (
	crowdIDs = []string{"a", "b", "c", "d", "e"}
	requests = rapid.Custom(func(t *rapid.T) Request {
		n := Name{rapid.SampledFrom([]string{"t", "u"}).Draw(t, "table"), rapid.SampledFrom([]string{"", "x", "y"}).Draw(t, "key")}
		return Request{n, rapid.SampledFrom([]Mode{S, X}).Draw(t, "mode")}
	})
)

func TestRandomCrowd(t *testing.T) {
	for _, planned := range []bool{false, true} {
		t.Run(fmt.Sprintf("planned=%t", planned), func(t *testing.T) {
			rapid.Check(t, func(rt *rapid.T) {
				rapid.SyncTest(rt, func(rt *rapid.T) {
					c := &crowd{&scene{t, NewManager(), map[string]*Owner{}}, rt, map[string]*call{}, planned}
					defer c.m.Close()
					for range 40 {
						c.step(rapid.SampledFrom(crowdIDs).Draw(rt, "owner"))
						c.settle()
					}
					c.drain()
				})
			})
		})
	}
}

func (c *crowd) start(id string, f func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	call := &call{c.scene, id, cancel, make(chan error, 1)}
	c.calls[id] = call
	go func() { call.done <- f(ctx) }()
}

func (c *crowd) step(id string) {
	o, leave := c.owner(id), rapid.IntRange(0, 5).Draw(c.rt, "leave") == 5
	switch {
	case c.calls[id] != nil:
		if leave {
			c.calls[id].cancel()
		}
	case leave, c.planned && o.store.mode != none:
		o.Release()
	case c.planned:
		all := slices.Clone(rapid.SliceOfN(requests, 1, 4).Draw(c.rt, "requests"))
		c.start(id, func(ctx context.Context) error { return o.LockAll(ctx, all) })
	default:
		r := requests.Draw(c.rt, "request")
		c.start(id, func(ctx context.Context) error { return o.Lock(ctx, r.Name, r.Mode) })
	}
}

// settle collects the calls that have ended. A victim keeps its locks for now.
func (c *crowd) settle() {
	for id, call := range c.calls {
		if call.waiting() {
			continue
		}
		call.cancel()
		delete(c.calls, id)
		if err := <-call.done; errors.Is(err, ErrDeadlock) && (c.planned || id == crowdIDs[0]) {
			c.rt.Fatalf("%s cannot be a victim: %v", id, err)
		}
	}
	c.checkExclusion()
	edges := map[string][]string{}
	for _, w := range c.m.Waits() {
		if edges[w.Owner] = w.For; len(w.For) == 0 {
			c.rt.Fatalf("%v waits for nobody", w)
		}
	}
	var walk func(path []string)
	walk = func(path []string) {
		for _, next := range edges[path[len(path)-1]] {
			if slices.Contains(path, next) {
				c.rt.Fatalf("a deadlock is left: %v, then %s", path, next)
			}
			walk(append(path, next))
		}
	}
	for id := range edges {
		walk([]string{id})
	}
}

// checkExclusion checks that nobody may touch a key that another may write.
func (c *crowd) checkExclusion() {
	for _, key := range []Name{{"t", "x"}, {"t", "y"}, {"u", "x"}, {"u", "y"}} {
		users, writer := map[string]bool{}, false
		for id, o := range c.owners {
			for g := range o.grants {
				if n := g.head.name; g.mode.below() != none && (n == key || n == Name{Table: key.Table}) {
					users[id], writer = true, writer || g.mode == X
				}
			}
		}
		if writer && len(users) > 1 {
			c.rt.Fatalf("%v has a writer among %v", key, users)
		}
	}
}

// drain shows that every wait ends once those who do not wait have finished.
func (c *crowd) drain() {
	for range len(crowdIDs) + 1 {
		for _, id := range crowdIDs {
			if c.calls[id] == nil {
				c.release(id)
				c.settle()
			}
		}
	}
	if len(c.calls) > 0 || len(c.m.heads) > 0 {
		c.rt.Fatalf("left over: waits %v, heads %v", c.m.Waits(), c.m.heads)
	}
}

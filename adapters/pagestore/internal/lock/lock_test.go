package lock

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// scene is a manager whose owners have one-letter names. The later in the
// alphabet, the younger.
type scene struct {
	*testing.T
	m      *Manager
	owners map[string]*Owner
}

func play(t *testing.T, script func(s *scene)) {
	synctest.Test(t, func(t *testing.T) {
		s := &scene{t, NewManager(), map[string]*Owner{}}
		defer s.m.Close()
		script(s)
		if waits := s.m.Waits(); len(waits) > 0 {
			t.Fatalf("still waiting: %v", waits)
		}
		for _, o := range s.owners {
			o.Release()
		}
		if len(s.m.heads) > 0 || s.m.store.holders != nil || s.m.store.held != [modes]int32{} {
			t.Errorf("locks are left after every release: %v, %+v", s.m.heads, s.m.store)
		}
	})
}

func (s *scene) owner(id string) *Owner {
	if s.owners[id] == nil {
		s.owners[id] = s.m.NewOwner(id, time.Unix(int64(id[0]), 0))
	}
	return s.owners[id]
}

// name reads "", "table" or "table/key".
func name(path string) Name {
	table, key, _ := strings.Cut(path, "/")
	return Name{table, key}
}

// call is a request that may be waiting.
type call struct {
	s      *scene
	what   string
	cancel context.CancelFunc
	done   chan error
}

func (s *scene) call(what string, f func(context.Context) error) *call {
	ctx, cancel := context.WithCancel(s.Context())
	c := &call{s, what, cancel, make(chan error, 1)}
	go func() { c.done <- f(ctx) }()
	synctest.Wait()
	return c
}

func (s *scene) ask(id, path string, mode Mode) *call {
	o := s.owner(id)
	return s.call(fmt.Sprintf("%s's %v on %q", id, mode, path), func(ctx context.Context) error { return o.Lock(ctx, name(path), mode) })
}

func (c *call) waiting() bool {
	synctest.Wait()
	return len(c.done) == 0
}

func (c *call) waits() *call {
	c.s.Helper()
	if !c.waiting() {
		c.s.Fatalf("%s should wait, and gave %v", c.what, <-c.done)
	}
	return c
}

func (c *call) gives(want error) {
	c.s.Helper()
	if c.waiting() {
		c.s.Fatalf("%s still waits; want %v", c.what, want)
	}
	if err := <-c.done; !errors.Is(err, want) {
		c.s.Fatalf("%s gave %v; want %v", c.what, err, want)
	}
}

func (c *call) granted() {
	c.s.Helper()
	c.gives(nil)
}

func (s *scene) release(id string) { s.owner(id).Release() }

// blocked reports whether a newcomer would have to wait.
func (s *scene) blocked(path string, mode Mode) bool {
	c := s.ask("z", path, mode)
	blocked := c.waiting()
	c.cancel()
	c.gives(map[bool]error{true: context.Canceled}[blocked])
	s.release("z")
	return blocked
}

// fill locks n names, made from a format with one number.
func (s *scene) fill(id, format string, n int, mode Mode) {
	s.Helper()
	for i := range n {
		if err := s.owner(id).Lock(s.Context(), name(fmt.Sprintf(format, i)), mode); err != nil {
			s.Fatal(err)
		}
	}
}

func held(o *Owner) string {
	var locks []string
	for g := range o.grants {
		locks = append(locks, strings.TrimSuffix(g.mode.String()+":"+g.head.name.Table+"/"+g.head.name.Key, "/"))
	}
	return strings.Join(locks, " ")
}

func (s *scene) holds(id, want string) {
	s.Helper()
	if got := held(s.owner(id)); got != want {
		s.Fatalf("%s holds %.200q; want %q", id, got, want)
	}
}

var allModes = []Mode{IS, IX, S, SIX, X}

func TestCompatibility(t *testing.T) {
	compatible := []string{"yyyy-", "yy---", "y-y--", "y----", "-----"}
	for _, path := range []string{"", "t"} {
		play(t, func(s *scene) {
			for i, first := range allModes {
				s.ask("a", path, first).granted()
				for j, second := range allModes {
					if got := !s.blocked(path, second); got != (compatible[i][j] == 'y') {
						s.Errorf("%v beside %v on %q: granted is %t", second, first, path, got)
					}
				}
				s.release("a")
			}
		})
	}
}

func TestJoinIsTheWeakestThatShutsOutBoth(t *testing.T) {
	for _, a := range allModes {
		for _, b := range allModes {
			if got := a.join(b); conflicts[got] != conflicts[a]|conflicts[b] {
				t.Errorf("%v joined with %v is %v", a, b, got)
			}
		}
	}
}

func TestHierarchy(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/r", S).granted()
		s.holds("a", "IS: IS:t S:t/r")
		s.ask("a", "t/w", X).granted()
		s.ask("a", "u", S).granted()
		s.ask("a", "u/r", S).granted()
		s.ask("a", "u/w", X).granted()
		s.holds("a", "IX: IX:t S:t/r X:t/w SIX:u X:u/w")
		for _, c := range []struct {
			path    string
			mode    Mode
			blocked bool
		}{
			{"t/r", S, false}, {"t/r", X, true}, {"t/w", S, true}, {"t/other", X, false}, {"t", S, true},
			{"u/other", S, false}, {"u/other", X, true}, {"v/w", X, false}, {"v", X, false}, {"", S, true},
		} {
			if got := s.blocked(c.path, c.mode); got != c.blocked {
				s.Errorf("%v on %q: blocked is %t", c.mode, c.path, got)
			}
		}
	})
}

func TestQueueIsFair(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/k", S).granted()
		b := s.ask("b", "t/k", X).waits()
		c := s.ask("c", "t/k", S).waits()
		d := s.ask("d", "t/k", S).waits()
		e := s.ask("e", "t/k", X).waits()
		want := []Wait{
			{"b", Request{name("t/k"), X}, []string{"a"}},
			{"c", Request{name("t/k"), S}, []string{"b"}},
			{"d", Request{name("t/k"), S}, []string{"b", "c"}},
			{"e", Request{name("t/k"), X}, []string{"a", "b", "c", "d"}},
		}
		if got := s.m.Waits(); !reflect.DeepEqual(got, want) {
			s.Errorf("the graph is %v; want %v", got, want)
		}
		s.release("a")
		b.granted()
		c.waits()
		s.release("b")
		c.granted()
		d.granted()
		s.release("d")
		e.waits()
		s.release("c")
		e.granted()
	})
}

func TestUpgradeGoesAheadOfTheQueue(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/k", S).granted()
		s.ask("b", "t/k", S).granted()
		c := s.ask("c", "t/k", X).waits()
		a := s.ask("a", "t/k", X).waits()
		s.release("b")
		a.granted()
		c.waits()
		s.release("a")
		c.granted()

		s.ask("d", "t/alone", S).granted()
		e := s.ask("e", "t/alone", X).waits()
		s.ask("d", "t/alone", X).granted()
		s.release("d")
		e.granted()
	})
}

func TestUpgradesDoNotWaitForEachOther(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t", IS).granted()
		s.ask("b", "t", IS).granted()
		s.ask("c", "t", IX).granted()
		a := s.ask("a", "t", X).waits()
		b := s.ask("b", "t", S).waits()
		s.release("c")
		b.granted()
		s.release("b")
		a.granted()
	})
}

func TestWaitEndsWithContext(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/k", S).granted()
		s.ask("b", "t/k", S).granted()
		b := s.ask("b", "t/k", X).waits()
		c := s.ask("c", "t/k", S).waits()
		b.cancel()
		b.gives(context.Canceled)
		c.granted()
		s.holds("b", "IX: IX:t S:t/k")

		ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
		defer cancel()
		err := s.owner("d").Lock(ctx, name("t/k"), X)
		if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), `key "k" of table "t"`) {
			s.Errorf("a wait past its deadline gave %v", err)
		}
	})
}

func TestCloseEndsWaits(t *testing.T) {
	play(t, func(s *scene) {
		s.ask("a", "t/k", S).granted()
		b, c := s.ask("b", "t/k", X).waits(), s.ask("c", "t/k", S).waits()
		s.m.Close()
		b.gives(ErrClosed)
		c.gives(ErrClosed)
		s.ask("d", "t/k", X).gives(ErrClosed)
	})
}

func TestEscalationToTable(t *testing.T) {
	t.Run("writes", func(t *testing.T) {
		play(t, func(s *scene) {
			s.ask("b", "t/other", S).granted()
			s.ask("a", "small/k", X).granted()
			s.fill("a", "t/%d", MaxKeys-1, X)
			s.ask("a", "t/0", X).granted()
			a := s.ask("a", "small/more", X).waits()
			s.release("b")
			a.granted()
			s.fill("a", "t/more%d", 10, X)
			s.holds("a", "IX: IX:small X:small/k X:small/more X:t")
			if !s.blocked("t/0", S) || len(s.m.heads) != 4 {
				s.Errorf("a key is free after escalation, or %d heads are too many", len(s.m.heads))
			}
		})
	})
	t.Run("reads", func(t *testing.T) {
		play(t, func(s *scene) {
			s.ask("a", "t/w", X).granted()
			s.fill("a", "t/%d", MaxKeys, S)
			s.holds("a", "IX: SIX:t X:t/w")
			if s.blocked("t/0", S) || !s.blocked("t/0", X) || !s.blocked("t/w", S) {
				s.Error("readers should be kept from the written key alone, and writers from all")
			}
		})
	})
}

func TestEscalationToStore(t *testing.T) {
	play(t, func(s *scene) {
		s.fill("a", "t%d/k", MaxTables+1, S)
		s.holds("a", "S:")
		s.ask("a", "t0/k", X).granted()
		s.holds("a", "SIX: IX:t0 X:t0/k")
		s.fill("a", "t%d/k", MaxTables+1, X)
		s.holds("a", "X:")
		if !s.blocked("elsewhere/k", S) || len(s.m.heads) != 0 {
			s.Errorf("a key is free after escalation, or %d heads are left", len(s.m.heads))
		}
	})
}

func TestLockAllTakesFinalModes(t *testing.T) {
	many := func(format string, n int, mode Mode) (requests []Request) {
		for i := range n {
			requests = append(requests, Request{name(fmt.Sprintf(format, i)), mode})
		}
		return requests
	}
	for want, requests := range map[string][]Request{
		"":                             nil,
		"IX: IX:t S:t/a X:t/b":         {{name("t/b"), S}, {name("t/a"), S}, {name("t/b"), X}, {name("t/b"), S}},
		"IX: IS:t S:t/a SIX:u X:u/b":   {{name("u/a"), S}, {name("u/b"), X}, {name("u"), S}, {name("t/a"), S}},
		"IX: S:t IX:u X:u/k":           append(many("t/%d", MaxKeys, S), Request{name("u/k"), X}),
		"IX: X:t":                      append(many("t/%d", MaxKeys, S), Request{name("t/k"), X}),
		"S:":                           many("t%d/k", MaxTables+1, S),
		"X:":                           append(many("t%d/k", MaxTables, S), Request{name("u/k"), X}),
		"IX: IX:same X:same/key0 S:t0": append(many("same/key%d", 1, X), many("t%d", 1, S)...),
	} {
		play(t, func(s *scene) {
			if err := s.owner("a").LockAll(s.Context(), requests); err != nil {
				s.Fatal(err)
			}
			s.holds("a", want)
		})
	}
}

func BenchmarkTwoKeys(b *testing.B) {
	m, ctx, started := NewManager(), b.Context(), time.Now()
	b.ReportAllocs()
	for b.Loop() {
		o := m.NewOwner("a", started)
		if err := errors.Join(o.Lock(ctx, Name{"t", "a"}, X), o.Lock(ctx, Name{"t", "b"}, X)); err != nil {
			b.Fatal(err)
		}
		o.Release()
	}
}

package history

import (
	"reflect"
	"strings"
	"testing"
)

// parse reads steps such as w1x, c1 and r2x1: transaction 2 reads x as 1 wrote it.
func parse(text string) (events []Event) {
	for step := range strings.FieldsSeq(text) {
		e := Event{Kind: Kind(step[0]), Txn: int(step[1] - '0')}
		if len(step) > 2 {
			e.Key = step[2:3]
		}
		if len(step) > 3 {
			e.From = int(step[3] - '0')
		}
		events = append(events, e)
	}
	return events
}

func TestKnownHistories(t *testing.T) {
	const (
		unrecoverable = iota
		recoverable
		cascadeless
		strict
	)
	for _, c := range []struct {
		name, history string
		class         int
		cycle         []int
	}{
		{"empty", "", strict, nil},
		{"serial", "r1x0 w1x c1 r2x1 w2x c2", strict, nil},
		{"interleaved", "r1x0 r2x0 w2y c2 r1y2 w1z c1", strict, nil},
		{"own writes", "w1x r1x1 w1x r1x1 c1", strict, nil},
		{"an older version", "w1x r2x0 c1 c2", strict, nil},
		{"after an abort", "w1x a1 r2x0 w2x c2", strict, nil},
		{"lost update", "r1x0 r2x0 w1x c1 w2x c2", strict, []int{1, 2}},
		{"lost update, aborted", "r1x0 r2x0 w1x c1 w2x a2", strict, nil},
		{"lost update, unfinished", "r1x0 r2x0 w1x c1 w2x", strict, nil},
		{"unrepeatable read", "r1x0 w2x c2 r1x2 c1", strict, []int{1, 2}},
		{"write skew", "r1x0 r2y0 w1y w2x c1 c2", strict, []int{1, 2}},
		{"half of a transfer", "w1x w1y r2x0 c1 r2y1 c2", strict, []int{1, 2}},
		{"a stale read, two versions back", "w1x c1 w2x w2y c2 r3x0 r3y2 c3", strict, []int{1, 2, 3}},
		{"three in a ring", "r1x0 r2y0 r3z0 w2x w3y w1z c1 c2 c3", strict, []int{1, 2, 3}},
		{"dirty write", "w1x w2x c1 c2", cascadeless, nil},
		{"crossed writes", "w1x w2x w2y w1y c1 c2", cascadeless, []int{1, 2}},
		{"dirty read", "w1x r2x1 c1 c2", recoverable, nil},
		{"dirty read, recorded early", "r2x1 w1x w2y r1y2 c1 c2", unrecoverable, []int{1, 2}},
		{"an intermediate value", "w1x r2x1 w1x c1 c2", recoverable, []int{1, 2}},
		{"cascading abort", "w1x r2x1 a1 a2", recoverable, nil},
		{"commit before its source", "w1x r2x1 c2 c1", unrecoverable, nil},
		{"read of an aborted write", "w1x r2x1 a1 c2", unrecoverable, nil},
	} {
		want := Verdict{c.cycle, c.class >= recoverable, c.class >= cascadeless, c.class >= strict}
		if got := Check(parse(c.history)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s (%s): got %+v; want %+v", c.name, c.history, got, want)
		}
	}
}

package lock

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

func fixture(t *testing.T) []byte {
	t.Helper()
	data, err := os.ReadFile("testdata/locks-v1.bin")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func (s *scene) restore(id string, encoded []byte) {
	s.Helper()
	o, err := s.m.Restore(id, encoded)
	if err != nil {
		s.Fatal(err)
	}
	s.owners[id] = o
}

func TestVersion1(t *testing.T) {
	stored := fixture(t)
	play(t, func(s *scene) {
		s.restore("a", stored)
		s.holds("a", "IX: IX:accounts S:accounts/ann X:accounts/\x00\xff SIX:log X:log/1 IS:rates S:rates/eur")
		if got := s.owner("a").Encode(); !bytes.Equal(got, stored) {
			s.Errorf("encoded again, it is %q; want %q", got, stored)
		}
		b := s.ask("b", "rates/eur", X).waits()
		s.release("a")
		b.granted()
	})
}

func TestRestoreAtTheBounds(t *testing.T) {
	for _, fill := range []func(*scene){
		func(*scene) {},
		func(s *scene) { s.fill("a", "t/%d", MaxKeys, X) },
		func(s *scene) { s.fill("a", "t/%d", MaxKeys+1, X) },
		func(s *scene) { s.fill("a", "t%d/k", MaxTables, X) },
		func(s *scene) { s.fill("a", "t%d/k", MaxTables+1, S); s.fill("a", "t/%d", 1, X) },
	} {
		play(t, func(s *scene) {
			fill(s)
			want, encoded := held(s.owner("a")), s.owner("a").Encode()
			s.release("a")
			s.restore("b", encoded)
			s.holds("b", want)
		})
	}
}

func TestRestoreRefuses(t *testing.T) {
	stored := string(fixture(t))
	for encoded, want := range map[string]string{
		"":                                   "damaged",
		"\x02":                               "version 2",
		stored[:len(stored)-1]:               "damaged",
		stored[:3]:                           "damaged",
		"\x01\x00\x06\x00\x00":               "damaged", // no such mode
		"\x01\x03\x01\x01\x00t":              "damaged", // no such level
		"\x01\x02\x03\x01\x00k":              "damaged", // a key of no table
		"\x01\x01\x03\x00\x00":               "damaged", // a table with no name
		"\x01\x01\x05\x01\x00u" + stored[1:]: `X lock on key "\x00\xff" of table "accounts" conflicts`,
	} {
		play(t, func(s *scene) {
			s.restore("a", []byte(stored))
			if _, err := s.m.Restore("b", []byte(encoded)); err == nil || !strings.Contains(err.Error(), want) {
				s.Errorf("Restore of %q gave %v; want %q", encoded, err, want)
			}
		})
	}
}

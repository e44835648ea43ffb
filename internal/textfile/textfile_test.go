package textfile

import (
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for _, saved := range []string{
		"é\n😀",
		"\xef\xbb\xbfé\n😀",
		"\xff\xfe\xe9\x00\n\x00\x3d\xd8\x00\xde",
		"\xfe\xff\x00\xe9\x00\n\xd8\x3d\xde\x00",
	} {
		if got, err := Decode([]byte(saved)); err != nil || string(got) != "é\n😀" {
			t.Errorf("%q gave %q, %v", saved, got, err)
		}
	}
}

func TestDecodeDoesNotGuess(t *testing.T) {
	for name, c := range map[string]struct{ saved, want string }{
		"Latin-1":              {"a\ncaf\xe9", "line 2 is neither UTF-8"},
		"Latin-1 after a mark": {"\xef\xbb\xbfcaf\xe9", "line 1 is neither UTF-8"},
		"UTF-16 with no mark":  {"a\x00b\x00", "byte-order mark"},
		"UTF-32":               {"\xff\xfe\x00\x00a\x00\x00\x00", "save the text as UTF-8"},
		"odd length":           {"\xff\xfea\x00b", "cut short"},
		"half a pair":          {"\xff\xfe\x3d\xd8a\x00", "damaged"},
	} {
		if got, err := Decode([]byte(c.saved)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s gave %q, %v", name, got, err)
		}
	}
}

func TestEscape(t *testing.T) {
	got := Escape("é 'a'\n\r\t\x1b[2J\x7f\u009b\u202e\u2028")
	if want := `é 'a'\n\r\t\x1b[2J\x7f\u009b\u202e\u2028`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

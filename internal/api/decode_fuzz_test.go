package api

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
)

// The quick scan for depth agrees with a real decoder.
func FuzzDepth(f *testing.F) {
	for _, seed := range []string{`[]`, `[[]]`, `{"[": "\\", "a": ["\"{"]}`, `"[[["`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, inner string) {
		if !json.Valid([]byte(inner)) {
			return
		}
		text := []byte(strings.Repeat("[", maxDepth-1) + inner + strings.Repeat("]", maxDepth-1))
		decoder := jsontext.NewDecoder(bytes.NewReader(text), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
		depth := 0
		for _, err := decoder.ReadToken(); err == nil; _, err = decoder.ReadToken() {
			depth = max(depth, decoder.StackDepth())
		}
		if got := tooDeep(text); got != (depth > maxDepth) {
			t.Fatalf("at depth %d, tooDeep is %v", depth, got)
		}
	})
}

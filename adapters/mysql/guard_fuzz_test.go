package mysql

import (
	"strings"
	"testing"
)

// No comment before it hides a statement that would end the branch, and each
// token is where it is said to be.
func FuzzGuard(f *testing.F) {
	for _, seed := range []string{"select 1", "/*! commit */", "--\tcommit", "(rollback work to s", `select '\'' "\`, "/*/ xa end"} {
		f.Add(seed)
	}
	asComment := strings.NewReplacer("*", " * ", "\n", " ")
	f.Fuzz(func(t *testing.T, text string) {
		for _, mode := range []string{"", "ANSI_QUOTES", "NO_BACKSLASH_ESCAPES"} {
			tokens, end := tokenize(text, escapesOf(mode)), 0
			for _, token := range tokens {
				if token.offset < end || token.text != executable && !strings.HasPrefix(text[token.offset:], token.text) {
					t.Fatalf("%q has no %q at %d", text, token.text, token.offset)
				}
				end = token.offset + len(token.text)
			}
			_, _ = guard(tokens) // it must not panic
			inside := asComment.Replace(text)
			for _, gap := range []string{"/* " + inside + "*/", "# " + inside + "\n", "-- " + inside + "\n"} {
				for _, ending := range []string{"commit ", "Xa end ", "begin ", "rollback" + gap + "and chain "} {
					if _, err := guard(tokenize(gap+ending+text, escapesOf(mode))); err == nil {
						t.Fatalf("%q is let through", gap+ending+text)
					}
				}
				if _, err := guard(tokenize(gap+"select 1", escapesOf(mode))); err != nil {
					t.Fatalf("%q gave %v", gap+"select 1", err)
				}
			}
		}
	})
}

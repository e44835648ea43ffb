package postgres

import (
	"strings"
	"testing"
)

// asComment makes any text fit inside a comment.
var asComment = strings.NewReplacer("/", " / ", "*", " * ", "\n", " ", "\r", " ")

// No comment or blank before it hides a statement that would end the branch, and
// no text makes the guard name a keyword that is not there.
func FuzzGuard(f *testing.F) {
	for _, seed := range []string{"select 1", "/* /* */ commit */ select", "--\rcommit", "(;rollback work to s", "/*/ end"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if keyword, err := guard(text); err == nil && (keyword == "" || !strings.Contains(strings.ToUpper(text), keyword)) {
			t.Fatalf("%q is taken for %q", text, keyword)
		}
		if code := codeOf("WITH", "/* update */ 'update' "+text); !strings.HasPrefix(code, "    ") {
			t.Fatalf("%q has the code %q", text, code)
		}
		inside := asComment.Replace(text)
		for _, gap := range []string{"/*" + inside + "*/", "/* /*" + inside + "*/ select */", "--" + inside + "\n", "--" + inside + "\r;\f"} {
			for _, ending := range []string{"commit;", "End ", "ROLLBACK" + gap + "prepared ", "prepare" + gap + "transaction "} {
				if _, err := guard(gap + ending + text); err == nil {
					t.Fatalf("%q is let through", gap+ending+text)
				}
			}
			if keyword, err := guard(gap + "select " + text); keyword != "SELECT" {
				t.Fatalf("%q gave %q, %v", gap+"select "+text, keyword, err)
			}
		}
	})
}

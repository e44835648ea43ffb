// Package layers holds the module to the order of packages in docs/architecture.md.
package layers

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const module = "github.com/tmd-project/tmd/"

// layer is a folder, and the folders outside it that it may import.
type layer struct {
	folder string
	may    []string
	// plain forbids other modules, and never has standard packages that it may not import.
	plain bool
	never []string
}

// The first layer that holds a package is its own.
var layers = []layer{
	{folder: "cmd", may: []string{"sidecar", "tm", "adapters", "journal", "xa", "internal"}},
	{folder: "sidecar/client", plain: true},
	{folder: "sidecar", may: []string{"tm", "journal", "xa", "internal"}},
	{folder: "tm/internal/protocol", may: []string{"xa", "internal"}, plain: true, never: []string{"os", "io", "net", "sync", "context"}},
	{folder: "tm/natsbus", may: []string{"internal"}},
	{folder: "tm", may: []string{"xa", "internal"}, never: []string{"database/sql", "net/http"}},
	{folder: "adapters/internal", may: []string{"xa", "internal"}},
	{folder: "adapters/mysql", may: []string{"adapters/internal", "xa", "internal"}},
	{folder: "adapters/pagestore", may: []string{"adapters/internal", "xa", "internal"}},
	{folder: "adapters/postgres", may: []string{"adapters/internal", "xa", "internal"}},
	{folder: "adapters/redis", may: []string{"adapters/internal", "xa", "internal"}},
	{folder: "journal", may: []string{"internal"}},
	{folder: "xa"},
	// The API's replies carry an attachment as the adapter gave it.
	{folder: "internal/api", may: []string{"xa", "internal"}},
	{folder: "internal"},
	{folder: "examples", may: []string{"sidecar", "adapters", "xa"}},
}

func under(path string) func(folder string) bool {
	return func(folder string) bool { return path == folder || strings.HasPrefix(path, folder+"/") }
}

func allowed(from, to string) bool {
	at := slices.IndexFunc(layers, func(l layer) bool { return under(from)(l.folder) })
	if at < 0 {
		return false
	}
	l := layers[at]
	if own, ours := strings.CutPrefix(to, module); ours {
		return under(own)(l.folder) || slices.ContainsFunc(l.may, under(own))
	}
	host, _, _ := strings.Cut(to, "/")
	return !slices.ContainsFunc(l.never, under(to)) && (!l.plain || !strings.Contains(host, "."))
}

func TestImportsPointDown(t *testing.T) {
	out, err := exec.Command("go", "list", "-tags=failpoints", "-f", `{{range .Imports}}{{$.ImportPath}} {{.}}{{"\n"}}{{end}}`, module+"...").Output()
	require.NoError(t, err)
	require.Contains(t, string(out), module+"tm "+module+"xa\n")
	for line := range strings.Lines(string(out)) {
		if from, to, _ := strings.Cut(strings.TrimSpace(line), " "); to != "" && !allowed(strings.TrimPrefix(from, module), to) {
			t.Errorf("%s may not import %s", from, to)
		}
	}
}

func TestWrongImportsAreCaught(t *testing.T) {
	for from, to := range map[string]string{
		"adapters/redis":       module + "tm",
		"adapters/mysql":       module + "adapters/postgres",
		"tm":                   "net/http",
		"tm/internal/protocol": "os",
		"sidecar/client":       "github.com/lib/pq",
		"internal/wal":         module + "journal",
		"newcomer":             "fmt",
	} {
		require.False(t, allowed(from, to), "%s imports %s", from, to)
	}
}

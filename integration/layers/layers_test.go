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

// layer is a folder, and the other layers that it may import.
type layer struct {
	folder string
	may    []string
	// plain forbids other modules, and never has standard packages that it may not import.
	plain bool
	never []string
}

const (
	manager, protocol, bus = "internal/tm", "internal/tm/internal/protocol", "internal/tm/natsbus"
	journal, api, shared   = "internal/journal", "internal/api", "internal"
)

var (
	adapters    = []string{"adapters/mysql", "adapters/pagestore", "adapters/postgres", "adapters/redis"}
	forAdapters = []string{"adapters/internal", "xa", shared}
)

// The first layer that holds a package is its own.
var layers = []layer{
	{folder: "cmd", may: append([]string{"sidecar", "sidecar/client", manager, journal, api, "xa", shared}, adapters...)},
	{folder: "examples", may: append([]string{"sidecar", "sidecar/client", "xa"}, adapters...)},
	{folder: "sidecar/client", plain: true},
	{folder: "sidecar", may: []string{manager, bus, journal, api, "xa", shared}},
	{folder: protocol, may: []string{"xa", shared}, plain: true, never: []string{"os", "io", "net", "sync", "context"}},
	{folder: bus, may: []string{shared}},
	{folder: manager, may: []string{protocol, "xa", shared}, never: []string{"database/sql", "net/http"}},
	{folder: "adapters/internal", may: []string{api, "xa", shared}},
	{folder: "adapters/mysql", may: forAdapters},
	{folder: "adapters/pagestore", may: forAdapters},
	{folder: "adapters/postgres", may: forAdapters},
	{folder: "adapters/redis", may: forAdapters},
	{folder: journal, may: []string{shared}},
	// The API's replies carry an attachment as the adapter gave it.
	{folder: api, may: []string{"xa", shared}},
	{folder: "xa"},
	{folder: shared},
}

func under(path string) func(folder string) bool {
	return func(folder string) bool { return path == folder || strings.HasPrefix(path, folder+"/") }
}

func layerOf(path string) layer {
	for _, l := range layers {
		if under(path)(l.folder) {
			return l
		}
	}
	return layer{}
}

func allowed(from, to string) bool {
	l := layerOf(from)
	if l.folder == "" {
		return false
	}
	if own, ours := strings.CutPrefix(to, module); ours {
		folder := layerOf(own).folder
		return folder == l.folder || slices.Contains(l.may, folder)
	}
	host, _, _ := strings.Cut(to, "/")
	return !slices.ContainsFunc(l.never, under(to)) && (!l.plain || !strings.Contains(host, "."))
}

func TestImportsPointDown(t *testing.T) {
	out, err := exec.Command("go", "list", "-tags=failpoints", "-f", `{{range .Imports}}{{$.ImportPath}} {{.}}{{"\n"}}{{end}}`, module+"...").Output()
	require.NoError(t, err)
	require.Contains(t, string(out), module+manager+" "+module+"xa\n")
	for line := range strings.Lines(string(out)) {
		if from, to, _ := strings.Cut(strings.TrimSpace(line), " "); to != "" && !allowed(strings.TrimPrefix(from, module), to) {
			t.Errorf("%s may not import %s", from, to)
		}
	}
}

func TestWrongImportsAreCaught(t *testing.T) {
	for from, to := range map[string]string{
		"adapters/redis": module + manager,
		"adapters/mysql": module + "adapters/postgres",
		manager:          "net/http",
		protocol:         "os",
		bus:              module + manager,
		"sidecar/client": "github.com/lib/pq",
		"internal/wal":   module + journal,
		"newcomer":       "fmt",
	} {
		require.False(t, allowed(from, to), "%s imports %s", from, to)
	}
}

// Whatever another module can import is a promise for good.
func TestPublicPackages(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, module+"...").Output()
	require.NoError(t, err)
	public := slices.DeleteFunc(strings.Fields(strings.ReplaceAll(string(out), module, "")), func(path string) bool {
		return slices.Contains(strings.Split(path, "/"), "internal")
	})
	require.ElementsMatch(t, append([]string{"sidecar", "sidecar/client", "xa", "xa/xatest"}, adapters...), public)
}

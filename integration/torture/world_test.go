package torture

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

// world is the servers and nodes of one run, and what has happened to them.
type world struct {
	t       *testing.T
	journal string
	// dir has the nodes' data and the evidence. See keep.
	dir string

	nats      *testenv.Cluster // nil if the only node embeds its own
	databases []*database
	nodes     []*node
	// banks has the databases and then the page stores: the usual order of locks.
	banks []*bank

	// harmed has the names of the nodes and servers that a fault holds now.
	harmed sync.Map

	mu         sync.Mutex
	events     *os.File
	counts     map[string]int
	transfers  []*transfer
	violations []violation
	// blocks counts the faults that hold each link, since they may overlap.
	blocks map[*testenv.Link]int
}

// violation is a broken promise. Its rule is one of a few fixed phrases.
type violation struct {
	rule, detail string
	transfer     *transfer // if it is about one
}

func (v violation) String() string {
	if v.transfer != nil {
		return fmt.Sprintf("%s: %s: %v", v.rule, v.detail, v.transfer)
	}
	return v.rule + ": " + v.detail
}

// newWorld starts the databases and the named nodes. Each node has a page store,
// and reaches every other server through a link of its own.
func newWorld(t *testing.T, binary func() (string, error), journal string, names []string, opens ...func(*testing.T) *database) *world {
	w := &world{t: t, journal: journal, counts: map[string]int{}, blocks: map[*testenv.Link]int{}}
	var err error
	w.dir, err = os.MkdirTemp("", "tmd-torture-"+journal+"-")
	require.NoError(t, err)
	w.events, err = os.Create(filepath.Join(w.dir, "events.log"))
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, w.events.Close())
		if !w.keep() {
			require.NoError(t, os.RemoveAll(w.dir))
		}
	})
	go func() { _, _ = binary() }() // while the servers start

	if len(names) > 1 {
		w.nats = testenv.SplittableNATSCluster(t)
	}
	for _, open := range opens {
		d := open(t)
		w.databases, w.banks = append(w.databases, d), append(w.banks, &bank{name: d.name, store: d.store})
	}
	path, err := binary()
	require.NoError(t, err)
	for _, name := range names {
		n := w.newNode(name, path)
		w.nodes, w.banks = append(w.nodes, n), append(w.banks, &bank{name: "pages-" + name, store: pageStore{n}, home: n})
	}
	t.Cleanup(func() {
		if w.keep() {
			w.saveEvidence()
		}
	})
	for _, n := range w.nodes {
		n.supervise()
		require.NoError(t, await(n.ready))
	}
	return w
}

func (w *world) keep() bool { return w.t.Failed() || os.Getenv("TMD_TORTURE_KEEP") == "1" }

// event adds a line to the run's diary, with the time as the daemons log it.
func (w *world) event(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, _ = fmt.Fprintln(w.events, clock(time.Now()), fmt.Sprintf(format, args...))
}

func clock(at time.Time) string { return at.UTC().Format("2006-01-02T15:04:05.000Z") }

func (w *world) count(what string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.counts[what]++
}

func (w *world) counted(what string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts[what]
}

// breakdown sums the counts under a prefix, and lists them, the largest first.
func (w *world) breakdown(prefix string) (total int, list string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var names []string
	for what, n := range w.counts {
		if strings.HasPrefix(what, prefix) {
			total, names = total+n, append(names, what)
		}
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(w.counts[b]-w.counts[a], cmp.Compare(a, b)) })
	for i, what := range names {
		names[i] = fmt.Sprint(strings.TrimPrefix(what, prefix), " ", w.counts[what])
	}
	return total, strings.Join(names, ", ")
}

func (w *world) violate(v violation) {
	w.event("VIOLATION %v", v)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.violations = append(w.violations, v)
}

// insist records an error as a violation, and reports whether there was none.
func (w *world) insist(rule string, err error) bool {
	if err != nil {
		w.violate(violation{rule: rule, detail: err.Error()})
	}
	return err == nil
}

func (w *world) found() []violation {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.violations)
}

// block cuts or freezes links, until the result is called and no other fault holds them.
func (w *world) block(links []*testenv.Link, how func(*testenv.Link)) (heal func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, l := range links {
		w.blocks[l]++
		how(l)
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, l := range links {
			if w.blocks[l]--; w.blocks[l] == 0 {
				l.Restore()
			}
		}
	}
}

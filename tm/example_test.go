package tm_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/journal"
	"github.com/tmd-project/tmd/tm"
	"github.com/tmd-project/tmd/xa"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// A Go program can be its own transaction manager, with no daemon.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "tm-example"))
	defer func() { _ = os.RemoveAll(dir) }()

	j := must(journal.Open(filepath.Join(dir, "journal"), journal.Options{Node: "a"}))
	defer func() { _ = j.Close() }()
	resources := map[string]tm.Resource{}
	for _, name := range []string{"east", "west"} {
		r := must(pagestore.Adapter().Open(ctx, xa.Config{Name: name, Dir: filepath.Join(dir, name)}))
		defer func() { _ = r.Close() }()
		resources[name] = tm.Resource{Resource: r}
	}
	m := must(tm.Open(ctx, tm.Config{Journal: j, Resources: resources}))
	defer func() { _ = m.Shutdown(ctx) }()

	result := must(m.Start(ctx, tm.Options{}, []tm.Op{
		{Resource: "east", Body: []byte(`{"op": "add", "table": "accounts", "key": "alice", "delta": -5}`)},
		{Resource: "west", Body: []byte(`{"op": "add", "table": "accounts", "key": "bob", "delta": 5}`)},
	}, true))
	fmt.Printf("%s %s\n", result.Outcome, result.Results)
	// Output: committed [{"value":"-5"} {"value":"5"}]
}

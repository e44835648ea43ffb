package pagestore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
	"github.com/tmd-project/tmd/xa"
	"github.com/tmd-project/tmd/xa/xatest"
)

var (
	levels     = []xa.Isolation{xa.ReadUncommitted, xa.ReadCommitted, xa.RepeatableRead, xa.Serializable}
	testConfig = xa.Config{Dir: "/store", Settings: map[string]string{"buffer_pool_size": "1MiB", "checkpoint_size": "4MiB"}}
	lastXID    atomic.Int64
)

// rig is a page store on a file system that can crash.
type rig struct {
	*testing.T
	fs *crashfs.FS
	r  *resource
}

func newRig(t *testing.T) *rig {
	t.Helper()
	g := &rig{T: t, fs: crashfs.New()}
	g.open()
	t.Cleanup(func() { _ = g.r.Close() }) // some tests leave it failed
	return g
}

// inBubble runs a test in which a wait shows, and takes no time.
func inBubble(t *testing.T, test func(g *rig)) {
	synctest.Test(t, func(t *testing.T) { test(newRig(t)) })
}

func (g *rig) must(err error) {
	g.Helper()
	if err != nil {
		g.Fatal(err)
	}
}

func (g *rig) open() {
	g.Helper()
	r, err := open(g.fs, testConfig)
	g.must(err)
	g.r = r
}

func (g *rig) crash() {
	g.Helper()
	g.fs = g.fs.PowerCut()
	_ = g.r.Close() // its disk is gone
	g.open()
}

func newXID() xa.XID { return xa.XID{Transaction: fmt.Sprintf("t%09d", lastXID.Add(1)), Branch: "1"} }

// begin starts a branch that is younger than all before it, and runs operations in it.
func (g *rig) begin(opts xa.Options, ops ...string) *branch {
	g.Helper()
	b, err := g.r.Begin(g.Context(), newXID(), opts)
	g.must(err)
	for _, op := range ops {
		g.exec(b, op)
	}
	return b.(*branch)
}

func (g *rig) exec(b xa.Branch, op string) string {
	g.Helper()
	result, err := b.Exec(g.Context(), json.RawMessage(op))
	if err != nil {
		g.Fatalf("%.200s: %v", op, err)
	}
	return string(result)
}

func (g *rig) commit(ops ...string) {
	g.Helper()
	g.must(g.begin(xa.Options{}, ops...).Commit(g.Context()))
}

func (g *rig) prepare(ops ...string) (xa.XID, xa.Receipt) {
	g.Helper()
	b := g.begin(xa.Options{}, ops...)
	vote, receipt, err := b.Prepare(g.Context())
	if vote != xa.VoteYes {
		g.Fatalf("the vote is %d: %v", vote, err)
	}
	return b.xid, receipt
}

// try runs an operation in a branch of its own, and rolls that back.
func (g *rig) try(opts xa.Options, op string) (string, error) {
	g.Helper()
	ctx, cancel := context.WithTimeout(g.Context(), time.Minute)
	defer cancel()
	b := g.begin(opts)
	result, err := b.Exec(ctx, json.RawMessage(op))
	g.must(b.Rollback(g.Context()))
	return string(result), err
}

// blocked reports whether an operation waits for a lock. It is for use in a bubble.
func (g *rig) blocked(level xa.Isolation, op string) bool {
	g.Helper()
	_, err := g.try(xa.Options{Isolation: level}, op)
	if codeOf(err) != xa.Timeout {
		g.must(err)
	}
	return err != nil
}

// result is any operation's.
type result struct {
	Value string
	Items []struct{ Key, Value string }
	Next  string
}

func (g *rig) decode(text string) (r result) {
	g.Helper()
	g.must(json.Unmarshal([]byte(text), &r))
	return r
}

// committed returns a key's committed value, or "".
func (g *rig) committed(path string) string {
	g.Helper()
	text, err := g.try(xa.Options{Isolation: xa.ReadCommitted}, get(path))
	g.must(err)
	return g.decode(text).Value
}

func (g *rig) expect(path, want string) {
	g.Helper()
	if got := g.committed(path); got != want {
		g.Errorf("%s is %q; want %q", path, got, want)
	}
}

func codeOf(err error) xa.Code {
	if e, ok := errors.AsType[*xa.Error](err); ok {
		return e.Code
	}
	return ""
}

// keyOp builds an operation on "table/key", or on a key of table t.
func keyOp(verb, path, more string) string {
	table, key, ok := strings.Cut(path, "/")
	if !ok {
		table, key = "t", path
	}
	return fmt.Sprintf(`{"op":%q,"table":%q,"key":%q%s}`, verb, table, key, more)
}

func get(path string) string            { return keyOp("get", path, "") }
func del(path string) string            { return keyOp("delete", path, "") }
func put(path, value string) string     { return keyOp("put", path, `,"value":"`+value+`"`) }
func add(path string, delta int) string { return keyOp("add", path, fmt.Sprintf(`,"delta":%d`, delta)) }
func scan(table, more string) string    { return fmt.Sprintf(`{"op":"scan","table":%q%s}`, table, more) }

func TestConformance(t *testing.T) {
	g := &rig{fs: crashfs.New()}
	xatest.Run(t, xatest.Harness{
		Open: func(t *testing.T) xa.Resource {
			g.T = t
			g.open()
			return g.r
		},
		Write:     func(key, value string) json.RawMessage { return json.RawMessage(put(key, value)) },
		Read:      func(key string) json.RawMessage { return json.RawMessage(get(key)) },
		Committed: func(t *testing.T, key string) string { return (&rig{T: t, r: g.r}).committed(key) },
		ReadLocks: true,
		Crash:     func(*testing.T) { g.fs = g.fs.PowerCut() },
		OpenOther: func(t *testing.T) xa.Resource { return newRig(t).r },
		FinishByHand: func(t *testing.T, xid xa.XID, commit bool) {
			(&rig{T: t, fs: g.fs}).withEngine(func(db *store.DB) error {
				for _, txn := range db.Prepared() {
					if txn.Name() == xid.String() && commit {
						return txn.Commit()
					} else if txn.Name() == xid.String() {
						return txn.Rollback()
					}
				}
				return fmt.Errorf("%v is not prepared", xid)
			})
		},
	})
}

// withEngine opens the files with no adapter, while the resource is closed.
func (g *rig) withEngine(f func(*store.DB) error) {
	g.Helper()
	db, err := store.Open(g.fs, testConfig.Dir, store.Options{MustExist: true})
	g.must(err)
	g.must(errors.Join(f(db), db.Close()))
}

func TestOpenOnDisk(t *testing.T) {
	cfg := xa.Config{Dir: filepath.Join(t.TempDir(), "new", "store")}
	for _, want := range []string{"1", "2"} {
		r, err := Adapter().Open(t.Context(), cfg)
		if err != nil {
			t.Fatal(err)
		}
		g := &rig{T: t, r: r.(*resource)}
		g.commit(add("n", 1))
		g.expect("n", want)
		if second, err := Adapter().Open(t.Context(), cfg); second != nil || !errors.Is(err, store.ErrInUse) {
			t.Errorf("a second Open gave %v, %v", second, err)
		}
		g.must(r.Close())
	}
}

func TestSettings(t *testing.T) {
	opts, err := engineOptions(xa.Config{Dir: "d", Settings: map[string]string{"buffer_pool_size": "1.5 gib", "checkpoint_size": "10MB"}})
	if err != nil || opts.PoolSize != 3<<29 || opts.CheckpointSize != 10e6 {
		t.Errorf("got %+v, %v", opts, err)
	}
	dir := filepath.Join(t.TempDir(), "store")
	setting := func(name, value string) xa.Config {
		return xa.Config{Dir: dir, Settings: map[string]string{name: value}}
	}
	for want, cfg := range map[string]xa.Config{
		"takes no url":                       {Dir: dir, URL: "file://user:secret@/x"},
		"takes no max_connections":           {Dir: dir, MaxConnections: 1},
		"needs a directory":                  {},
		`buffer_pool_size is "64", and must`: setting("buffer_pool_size", "64"),
		`buffer_pool_size is "", and must`:   setting("buffer_pool_size", ""),
		`buffer_pool_size is "-1MiB"`:        setting("buffer_pool_size", "-1MiB"),
		"from 256 KiB to 1.0 TiB":            setting("buffer_pool_size", "9EiB"),
		`checkpoint_size is "0"`:             setting("checkpoint_size", "0"),
		`must be a size such as "64MiB`:      setting("checkpoint_size", "plenty"),
	} {
		_, err := Adapter().Open(t.Context(), cfg)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v; want %q", err, want)
		}
	}
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a refused configuration left a directory: %v", err)
	}
}

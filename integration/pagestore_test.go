package integration

import (
	"bytes"
	"errors"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	engine "github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/internal/vfs"
)

var pageStoreKind = storeKind{"pagestore", func(*testing.T, int) store { return &pageStore{} }}

func init() { storeKinds = append(storeKinds, pageStoreKind) }

// pageStore has no server to ask, so the tests recover a copy of its files.
type pageStore struct{ bank *bank }

// pageStoreBanks is the cheap choice for a test that any store would do for.
func (c *cluster) pageStoreBanks(arrange layout) (a, b *node) {
	return arrange(c, &pageStore{}, &pageStore{})
}

// Checkpoints are as frequent as can be, so that kills meet them.
func (*pageStore) config() string {
	return "type = 'pagestore'\nbuffer_pool_size = '256KiB'\ncheckpoint_size = '64KiB'"
}

// A marker is a counter, so that it shows a transfer that was applied twice.
func (*pageStore) adjust(account, delta int, marker string) []op {
	return []op{
		{"op": "add", "table": "accounts", "key": strconv.Itoa(account), "delta": delta},
		{"op": "add", "table": "markers", "key": marker, "delta": 1},
	}
}

func (s *pageStore) dir() string { return filepath.Join(s.bank.node.dataDir, "resources", s.bank.name) }

func readFiles(dir string) (map[string][]byte, error) {
	entries, err := os.ReadDir(dir)
	files := map[string][]byte{}
	for _, e := range entries {
		if err == nil {
			files[e.Name()], err = os.ReadFile(filepath.Join(dir, e.Name()))
		}
	}
	return files, err
}

// inspect opens what a kill at this moment would leave, and checks its pages.
func (s *pageStore) inspect(look func(*engine.DB)) {
	t := s.bank.node.t
	t.Helper()
	var files map[string][]byte
	eventually(t, func() error {
		first, firstErr := readFiles(s.dir())
		second, err := readFiles(s.dir())
		files = second
		return errors.Join(firstErr, err, unless(maps.EqualFunc(first, second, bytes.Equal), "%s keeps changing", s.dir()))
	})
	dir := t.TempDir()
	for name, data := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	db, err := engine.Open(vfs.OS{}, dir, engine.Options{MustExist: true, PoolSize: engine.MinPoolSize, CheckpointSize: 64 << 10})
	must(t, err)
	defer func() { must(t, db.Close()) }()
	_, err = db.Check(nil)
	must(t, err)
	look(db)
}

func (s *pageStore) books() (balances [accounts]int, markers []string) {
	t := s.bank.node.t
	number := func(text string) int {
		n, err := strconv.Atoi(text)
		must(t, err)
		return n
	}
	s.inspect(func(db *engine.DB) {
		// A key is the length of its table's name, that name, and the user's key.
		must(t, db.Begin().Scan(engine.Committed, nil, nil, func(key, value []byte) bool {
			if account, ok := strings.CutPrefix(string(key), "\x08accounts"); ok {
				balances[number(account)] = number(string(value))
			} else if marker, ok := strings.CutPrefix(string(key), "\x07markers"); ok {
				markers = append(markers, slices.Repeat([]string{marker}, number(string(value)))...)
			}
			return true
		}))
	})
	return balances, markers
}

func (s *pageStore) prepared() (count int) {
	s.inspect(func(db *engine.DB) { count = len(db.Prepared()) })
	return count
}

// idle finds a lock that is left by asking for them all.
func (s *pageStore) idle() error {
	ops := []op{{"op": "scan", "table": "markers", "limit": 1}}
	for account := range accounts {
		ops = append(ops, op{"op": "get", "table": "accounts", "key": strconv.Itoa(account), "for_update": true})
	}
	n := s.bank.node
	if r := n.post("", request{Timeout: "5s", Ops: s.bank.at(n, ops...), Commit: true}); r.Outcome != committed {
		return unless(false, "a lock is still held: %v", r)
	}
	return s.bank.checkPrepared(0)
}

func TestReadCommittedIsNotBlockedByDoubt(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := c.pageStoreBanks(twoNodes)
		c.start()
		before := c.transfer()
		before.run().wantCommitted(t)
		a.stop()
		a.startToCrashAt("after-decision")
		tr := c.transfer()
		tr.account = before.account
		tr.begin().commit().want(t, 0, noReply)
		a.awaitCrash()

		get := tr.to.at(b, op{"op": "get", "table": "accounts", "key": strconv.Itoa(tr.account)})
		wantBalance := func(isolation string, want int) {
			t.Helper()
			r := b.post("", request{Isolation: isolation, Ops: get, Commit: true}).wantCommitted(t)
			must(t, unless(r.Results[0].Value == strconv.Itoa(want), "got %v; want %d", r, want))
		}
		// The same holds when the branch and its locks come back from the disk.
		for _, step := range []func(){func() {}, b.restart} {
			step()
			wantBalance("read_committed", before.amount)
			b.post("", request{Timeout: "200ms", Ops: get, Commit: true}).wantAborted(t, "timeout")
			b.awaitInDoubt(tr.id, "prepared")
		}
		a.start()
		wantBalance("serializable", before.amount+tr.amount)
		tr.commit().want(t, http.StatusOK, committed)
	})
}

func TestBackupUnderLoad(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _ := c.pageStoreBanks(oneNode)
		c.start()
		// Ballast sorts between the two tables, so that transfers commit while the
		// backup is on its way from one to the other.
		var ballast []op
		for i := range 16 {
			ballast = append(ballast, op{"op": "put", "table": "middle_", "key": strconv.Itoa(i), "value": strings.Repeat("x", 64<<10)})
		}
		a.post("", request{Ops: c.banks[0].at(a, ballast...), Commit: true}).wantCommitted(t)

		load := c.startLoad(4, request{}, func(r reply) {
			if r.Outcome != committed {
				t.Errorf("under load: %v", r)
			}
		})
		load.await(10)
		earlier := load.commits.Load()
		file := filepath.Join(a.dir, "backup")
		a.cli(request{}, "store", "backup", file, "--resource", "orders")
		load.await(10)
		load.stop()

		twin := newNode(t, "twin", "")
		restored := &pageStore{}
		restored.bank = &bank{store: restored, name: "orders", node: twin}
		twin.cli(request{}, "store", "restore", file, "--resource", "orders", "--data-dir", twin.dataDir)
		restored.bank.wantPrepared(0)

		// Each transfer is there whole or not at all.
		balances, markers := restored.books()
		for _, tr := range c.transfers {
			if slices.Contains(markers, tr.marker) {
				balances[tr.account] += tr.amount
			}
		}
		must(t, unless(balances == [accounts]int{}, "the balances and the markers differ by %v", balances))
		must(t, unless(int64(len(markers)) >= earlier && len(markers) < len(c.transfers),
			"the backup has %d transfers; %d came before it, and %d in all", len(markers), earlier, len(c.transfers)))
	})
}

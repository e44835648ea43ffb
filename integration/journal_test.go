package integration

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tmd-project/tmd/internal/testenv"
)

// A failed sync, and a crash at each step of a compaction, cannot be caused from
// outside. The journal's own tests cover them.

// longLabel fills a journal in fewer transactions.
var longLabel = strings.Repeat("x", 256)

// journalFiles returns the sizes of the files in the data directory, by path.
func (n *node) journalFiles() map[string]int64 {
	n.t.Helper()
	sizes := map[string]int64{}
	must(n.t, filepath.WalkDir(n.dataDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil { // or else it was compacted away just now
				sizes[path] = info.Size()
			}
		}
		return err
	}))
	return sizes
}

// findInJournal returns the file that holds a label, its content, and the label's offset.
func (n *node) findInJournal(label string) (path string, content []byte, at int) {
	n.t.Helper()
	for path := range n.journalFiles() {
		content, err := os.ReadFile(path)
		must(n.t, err)
		if at := bytes.Index(content, []byte(label)); at >= 0 {
			return path, content, at
		}
	}
	n.t.Fatalf("%q is not in the journal", label)
	return "", nil, 0
}

func TestTornLastRecord(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _ := c.pageStoreBanks(twoNodes)
		c.start()
		earlier := c.transfer()
		earlier.run().wantCommitted(t)
		a.kill()
		a.startToCrashAt("after-decision")
		torn := c.transfer()
		torn.runWith(request{Label: "torn record"}).want(t, 0, noReply)
		a.awaitCrash()

		// Nobody has been told, so this is what a power cut during the sync could leave.
		path, content, at := a.findInJournal("torn record")
		clear(content[at:])
		must(t, os.WriteFile(path, content, 0o600))
		torn.outcome = aborted

		a.start()
		later := c.transfer()
		later.run().wantCommitted(t)
		a.restart()
		a.status(earlier.id).want(t, http.StatusOK, committed)
		a.status(later.id).want(t, http.StatusOK, committed)
	})
}

func TestFlippedByteInTheJournal(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, billing := c.postgresBanks(oneNode)
		c.start()
		tr := c.transfer()
		billing.link.On(commitSQL, testenv.CutLink)
		tr.runWith(request{Label: "damaged record"}).wantCommitted(t, "billing")
		a.post("", request{IdempotencyKey: "a later record", Commit: true}).wantCommitted(t)
		a.kill()
		billing.link.Restore()

		// To drop the record would roll back the half that has not committed.
		path, content, at := a.findInJournal("damaged record")
		flip := func() {
			content[at] ^= 1
			must(t, os.WriteFile(path, content, 0o600))
		}
		flip()
		a.refusesToStart(path, "offset")
		tr.to.wantPrepared(1)
		flip()
		a.start()
	})
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	for i, role := range []string{"coordinator", "subordinate"} {
		t.Run(role, func(t *testing.T) {
			scenario(t, func(c *cluster) {
				c.postgresBanks(twoNodes)
				full := c.nodes[i]
				full.fileLimit = 300 << 10 // Just over what a new journal takes.
				c.start()
				// Empty transactions use up most of the room more cheaply than transfers.
				for i := range 480 {
					full.post("", request{Label: longLabel, IdempotencyKey: fmt.Sprint(i), Commit: true}).wantCommitted(t)
				}
				var unknowns atomic.Int64
				load := c.startLoad(6, request{Label: longLabel}, func(r reply) {
					if r.Outcome == unknown {
						unknowns.Add(1)
					}
				})
				for full.running() {
					before := load.commits.Load()
					eventually(t, func() error {
						return unless(!full.running() || load.commits.Load() > before, "the node neither commits nor exits")
					})
				}
				full.awaitExit(1)
				full.awaitLog("file too large")
				full.fileLimit = 0
				full.start()
				load.await(10)
				load.stop()
				t.Logf("%d committed, %d unknown", load.commits.Load(), unknowns.Load())
			})
		})
	}
}

func TestInDoubtOutlastsCompaction(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, billing := c.postgresBanks(oneNode)
		a.settings = []string{`outcome_window = "1s"`}
		c.start()
		tr := c.transfer()
		billing.link.On(commitSQL, testenv.CutLink)
		tr.runWith(request{Label: "in doubt"}).wantCommitted(t, "billing")
		segment, _, _ := a.findInJournal("in doubt")

		// A key makes even an empty transaction write its commit record.
		ctx, stop := context.WithCancel(t.Context())
		var clients sync.WaitGroup
		defer clients.Wait()
		defer stop()
		var finished atomic.Int64
		for client := range 16 {
			clients.Go(func() {
				for i := 0; ctx.Err() == nil; i++ {
					if a.post("", request{Label: longLabel, IdempotencyKey: fmt.Sprint(client, "-", i), Commit: true}).Outcome != committed {
						return
					}
					finished.Add(1)
				}
			})
		}
		for goal := int64(100); a.journalFiles()[segment] > 0; goal += 100 {
			must(t, unless(goal < 50_000, "the journal is never compacted"))
			eventually(t, func() error { return unless(finished.Load() >= goal, "transactions have stopped") })
		}
		a.kill()
		stop()
		clients.Wait()

		var size int64
		for _, bytes := range a.journalFiles() {
			size += bytes
		}
		t.Logf("%d bytes after %d transactions", size, finished.Load())
		must(t, unless(size < 4<<20, "the journal takes %d bytes after a compaction", size))
		a.start()
		a.awaitInDoubt(tr.id, "committing")
		billing.link.Restore()
	})
}

package pagestore

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
	"github.com/tmd-project/tmd/xa"
)

func TestPreparedBranchHasItsLocksAfterRestart(t *testing.T) {
	for name, c := range map[string]struct{ ops, blocked, free []string }{
		"keys and a scan": {
			ops:     []string{get("read"), get("absent"), scan("scanned", "")},
			blocked: []string{put("read", ""), put("absent", ""), put("scanned/new", ""), scan("t", "")},
			free:    []string{get("read"), put("other", ""), scan("scanned", "")},
		},
		"reads escalated to a table": {
			ops:     fill(get("big/%d"), lock.MaxKeys+1),
			blocked: []string{put("big/0", ""), put("big/other", "")},
			free:    []string{get("big/0"), put("other", "")},
		},
		"writes escalated to a table": {
			ops:     fill(del("big/%d"), lock.MaxKeys+1),
			blocked: []string{get("big/0"), get("big/other")},
			free:    []string{put("other", "")},
		},
		"escalated to the store": {
			ops:     fill(get("t%d/k"), lock.MaxTables),
			blocked: []string{get("elsewhere/k")},
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(g *rig) {
				g.commit(put("written", "old"), put("deleted", "old"), put("read", "old"))
				xid, receipt := g.prepare(append(c.ops, put("written", "new"), del("deleted"), put("inserted", "new"))...)
				blocked := append([]string{get("written"), get("deleted"), get("inserted")}, c.blocked...)
				for _, restart := range []func(){func() {}, g.crash, func() { g.must(g.r.Close()); g.open() }} {
					restart()
					for _, op := range slices.Concat(blocked, c.free) {
						if got := g.blocked(xa.Serializable, op); got != slices.Contains(blocked, op) {
							g.Errorf("%s: blocked is %t", op, got)
						}
					}
					g.expect("written", "old")
					text, err := g.try(xa.Options{Isolation: xa.ReadCommitted}, scan("t", ""))
					if g.must(err); g.decode(text).keys() != "deleted read written" {
						g.Errorf("at read committed, a scan gave %s", text)
					}
				}
				g.must(g.r.Commit(g.Context(), xid, receipt))
				g.expect("written", "new")
				for _, op := range blocked {
					if g.blocked(xa.Serializable, op) {
						g.Errorf("%s is blocked after the commit", op)
					}
				}
			})
		})
	}
}

func TestUnreadableLocksStopTheStart(t *testing.T) {
	g := newRig(t)
	g.must(g.r.Close())
	xid := newXID()
	g.withEngine(func(db *store.DB) error { return db.Begin().Prepare(xid.String(), []byte{9}) })
	for range 2 { // the first refusal leaves the directory free
		if _, err := open(g.fs, testConfig); err == nil || !strings.Contains(err.Error(), xid.String()+`": the list of locks has version 9`) {
			t.Errorf("Open gave %v", err)
		}
	}
}

// holdSyncs makes every sync wait until the function that it returns is called.
func (g *rig) holdSyncs() (resume func()) {
	gate := make(chan struct{})
	g.fs.Inject(func(op crashfs.Op) error {
		if op.Kind == "sync" {
			<-gate
		}
		return nil
	})
	return func() { close(gate); synctest.Wait() }
}

func (g *rig) shortly() context.Context {
	ctx, cancel := context.WithTimeout(g.Context(), time.Second)
	g.Cleanup(cancel)
	return ctx
}

func (g *rig) held() int {
	g.Helper()
	held, err := g.r.Recover(g.Context())
	g.must(err)
	return len(held)
}

func TestPhaseTwoAnswersOnlyWhenDurable(t *testing.T) {
	for want, first := range map[string]func(*resource, context.Context, xa.XID, xa.Receipt) error{"new": (*resource).Commit, "": (*resource).Rollback} {
		inBubble(t, func(g *rig) {
			xid, receipt := g.prepare(put("k", "new"))
			resume := g.holdSyncs()
			if err := first(g.r, g.shortly(), xid, receipt); !errors.Is(err, context.DeadlineExceeded) {
				g.Errorf("with the disk stalled, the first call gave %v", err)
			}
			committed, rolledBack := make(chan error, 1), make(chan error, 1)
			go func() { committed <- g.r.Commit(g.Context(), xid, receipt) }()
			go func() { rolledBack <- g.r.Rollback(g.Context(), xid, receipt) }()
			if !g.blocked(xa.Serializable, get("k")) || g.held() != 1 || len(committed)+len(rolledBack) > 0 {
				g.Error("the branch has ended before that is durable")
			}
			g.expect("k", "")
			resume()
			same, opposite := <-committed, <-rolledBack
			if want == "" {
				same, opposite = opposite, same
			}
			if same != nil || !errors.Is(opposite, xa.ErrNotFound) {
				g.Errorf("the same call again gave %v, and the opposite one %v", same, opposite)
			}
			g.crash()
			if g.expect("k", want); g.held() != 0 {
				g.Error("the branch is back after a crash")
			}
		})
	}
}

func TestAbandonedPrepareIsRolledBackBeforeClose(t *testing.T) {
	inBubble(t, func(g *rig) {
		b := g.begin(xa.Options{}, put("k", "new"))
		resume := g.holdSyncs()
		if vote, _, err := b.Prepare(g.shortly()); vote != xa.VoteNo || codeOf(err) != xa.Timeout {
			g.Errorf("with the disk stalled, Prepare gave %d, %v", vote, err)
		}
		if err := b.Rollback(g.shortly()); !errors.Is(err, context.DeadlineExceeded) {
			g.Errorf("Rollback gave %v", err)
		}
		closed := make(chan error, 1)
		go func() { closed <- g.r.Close() }()
		synctest.Wait()
		resume()
		g.must(<-closed)
		g.open()
		if g.expect("k", ""); g.held() != 0 {
			g.Error("the branch is still prepared")
		}
	})
}

func TestAbandonedCommitIsUnknownAndFinishes(t *testing.T) {
	inBubble(t, func(g *rig) {
		b := g.begin(xa.Options{}, put("k", "new"))
		resume := g.holdSyncs()
		if err := b.Commit(g.shortly()); !errors.Is(err, xa.ErrOutcomeUnknown) || codeOf(err) != "" {
			g.Errorf("with the disk stalled, Commit gave %v", err)
		}
		resume()
		if g.expect("k", "new"); g.blocked(xa.Serializable, put("k", "")) {
			g.Error("the key is still locked")
		}
	})
}

// waiter starts an operation that waits for a lock.
func (g *rig) waiter(op string) <-chan error {
	b, done := g.begin(xa.Options{}), make(chan error, 1)
	go func() {
		_, err := b.Exec(g.Context(), []byte(op))
		done <- err
	}()
	if synctest.Wait(); len(done) > 0 {
		g.Fatalf("%s did not wait: %v", op, <-done)
	}
	return done
}

func TestFailedSync(t *testing.T) {
	inBubble(t, func(g *rig) {
		xid, receipt := g.prepare(put("prepared", "new"))
		b := g.begin(xa.Options{}, put("k", "new"))
		waiter := g.waiter(get("k"))
		g.fs.Inject(func(op crashfs.Op) error { return map[string]error{"sync": syscall.EIO}[op.Kind] })
		if err := b.Commit(g.Context()); !errors.Is(err, xa.ErrOutcomeUnknown) || !errors.Is(err, syscall.EIO) {
			g.Errorf("the one-phase commit gave %v", err)
		}
		if err := <-waiter; codeOf(err) != xa.Unavailable {
			g.Errorf("the wait for its lock gave %v", err)
		}
		for range 2 {
			if err := g.r.Commit(g.Context(), xid, receipt); !errors.Is(err, store.ErrFailed) || len(g.r.prepared) != 1 {
				g.Errorf("phase two gave %v, and %d branches are held", err, len(g.r.prepared))
			}
		}
		if _, err := g.r.Recover(g.Context()); !errors.Is(err, syscall.EIO) {
			g.Errorf("a scan gave %v", err)
		}
		g.crash()
		g.must(g.r.Commit(g.Context(), xid, receipt))
		g.expect("prepared", "new")
	})
}

func TestClose(t *testing.T) {
	inBubble(t, func(g *rig) {
		xid, receipt := g.prepare(put("prepared", "new"))
		writer, reader := g.begin(xa.Options{}, put("k", "new")), g.begin(xa.Options{}, get("other"))
		waiter := g.waiter(get("k"))
		g.must(g.r.Close())
		_, beginErr := g.r.Begin(g.Context(), newXID(), xa.Options{})
		_, _, voteErr := reader.Prepare(g.Context())
		for call, err := range map[string]error{"a wait": <-waiter, "Begin": beginErr, "Prepare": voteErr, "Commit": writer.Commit(g.Context())} {
			if codeOf(err) != xa.Unavailable {
				g.Errorf("%s gave %v", call, err)
			}
		}
		if err := g.r.Commit(g.Context(), xid, receipt); !errors.Is(err, errClosed) {
			g.Errorf("phase two gave %v", err)
		}
		g.open()
		if g.expect("k", ""); g.held() != 1 {
			g.Error("the prepared branch is gone")
		}
	})
}

// restoreBackup puts a store that is restored from a backup in the place of the present one.
func (g *rig) restoreBackup(backup []byte) {
	g.Helper()
	g.must(g.r.Close())
	g.fs = crashfs.New()
	_, err := store.Restore(g.fs, testConfig.Dir, bytes.NewReader(backup))
	g.must(err)
	g.open()
}

func TestCommitAfterRestoreIsAHazard(t *testing.T) {
	g := newRig(t)
	g.commit(put("k", "old"))
	xid, receipt := g.prepare(put("k", "new"))
	var backup bytes.Buffer
	if keys, err := g.r.Backup(t.Context(), &backup); keys != 1 || err != nil || g.r.Size() == 0 {
		t.Fatalf("Backup gave %d, %v, and Size %d", keys, err, g.r.Size())
	}
	g.restoreBackup(backup.Bytes())
	g.expect("k", "old")
	if err := g.r.Commit(t.Context(), xid, receipt); !errors.Is(err, xa.ErrHeuristicHazard) {
		t.Errorf("Commit gave %v", err)
	}
	if err := g.r.Rollback(t.Context(), xid, receipt); !errors.Is(err, xa.ErrNotFound) {
		t.Errorf("Rollback gave %v", err)
	}
}

var updateFixture = flag.Bool("update", false, "write the fixture of the key layout")

func TestKeyLayoutVersion1(t *testing.T) {
	const path = "testdata/keys-v1.backup"
	g := newRig(t)
	if *updateFixture {
		g.commit(put("accounts/ann", "100"), put("a/ccountsann", "other"), binaryOp("put", "café", "\x00\xff", `,"value":"AP8="`))
		var backup bytes.Buffer
		_, err := g.r.Backup(t.Context(), &backup)
		g.must(errors.Join(err, os.WriteFile(path, backup.Bytes(), 0o644)))
	}
	backup, err := os.ReadFile(path)
	g.must(err)
	g.restoreBackup(backup)
	g.expect("accounts/ann", "100")
	g.expect("a/ccountsann", "other")
	if got := g.exec(g.begin(xa.Options{}), scan("café", inBase64)); got != `{"items":[{"key":"AP8=","value":"AP8="}]}` {
		t.Errorf("a scan gave %s", got)
	}
	var keys []string
	g.must(g.r.db.Begin().Scan(store.Latest, nil, nil, func(key, _ []byte) bool {
		keys = append(keys, string(key))
		return true
	}))
	if want := []string{"\x01accountsann", "\x05café\x00\xff", "\x08accountsann"}; !slices.Equal(keys, want) {
		t.Errorf("the engine's keys are %q; want %q", keys, want)
	}
}

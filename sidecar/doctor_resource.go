package sidecar

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/xa"
)

// probeTransaction is in the XID of every trial branch. No node takes it for its own.
const probeTransaction = "doctor"

// probes has, by type, an operation that locks nothing of anyone's and yet makes
// its branch prepare. MySQL has none: only a change to a table does that there.
var probes = map[string]string{
	pageStoreType: `"op": "put", "table": "doctor", "key": "NAME", "value": ""`,
	"postgres":    `"sql": "select pg_catalog.txid_current(), pg_catalog.current_setting('max_prepared_transactions')::int"`,
	"redis":       `"command": ["SET", "tmd-doctor:NAME", ""]`,
	"mysql":       `"sql": "select 1"`,
}

// warnings collects what an adapter logs.
type warnings struct {
	mu    sync.Mutex
	lines []string
}

func (w *warnings) Accept(_ string, level hclog.Level, message string, args ...any) {
	if level < hclog.Warn {
		return
	}
	for pair := range slices.Chunk(args, 2) {
		message += fmt.Sprintf("; %v: %v", pair[0], pair[len(pair)-1])
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lines = append(w.lines, message)
}

// checkResource opens the resource on a scratch directory. A store that keeps
// files is thus a new one with the same settings, and the node's is not touched.
func (c *Config) checkResource(ctx context.Context, f *findings, name string, adapter xa.Adapter) {
	r, logged := c.resources[name], &warnings{}
	log := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard})
	log.RegisterSink(logged)
	t := trial{f: f, name: name, kind: strings.ToLower(adapter.Type), config: r}
	if err := c.checkNotLost(name); err != nil && isPageStore(adapter) {
		f.fault("bring the store back, or give it up, before the node starts", err)
		return
	}
	dir, err := c.newScratch()
	if err == nil {
		defer func() { _ = os.RemoveAll(dir) }() // checkDataDir reports such a failure
	} else if r.url.value == "" { // a server can be checked all the same
		f.fault("mend the data directory first", err)
		return
	}
	resource, err := adapter.Open(ctx, r.adapterConfig(name, dir, log))
	if err == nil {
		err = cmp.Or(t.run(ctx, resource), resource.Close())
	}
	logged.mu.Lock()
	defer logged.mu.Unlock()
	for _, line := range logged.lines {
		f.warn(warningFix(line), "%s", line)
	}
	switch {
	case err != nil:
		f.fault(r.fix(err), err)
	case t.kind == pageStoreType:
		f.pass("a trial store with these settings %s", t.did)
	default:
		f.pass("%s %s, and lists %d of tmd's as prepared", t.kind, t.did, t.held)
	}
}

// trial is one branch that never commits.
type trial struct {
	f          *findings
	name, kind string
	config     *resourceConfig
	did        string
	held       int
}

func (t *trial) run(ctx context.Context, resource xa.Resource) error {
	held, err := resource.Recover(ctx)
	if err != nil {
		return err
	}
	for _, h := range held {
		if h.XID.Transaction != probeTransaction {
			t.held++
		} else if err := undo(ctx, resource, h.XID, xa.Receipt{}); err != nil { // a killed doctor's
			t.f.warn("run this again; another doctor may be at work", "the trial branch %s stays prepared: %v", h.XID, err)
		}
	}
	xid := xa.XID{Transaction: probeTransaction, Branch: strings.ToLower(rand.Text())}
	branch, err := resource.Begin(ctx, xid, xa.Options{Started: time.Now(), Deadline: time.Now().Add(checkWait)})
	if err != nil {
		return err
	}
	vote, receipt := xa.VoteNo, xa.Receipt{}
	if err = t.work(ctx, branch, xid); err == nil {
		vote, receipt, err = branch.Prepare(ctx)
	}
	// An interrupt must not leave the branch behind.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), checkWait)
	defer cancel()
	switch {
	case err == nil && vote == xa.VoteYes:
		t.did = "began, prepared and rolled back a branch"
		if err := undo(ctx, resource, xid, receipt); err != nil {
			return fmt.Errorf("the trial branch %s stays prepared: %w", xid, err)
		}
		return nil
	case err == nil && vote == xa.VoteNo:
		err = errors.New("the store refused to prepare a branch")
	}
	t.did = "began and rolled back a branch that only read"
	return cmp.Or(err, branch.Rollback(ctx))
}

// undo allows for another doctor having been quicker.
func undo(ctx context.Context, resource xa.Resource, xid xa.XID, receipt xa.Receipt) error {
	if err := resource.Rollback(ctx, xid, receipt); !errors.Is(err, xa.ErrNotFound) {
		return err
	}
	return nil
}

func (t *trial) work(ctx context.Context, branch xa.Branch, xid xa.XID) error {
	members, known := probes[t.kind]
	if !known {
		return nil
	}
	result, err := branch.Exec(ctx, fmt.Appendf(nil, `{"resource": %q, %s}`, t.name, strings.ReplaceAll(members, "NAME", xid.Branch)))
	if err != nil || t.kind != "postgres" {
		return err
	}
	var reply struct{ Rows [1][2]int64 }
	if err := json.Unmarshal(result, &reply); err != nil {
		return err
	}
	const defaultConnections = 32
	if slots, need := reply.Rows[0][1], int64(cmp.Or(t.config.maxConnections, defaultConnections)); slots < need {
		t.f.warn(fmt.Sprintf("run ALTER SYSTEM SET max_prepared_transactions = %d on the server, and restart it", max(100, 2*need)),
			"the server's max_prepared_transactions is %d, below this resource's %d connections, so commits may abort under load", slots, need)
	}
	return nil
}

// fix says what to do about an adapter's error. One about a server's settings
// names the change itself.
func (r *resourceConfig) fix(err error) string {
	place := cmp.Or(r.placeOf(err), "the configuration")
	e, fromServer := errors.AsType[*xa.Error](err)
	switch {
	case !fromServer:
		return "correct " + place
	case strings.HasPrefix(e.SQLState, "28"), strings.Contains(e.Message, "WRONGPASS"), strings.Contains(e.Message, "NOAUTH"):
		return "correct the user and password in " + place + ", or let that user in on the server"
	case e.SQLState == "42501", e.SQLState == "42000", strings.Contains(e.Message, "NOPERM"):
		return "grant that privilege to the user in " + place
	case e.SQLState == "3D000":
		return "create the database, or correct " + place
	case strings.HasPrefix(e.SQLState, "53"):
		return "raise that limit on the server, or end what uses it up; tmd indoubt lists stuck branches"
	case e.Retryable:
		return "see that the server is up, takes writes and can be reached from here, or correct " + place
	default:
		return "make that change on the server, or in " + place
	}
}

func warningFix(warning string) string {
	switch {
	case strings.Contains(warning, "fsync = off"):
		return "run ALTER SYSTEM SET fsync = on on the server, and reload it"
	case strings.Contains(warning, "tmd_identity"):
		return "name a database in the url, and grant its user CREATE, INSERT and SELECT on the table tmd_identity there"
	default:
		return "see to that on the server"
	}
}

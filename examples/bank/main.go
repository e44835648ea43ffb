// Bank moves money between two tmd nodes, and kills the coordinator at the worst
// moment. Run it anywhere in the checkout. It needs only Go, and leaves nothing behind.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/tmd-project/tmd/sidecar/client"
)

// add changes a balance, and aborts the transaction rather than overdraw. "b/store" is the store on node b.
func add(resource, account string, amount int64) client.Op {
	return client.Add(resource, "accounts", account, amount).Min(0)
}

// pay is one transaction over both nodes, which a coordinates.
func pay(ctx context.Context, a *node, amount int64) error {
	_, err := a.tmd.Do(ctx, []client.Op{add("store", "alice", -amount), add("b/store", "bob", amount)})
	return err
}

// audit reads both balances in one transaction, and fails unless they are as expected.
func audit(ctx context.Context, a *node, event string, alice, bob int) error {
	r, err := a.tmd.Do(ctx, []client.Op{client.Get("store", "accounts", "alice"), client.Get("b/store", "accounts", "bob")})
	if err != nil {
		return err
	}
	if r.Results[0].Value != strconv.Itoa(alice) || r.Results[1].Value != strconv.Itoa(bob) {
		return fmt.Errorf("the books do not balance: alice has %q and bob %q, not %d and %d", r.Results[0].Value, r.Results[1].Value, alice, bob)
	}
	log.Printf("%-40s alice %3d + bob %3d = %d", event, alice, bob, alice+bob)
	return nil
}

func story(ctx context.Context, a, b *node) error {
	if err := errors.Join(b.start(ctx), a.start(ctx)); err != nil {
		return err
	}
	if _, err := a.tmd.Do(ctx, []client.Op{add("store", "alice", 100), add("b/store", "bob", 100)}); err != nil {
		return err
	}
	if err := audit(ctx, a, "alice banks on node a, bob on node b", 100, 100); err != nil {
		return err
	}
	if err := pay(ctx, a, 10); err != nil {
		return err
	}
	if err := audit(ctx, a, "alice pays bob 10", 90, 110); err != nil {
		return err
	}

	// At this point the decision is in a's journal, and neither store has heard it.
	a.kill()
	if err := a.start(ctx, "TMD_CRASH_AT=after-decision"); err != nil {
		return err
	}
	if err := pay(ctx, a, 25); !errors.Is(err, client.ErrOutcomeUnknown) {
		return errors.Join(errors.New("node a was not killed"), err)
	}
	a.kill()
	log.Print("alice pays bob 25: node a decides to commit, and is killed before it tells anyone")

	r, err := b.get(ctx, "/v1/indoubt")
	if err != nil || len(r.Transactions) != 1 {
		return errors.Join(fmt.Errorf("node b has %d transactions in doubt, not 1", len(r.Transactions)), err)
	}
	t := r.Transactions[0]
	log.Printf("node b is in doubt: %s is %s, waiting for %s", t.ID, t.State, strings.Join(t.WaitingFor, ", "))

	// The audit waits for the transfer's locks, so it cannot see half of it.
	if err := a.start(ctx); err != nil {
		return err
	}
	if err := audit(ctx, a, "node a restarts and finishes the commit", 65, 135); err != nil {
		return err
	}
	log.Print("the books balance")
	return nil
}

func main() {
	log.SetFlags(0)
	log.SetOutput(os.Stdout)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err := withNodes(ctx, story)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bank:", err)
		os.Exit(1)
	}
}

package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

// ownBranch is the credit of a transfer, on the connection of an application that speaks plain HTTP.
type ownBranch struct {
	t                        *testing.T
	conn                     *sql.Conn
	Begin, Prepare, Rollback []string
}

// attachCredit has tmd do the debit, and does the credit itself through db.
func attachCredit(tr *transfer, db *sql.DB) *ownBranch {
	t, a, b := tr.t, tr.from.node, tr.to.node
	t.Helper()
	tr.id = a.begin(request{Timeout: "10m", Ops: tr.debit(a)})
	r := b.call(t.Context(), http.MethodPost, "/v1/transactions/"+tr.id+"/attach", []byte(`{"attach": ["billing"]}`))
	r.want(t, http.StatusOK, undecided)
	var body struct{ Attached map[string]*ownBranch }
	must(t, json.Unmarshal([]byte(r.text), &body))
	own := body.Attached["billing"]
	conn, err := db.Conn(t.Context())
	must(t, err)
	own.t, own.conn = t, conn
	own.run(own.Begin...)
	own.run(fmt.Sprintf("update accounts set balance = balance + %d where id = %d", tr.amount, tr.account), "insert into markers values ('"+tr.marker+"')")
	return own
}

func (o *ownBranch) run(statements ...string) {
	o.t.Helper()
	for _, statement := range statements {
		_, err := o.conn.ExecContext(o.t.Context(), statement)
		must(o.t, err)
	}
}

// die closes the connection, as the end of the process would.
func (o *ownBranch) die() { _ = o.conn.Raw(func(any) error { return driver.ErrBadConn }) }

func (o *ownBranch) prepareAndDie() {
	o.t.Helper()
	o.run(o.Prepare...)
	o.die()
}

func openPool(t *testing.T, driver, source string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, source)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func wantRefusedVote(t *testing.T, r reply, words string) {
	t.Helper()
	r.want(t, http.StatusConflict, aborted)
	must(t, unless(strings.Contains(r.Error.Message, words) && !r.Error.Retryable, "got %v; want a lasting failure that says %q", r, words))
}

func TestApplicationsThatMisuseAnAttachedBranch(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, _, _, billing := c.postgresBanks(arrange)
		c.start()

		tr := c.transfer()
		attachCredit(tr, billing.db).prepareAndDie()
		tr.commit().wantCommitted(t)
		must(t, unless(tr.to.has(tr), "a branch whose connection closed after its prepare was not committed"))

		t.Log("dies before its prepare")
		tr = c.transfer()
		attachCredit(tr, billing.db).die()
		wantRefusedVote(t, tr.commit(), "did not run the prepare statements")

		t.Log("ignores an error")
		tr = c.transfer()
		own := attachCredit(tr, billing.db)
		_, err := own.conn.ExecContext(t.Context(), "select 1/0")
		must(t, unless(err != nil, "the statement did not fail"))
		own.prepareAndDie()
		wantRefusedVote(t, tr.commit(), "after a statement had failed")

		t.Log("prepares, and then gives up")
		tr = c.transfer()
		attachCredit(tr, billing.db).prepareAndDie()
		tr.note(a.abort(tr.id)).want(t, http.StatusOK, aborted)
		c.settle()

		t.Log("prepares after the abort")
		tr = c.transfer()
		own = attachCredit(tr, billing.db)
		tr.note(a.abort(tr.id)).want(t, http.StatusOK, aborted)
		tr.to.node.awaitDone(tr.id)
		own.prepareAndDie()
		tr.commit().want(t, http.StatusConflict, aborted)
		c.settle()

		t.Log("prepares after its sidecar has restarted")
		tr = c.transfer()
		own = attachCredit(tr, billing.db)
		tr.to.node.restart()
		own.prepareAndDie()
		tr.to.awaitPrepared(0)
		tr.commit().want(t, http.StatusConflict, aborted)
		c.settle()

		t.Log("prepares in another database")
		other := sharedPostgres(t, 1)
		tr = c.transfer()
		attachCredit(tr, other.db).prepareAndDie()
		wantRefusedVote(t, tr.commit(), "which is not this resource's database")
		eventually(t, other.idle)
		_, markers := other.books()
		must(t, unless(len(markers) == 0, "the other database has %q", markers))
	})
}

func TestAttachedMySQLBranchOnAJoinedNode(t *testing.T) {
	scenario(t, func(c *cluster) {
		billing := newMySQLStore(t, takeMariaDB(t))
		a, b := twoNodes(c, &pageStore{}, billing)
		c.start()

		tr := c.transfer()
		attachCredit(tr, billing.db).prepareAndDie()
		tr.commit().wantCommitted(t)

		t.Log("dies before its prepare")
		tr = c.transfer()
		attachCredit(tr, billing.db).die()
		wantRefusedVote(t, tr.commit(), "did not run the prepare statements")

		t.Log("prepares after the abort")
		tr = c.transfer()
		own := attachCredit(tr, billing.db)
		tr.note(a.abort(tr.id)).want(t, http.StatusOK, aborted)
		b.awaitDone(tr.id)
		own.prepareAndDie()
	})
}

func TestApplicationThatDiesAfterItsPrepare(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, billing := c.postgresBanks(oneNode)
		c.start()
		// Once the application is gone, only the timeout ends the transaction.
		r := a.call(t.Context(), http.MethodPost, "/v1/transactions", []byte(`{"timeout": "2s", "attach": ["billing"]}`))
		var body struct{ Attached map[string]*ownBranch }
		must(t, json.Unmarshal([]byte(r.want(t, http.StatusCreated, undecided).text), &body))
		own := body.Attached["billing"]
		billing.exec(strings.Join(own.Begin, ";") + "; update accounts set balance = 7;" + strings.Join(own.Prepare, ";"))
		a.awaitDone(r.ID).want(t, http.StatusOK, aborted)
	})
}

func TestAttachedBranchOfAnotherRole(t *testing.T) {
	scenario(t, func(c *cluster) {
		_, _, _, billing := c.postgresBanks(oneNode)
		// Roles belong to the whole server, so they are named after the database.
		database := billing.column("select current_database()")[0]
		as := func(role string) string {
			billing.exec(fmt.Sprintf("create role %[1]s login password '%[2]s'; grant all on accounts, markers to %[1]s", role, testenv.Password))
			t.Cleanup(func() { billing.exec(fmt.Sprintf("drop owned by %[1]s; drop role %[1]s", role)) })
			u, err := url.Parse(billing.link.URL)
			must(t, err)
			u.User = url.UserPassword(role, testenv.Password)
			return u.String()
		}
		daemon, application := database+"_tmd", database+"_app"
		billing.url = as(daemon)
		db := openPool(t, "postgres", as(application))
		c.start()

		tr := c.transfer()
		attachCredit(tr, db).prepareAndDie()
		wantRefusedVote(t, tr.commit(), "grant "+pq.QuoteIdentifier(application))
		tr.to.wantPrepared(1)
		tr.to.node.awaitInDoubt(tr.id, "aborting")

		// What the message asks for ends that branch, and lets the next one commit.
		billing.exec("grant " + application + " to " + daemon)
		c.settle()
		tr = c.transfer()
		attachCredit(tr, db).prepareAndDie()
		tr.commit().wantCommitted(t)
	})
}

func TestAttachedBranchesSurviveACrash(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, _, _, billing := c.postgresBanks(arrange)
		a.startToCrashAt("after-decision")
		c.start()
		tmd, tr := a.goClient(), c.transfer()
		tx, err := tmd.Start(t.Context(), longTimeout)
		must(t, err)
		tr.id = tx.ID()
		must(t, tr.attachSide(t.Context(), tx, tr.from, c.banks[0].store.(*postgresStore).db))
		must(t, tr.to.node.goClient().Join(t.Context(), tr.id, func(ctx context.Context, tx *client.Tx) error {
			return tr.attachSide(ctx, tx, tr.to, billing.db)
		}))

		// The client goes on asking until the daemon is back.
		commit := inBackground(func() error {
			_, err := tx.Commit(t.Context())
			return err
		})
		a.awaitCrash()
		tr.to.wantPrepared(1)
		a.start()
		must(t, commit())
		tr.outcome = committed
	})
}

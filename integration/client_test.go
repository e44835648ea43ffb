package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/tmd-project/tmd/sidecar/client"
)

var longTimeout = client.WithTimeout(10 * time.Minute)

func (n *node) goClient() *client.Client {
	n.t.Helper()
	tmd, err := client.New(client.Config{Addr: n.addr})
	must(n.t, err)
	n.t.Cleanup(tmd.Close)
	return tmd
}

// attachSide does one PostgreSQL bank's side of the transfer through db.
func (tr *transfer) attachSide(ctx context.Context, tx *client.Tx, b *bank, db *sql.DB) error {
	conn, err := tx.Attach(ctx, b.name, db)
	if err != nil {
		return err
	}
	delta := tr.amount
	if b == tr.from {
		delta = -delta
	}
	o := b.adjust(tr.account, delta, tr.marker)[0]
	_, err = conn.ExecContext(ctx, o["sql"].(string), o["args"].([]any)...)
	return err
}

// expect notes for the audit the outcome that the client gave, which must be this one.
func (tr *transfer) expect(t *testing.T, outcome string, err error) {
	t.Helper()
	if tr.outcome = outcome; outcome == committed {
		require.NoError(t, err)
	} else {
		require.ErrorIs(t, err, client.ErrAborted)
	}
}

// The body of this function opens docs/client.md.
func transferAsInTheManual(ctx context.Context) error {
	tmd, err := client.New(client.Config{}) // the sidecar at $TMD_ADDR, or 127.0.0.1:7420
	if err != nil {
		return err
	}
	_, err = tmd.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		_, err := tx.Exec(ctx,
			client.SQL("orders", "update accounts set balance = balance - $1 where id = $2", 5, 1).ExpectRows(1),
			client.SQL("billing", "update accounts set balance = balance + $1 where id = $2", 5, 1).ExpectRows(1))
		return err // nil commits in both databases; an error or a panic, in neither
	})
	return err
}

func TestClientAsInTheManual(t *testing.T) {
	source, err := os.ReadFile("client_test.go")
	require.NoError(t, err)
	_, body, _ := strings.Cut(string(source), "func transferAsInTheManual(ctx context.Context) error {")
	body, _, _ = strings.Cut(body, "\treturn err\n}\n")
	for _, page := range []string{"../README.md", "../docs/client.md"} {
		manual, err := os.ReadFile(page)
		require.NoError(t, err)
		require.Contains(t, string(manual), "```go"+strings.ReplaceAll(body, "\n\t", "\n")+"```", page)
	}

	c := &cluster{t: t} // not in parallel, since it sets a variable
	a, _, orders, billing := c.postgresBanks(oneNode)
	c.start()
	t.Setenv("TMD_ADDR", a.addr)
	require.NoError(t, transferAsInTheManual(t.Context()))
	require.Equal(t, []string{"-5"}, orders.column("select balance from accounts where id = 1"))
	require.Equal(t, []string{"5"}, billing.column("select balance from accounts where id = 1"))
}

// countedRequests counts what a client sends to its daemon.
type countedRequests struct{ atomic.Int64 }

func (c *countedRequests) RoundTrip(r *http.Request) (*http.Response, error) {
	c.Add(1)
	return http.DefaultTransport.RoundTrip(r)
}

func TestClientAttachesTwoDatabases(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, orders, billing := c.postgresBanks(oneNode)
		c.start()
		var requests countedRequests
		tmd, err := client.New(client.Config{Addr: a.addr, HTTPClient: &http.Client{Transport: &requests}})
		require.NoError(t, err)
		run := func(tr *transfer, then func(context.Context, *client.Conn) error) error {
			_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
				tr.id = tx.ID()
				err := errors.Join(tr.attachSide(ctx, tx, tr.from, orders.db), tr.attachSide(ctx, tx, tr.to, billing.db))
				if err != nil {
					return err
				}
				conn, err := tx.Attach(ctx, "billing", billing.db)
				if err != nil {
					return err
				}
				return then(ctx, conn)
			}, longTimeout, client.WithIsolation(sql.LevelRepeatableRead), client.WithAttach("orders", orders.db), client.WithAttach("billing", billing.db))
			return err
		}

		tr := c.transfer()
		var tag, level string
		tr.expect(t, committed, run(tr, func(ctx context.Context, conn *client.Conn) error {
			return conn.QueryRowContext(ctx, "select current_setting('application_name'), current_setting('transaction_isolation')").Scan(&tag, &level)
		}))
		require.EqualValues(t, 2, requests.Load())
		require.Equal(t, []string{"tmd:" + tr.id, "repeatable read"}, []string{tag, level})

		t.Log("one of the prepares fails")
		tr = c.transfer()
		err = run(tr, func(ctx context.Context, conn *client.Conn) error {
			_, err := conn.ExecContext(ctx, "insert into other values (1), (1)")
			return err
		})
		tr.expect(t, aborted, err)
		require.Equal(t, "23505", clientError(t, err).SQLState)

		t.Log("GORM")
		type account struct{ ID, Balance int }
		type marker struct{ Marker string }
		orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: openPool(t, "pgx", billing.direct)}), &gorm.Config{Logger: logger.Discard})
		require.NoError(t, err)
		pool, err := orm.DB()
		require.NoError(t, err)
		for _, outcome := range []string{committed, aborted} {
			tr := c.transfer()
			_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
				tr.id = tx.ID()
				conn, err := tx.Attach(ctx, "billing", pool)
				if err != nil {
					return err
				}
				db := orm.WithContext(ctx)
				db.Statement.ConnPool = conn
				var payee account
				require.NoError(t, db.First(&payee, tr.account).Error)
				require.NoError(t, db.Model(&payee).Update("balance", payee.Balance+tr.amount).Error)
				require.NoError(t, db.Create(&marker{tr.marker}).Error)
				require.ErrorIs(t, db.First(&account{}, -1).Error, gorm.ErrRecordNotFound)
				require.NoError(t, tr.attachSide(ctx, tx, tr.from, orders.db))
				require.False(t, tr.to.has(tr), "GORM wrote outside the branch")
				if outcome == aborted {
					require.Error(t, db.Create(&account{ID: 1}).Error)
				}
				return nil
			}, longTimeout)
			tr.expect(t, outcome, err)
		}
	})
}

func TestClientStartsAnewAfterARestart(t *testing.T) {
	scenario(t, func(c *cluster) {
		a := c.node("a")
		c.start()
		tmd, attempts := a.goClient(), 0
		add := client.Add("store", "t", "k", 1)
		_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
			_, _ = tx.Exec(ctx, add)
			if attempts++; attempts == 1 {
				a.restart()
			}
			_, _ = tx.Exec(ctx, add)
			return nil
		}, longTimeout)
		require.NoError(t, err)
		require.Equal(t, 2, attempts)
		done, err := tmd.Do(t.Context(), []client.Op{client.Get("store", "t", "k")})
		require.NoError(t, err)
		require.Equal(t, "2", done.Results[0].Value)
	})
}

func clientError(t *testing.T, err error) *client.Error {
	t.Helper()
	e, ok := errors.AsType[*client.Error](err)
	require.True(t, ok, "%v is not a *client.Error", err)
	return e
}

func TestClientCarriesATransactionToAnotherService(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, b, orders, billing := c.postgresBanks(arrange)
		c.start()
		// step is what the service does after the credit.
		type step func(ctx context.Context, w http.ResponseWriter, conn *client.Conn)
		var current atomic.Pointer[transfer]
		steps := make(chan step, 2)
		service := httptest.NewServer(b.goClient().Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx, tr := r.Context(), current.Load()
			tx := client.FromContext(ctx)
			if err := tr.attachSide(ctx, tx, tr.to, billing.db); err != nil {
				t.Error(err)
			}
			conn, _ := tx.Attach(ctx, "billing", billing.db)
			(<-steps)(ctx, w, conn)
			_, _ = fmt.Fprint(w, "done")
		})))
		defer service.Close()
		tmd, caller := a.goClient(), &http.Client{Transport: client.Transport(nil)}

		// The caller takes no notice of what the service says.
		run := func(outcome string, wantStatuses []int, each ...step) error {
			t.Helper()
			for _, s := range each {
				steps <- s
			}
			tr := c.transfer()
			current.Store(tr)
			var statuses []int
			_, err := tmd.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
				tr.id = tx.ID()
				require.NoError(t, tr.attachSide(ctx, tx, tr.from, orders.db))
				req, err := http.NewRequestWithContext(ctx, http.MethodPost, service.URL, nil)
				require.NoError(t, err)
				if resp, err := caller.Do(req); err == nil {
					statuses = append(statuses, resp.StatusCode)
					require.NoError(t, resp.Body.Close())
					if resp.StatusCode == http.StatusOK {
						tr.to.wantPrepared(1)
					}
				}
				return nil
			}, longTimeout, client.WithAttempts(len(each)))
			tr.expect(t, outcome, err)
			require.Equal(t, wantStatuses, statuses)
			c.settle()
			return err
		}
		statement := func(text string) step {
			return func(ctx context.Context, _ http.ResponseWriter, conn *client.Conn) {
				_, _ = conn.ExecContext(ctx, text)
			}
		}
		nothing := statement("select 1")

		_ = run(committed, []int{200}, nothing)
		err := run(aborted, []int{402}, func(_ context.Context, w http.ResponseWriter, _ *client.Conn) {
			w.WriteHeader(http.StatusPaymentRequired)
		})
		require.False(t, clientError(t, err).Retryable)
		_ = run(aborted, []int{409}, statement("select 1/0"))
		_ = run(aborted, []int{409}, statement("insert into other values (1), (1)")) // it fails at the prepare
		_ = run(aborted, nil, func(context.Context, http.ResponseWriter, *client.Conn) { panic(http.ErrAbortHandler) })
		_ = run(committed, []int{409, 200}, statement(raiseConflict), nothing)
	})
}

const raiseConflict = "do $$ begin raise exception using errcode = '40001'; end $$"

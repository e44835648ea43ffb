package client

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"sync"
)

// attachment is the daemon's instructions for a branch.
type attachment struct {
	Begin           []string `json:"begin"`
	Prepare         []string `json:"prepare"`
	Rollback        []string `json:"rollback"`
	CloseConnection bool     `json:"close_connection"`
}

// Conn is a branch on the application's own connection. Its methods are those of
// [sql.Tx] that sqlc and GORM use, and return the driver's errors as they are.
//
// Any such error aborts the transaction, also one that comes from rows or from a
// prepared statement. [sql.ErrNoRows] does not, nor does a value that Scan cannot convert.
// The rows of one query must be closed or read to their end before the next statement.
type Conn struct {
	tx       *Tx
	resource string
	db       *sql.DB
	steps    attachment

	// mu is held while the connection is in use.
	mu sync.Mutex
	// conn is nil once it has been given back.
	conn       *sql.Conn
	rows       *relayRows
	statements map[*sql.Stmt]struct{}
	// interrupted says that a cancellation may still be on its way to the session.
	interrupted bool
	// relay makes the Rows and Stmts that the application gets. It is opened on first use.
	relay *sql.DB
}

// beginAttempts allows for pooled connections that the server has closed.
const beginAttempts = 3

// begin takes a connection from db and begins a branch on it.
func (tx *Tx) begin(ctx context.Context, resource string, db *sql.DB, a attachment) (*Conn, *Error) {
	if db == nil {
		return nil, invalid("the *sql.DB for %q is nil", resource)
	}
	if len(a.Begin) == 0 || len(a.Prepare) == 0 {
		return nil, invalid("the daemon gave no statements to attach %q", resource)
	}
	if takesScripts(db.Driver()) {
		a.Begin = []string{strings.Join(a.Begin, "; ")}
	}
	c := &Conn{tx: tx, resource: resource, db: db, steps: a}
	for n := 1; c.conn == nil; n++ {
		var err error
		if c.conn, err = db.Conn(ctx); err != nil {
			return nil, connectFailure(resource, err)
		}
		if err := c.run(ctx, a.Begin); err != nil {
			e := c.failure(ctx, err)
			c.release(false)
			if n == beginAttempts || e.Code != codeUnavailable {
				return nil, e
			}
		}
	}
	tx.mu.Lock()
	current, refusal := tx.state, tx.err
	if current == active {
		tx.conns = append(tx.conns, c)
	}
	tx.mu.Unlock()
	if current != active {
		c.rollBack()
		return nil, refusal
	}
	return c, nil
}

// takesScripts reports whether a driver is known to send several statements
// without arguments as one simple PostgreSQL query.
func takesScripts(d driver.Driver) bool {
	t := reflect.TypeOf(d)
	if t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t != nil && (t.PkgPath() == "github.com/lib/pq" || t.PkgPath() == "github.com/jackc/pgx/v5/stdlib")
}

// ExecContext runs a statement that returns no rows.
func (c *Conn) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return c.exec(ctx, query, func(ctx context.Context) (sql.Result, error) { return c.conn.ExecContext(ctx, query, args...) })
}

// QueryContext runs a statement that returns rows.
func (c *Conn) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	db, done := c.relayFor(ctx)
	defer done()
	return db.QueryContext(ctx, query, args...)
}

// QueryRowContext runs a statement that returns at most one row.
func (c *Conn) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	db, done := c.relayFor(ctx)
	defer done()
	return db.QueryRowContext(ctx, query, args...)
}

// PrepareContext prepares a statement, which is closed when the transaction ends.
func (c *Conn) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	db, done := c.relayFor(ctx)
	defer done()
	return db.PrepareContext(ctx, query)
}

// relayFor returns the relay for one call. After the end it is a new one, which
// only refuses: a sql.Row can get its error in no other way.
func (c *Conn) relayFor(ctx context.Context) (_ *sql.DB, done func()) {
	if ctx.Err() != nil {
		// database/sql will fail the call without showing it to the relay.
		_ = c.use(ctx, ctx.Err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil {
		db := sql.OpenDB(relay{c})
		return db, func() { _ = db.Close() }
	}
	if c.relay == nil {
		c.relay = sql.OpenDB(relay{c})
	}
	return c.relay, func() {}
}

// use gives call the connection, and aborts the transaction if it fails.
func (c *Conn) use(ctx context.Context, call func() error) error {
	var err error
	refusal := c.tx.use(func() *Error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.conn == nil {
			_, refusal := c.tx.status()
			return refusal
		}
		if err = call(); err == nil {
			return nil
		}
		return c.failure(ctx, err)
	})
	if err != nil && errors.Is(refusal, err) {
		return err
	}
	return refusal.orNil()
}

// failure classifies an error of the connection's. The caller holds mu.
func (c *Conn) failure(ctx context.Context, err error) *Error {
	e := sqlFailure(c.resource, err)
	c.interrupted = ctx.Err() != nil || c.tx.life.Err() != nil
	// Drivers have no common error for a broken connection, so the connection is asked.
	if e.SQLState == "" && !e.Retryable && !c.interrupted {
		ctx, release := c.tx.bind(context.WithoutCancel(ctx))
		defer release()
		_ = c.closeRows()
		if c.conn.PingContext(ctx) != nil {
			e.Code, e.Retryable = codeUnavailable, true
		}
	}
	return e
}

var (
	errRowsOpen   = errors.New("the rows of an earlier query on this connection are still open")
	errEndsBranch = errors.New("the statement would end the attached branch, which only the transaction's Commit or Abort may do")
	// endsBranch catches a mistake. It does not look past the first statement or into comments.
	endsBranch = regexp.MustCompile(`(?i)^\s*((commit|end|abort|xa|prepare\s+transaction)\b|rollback(\s+(work|transaction))?\s*($|;|and\b))`)
)

// admit checks that a statement may run. The caller holds mu.
func (c *Conn) admit(query string) error {
	if c.rows != nil {
		return errRowsOpen
	} else if endsBranch.MatchString(query) {
		return errEndsBranch
	}
	return nil
}

func (c *Conn) exec(ctx context.Context, query string, run func(context.Context) (sql.Result, error)) (result sql.Result, _ error) {
	ctx, release := c.tx.bind(ctx)
	defer release()
	err := c.use(ctx, func() (err error) {
		if err = c.admit(query); err == nil {
			result, err = run(ctx)
		}
		return err
	})
	return result, err
}

func (c *Conn) run(ctx context.Context, statements []string) error {
	for _, statement := range statements {
		if _, err := c.conn.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// prepare prepares the branch and gives up the connection.
func (c *Conn) prepare(ctx context.Context) *Error {
	defer c.closeRelay()
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.closeRows()
	if err == nil {
		err = c.run(ctx, c.steps.Prepare)
	}
	defer c.release(err == nil && !c.steps.CloseConnection && ctx.Err() == nil)
	if err != nil {
		return c.failure(ctx, err)
	}
	return nil
}

// rollBack undoes a branch that is not prepared, if need be by closing the connection.
func (c *Conn) rollBack() {
	defer c.closeRelay()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.tx.life), abortWait)
	defer cancel()
	clean := c.rows == nil && !c.interrupted && len(c.steps.Rollback) > 0
	_ = c.closeRows()
	c.release(clean && c.run(ctx, c.steps.Rollback) == nil && !c.steps.CloseConnection)
}

// release returns the connection to its pool if it is clean, and otherwise closes it.
func (c *Conn) release(clean bool) {
	for s := range c.statements {
		clean = clean && s.Close() == nil
	}
	if !clean {
		_ = c.conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = c.conn.Close()
	c.conn, c.statements = nil, nil
}

// closeRelay runs after release, and without mu, which closing a relayed statement takes.
func (c *Conn) closeRelay() {
	if c.relay != nil {
		_ = c.relay.Close()
	}
}

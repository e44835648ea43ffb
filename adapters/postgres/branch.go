package postgres

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/xa"
)

const (
	// resetSession undoes what outlives a prepare or a rollback. DISCARD ALL
	// would drop the cached statements too.
	resetSession  = resetSettings + selectUnlock
	resetSettings = "RESET SESSION AUTHORIZATION; RESET ALL; DISCARD SEQUENCES; "
	selectUnlock  = "SELECT pg_catalog.pg_advisory_unlock_all()"
	// takeNumber gives the transaction a number if it has none.
	takeNumber = "SELECT pg_catalog.txid_current()"
	// resetCommitted also undoes what only a commit keeps.
	resetCommitted = resetSession + "; CLOSE ALL; UNLISTEN *; DISCARD TEMP"

	// selectNumber gives "" for a transaction that has written nothing. Like any
	// query, it is an error in a failed one, where COMMIT and PREPARE are not.
	selectNumber = "SELECT pg_catalog.txid_current_if_assigned()::text"
	// keepCommit sees to it that a one-phase commit is flushed before it is acknowledged.
	keepCommit = "; SELECT pg_catalog.set_config('synchronous_commit', 'on', true) WHERE pg_catalog.current_setting('synchronous_commit') = 'off'"
)

var isolationLevels = map[xa.Isolation]string{
	"":                 "",
	xa.ReadUncommitted: " ISOLATION LEVEL READ UNCOMMITTED",
	xa.ReadCommitted:   " ISOLATION LEVEL READ COMMITTED",
	xa.RepeatableRead:  " ISOLATION LEVEL REPEATABLE READ",
	xa.Serializable:    " ISOLATION LEVEL SERIALIZABLE",
}

var errEnded = xa.Errorf(xa.Invalid, "the branch has ended")

type branch struct {
	r        *resource
	c        *conn // nil once the branch has ended
	xid      xa.XID
	begin    string
	readOnly bool

	// lazy says that begin has yet to be sent.
	lazy bool
	// prepared is set once ExecLast has prepared the branch, and given up the connection.
	prepared *xa.Receipt

	ran   bool // a statement has run
	wrote bool // it has, or will get, a transaction number
	voted bool // read-only
	// tainted says that it ran code that may have changed the session beyond resetting.
	tainted bool
}

// tagged is lib/pq's rows, once they are read to their end.
type tagged interface {
	Tag() string
	Result() driver.Result
}

func beginStatement(opts xa.Options) (string, error) {
	level, ok := isolationLevels[opts.Isolation]
	if !ok {
		return "", xa.Errorf(xa.Invalid, "PostgreSQL has no isolation level %q", opts.Isolation)
	}
	if opts.ReadOnly {
		level += " READ ONLY"
	}
	return "BEGIN" + level, nil
}

func (r *resource) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	begin, err := beginStatement(opts)
	if err != nil {
		return nil, err
	}
	begin += "; " + tag(xid)
	if opts.ReadOnly {
		begin += "; SELECT 1" // after a query, SET TRANSACTION cannot lift it
	}
	b := &branch{r: r, xid: xid, begin: begin, readOnly: opts.ReadOnly}
	b.c, err = r.Work.Get(ctx, func(c *conn) error {
		// Only BEGIN by itself may be tried again on another connection.
		if b.lazy = !opts.ReadOnly && c.seemsAlive(); b.lazy {
			return nil
		}
		return c.Run(ctx, begin)
	})
	if err != nil {
		return nil, classify(err)
	}
	return b, nil
}

// pending returns what must go before the branch's next statements.
func (b *branch) pending() string {
	if !b.lazy {
		return ""
	}
	b.lazy = false
	return b.begin + "; "
}

func (b *branch) Wrote() bool { return b.wrote }

func (b *branch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	return b.exec(ctx, body, false)
}

// ExecLast may prepare in the same round trip.
func (b *branch) ExecLast(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	return b.exec(ctx, body, true)
}

func (b *branch) exec(ctx context.Context, body json.RawMessage, last bool) (result json.RawMessage, err error) {
	op, err := sqlop.Parse(body)
	if err != nil {
		return nil, err
	}
	keyword, err := guard(op.SQL)
	if err != nil {
		return nil, err
	}
	if b.c == nil {
		return nil, errEnded
	}
	b.tainted = b.tainted || keyword == "DO"
	b.wrote = b.wrote || hidesEffect(keyword, op.SQL) // so that PREPARE gets to refuse it
	op.SQL = notCopy(op.SQL)
	err = b.c.Operate(ctx, func() (err error) {
		result, err = b.run(op, keyword, last)
		if errors.Is(err, errStale) && !b.ran {
			// Nothing of the branch has run, so nothing is lost by starting over.
			if err = b.c.Exec("ROLLBACK; " + b.begin); err == nil {
				result, err = b.run(op, keyword, last)
			}
		}
		return err
	})
	b.ran = true
	if keyword == "ALTER" || keyword == "DROP" {
		b.r.schema.Add(1)
	}
	if err == nil && b.c.Lost {
		err = ctx.Err()
	}
	if b.prepared != nil {
		b.end(true)
	}
	return result, classify(err)
}

var errStale = xa.Errorf(xa.Conflict, "a table changed since the statement was last prepared")

// run runs one statement.
func (b *branch) run(op *sqlop.Op, keyword string, last bool) (json.RawMessage, error) {
	schema := b.r.schema.Load()
	if script := b.c.script(op, schema); script != "" && changesRows(keyword) {
		return b.runScript(op, script, last)
	}
	if begin := b.pending(); begin != "" {
		if err := b.c.Exec(begin); err != nil {
			return nil, err
		}
	}
	s, cached, err := b.c.statement(op.SQL, schema)
	if err != nil {
		return nil, err
	}
	args, err := b.c.arguments(s, op)
	if err != nil {
		return nil, err
	}
	if cached && s.rowless && s.name == "" && changesRows(keyword) {
		if err := b.c.name(s, op.SQL); err != nil {
			return nil, err
		}
	}
	rows, err := s.Stmt.(driver.StmtQueryContext).QueryContext(context.Background(), session.Named(args))
	if err != nil && cached {
		return nil, b.suspectSchema(err)
	} else if err != nil {
		return nil, err
	}
	s.rowless = len(rows.Columns()) == 0
	table, err := b.c.ReadTable(rows, values{base64: op.Base64()}.append)
	if err != nil {
		return nil, err
	}
	affected, uncounted := rows.(tagged).Result().RowsAffected()
	if uncounted != nil || affected == 0 {
		affected = table.Count
	}
	switch verb, _, _ := strings.Cut(rows.(tagged).Tag(), " "); verb {
	case "INSERT", "UPDATE", "DELETE", "MERGE":
		b.wrote = b.wrote || affected > 0
	case "CREATE", "ALTER", "DROP", "TRUNCATE":
		b.wrote = true
	}
	return op.Result(affected, table)
}

// suspectSchema takes the error of a cached statement, and empties the caches if they may be the cause.
func (b *branch) suspectSchema(err error) error {
	if stale(err) {
		b.r.schema.Add(1)
		return errStale
	}
	if sqlState(err) == outOfRange || strings.HasPrefix(sqlState(err), "42") {
		b.r.schema.Add(1) // a parameter's type may be out of date
	}
	return err
}

// stale reports whether the server refused a cached statement before running it.
func stale(err error) bool {
	e, ok := errors.AsType[*pq.Error](err)
	return ok && (e.Code == noSuchStatement || (e.Code == notSupported && e.Routine == "RevalidateCachedQuery"))
}

// number returns the transaction's number or "", and runs more in the same round trip.
func (b *branch) number(ctx context.Context, more string) (number string, err error) {
	if b.c == nil {
		return "", errEnded
	}
	err = b.c.During(ctx, func() error {
		row, err := b.c.Row(b.pending() + selectNumber + more)
		if err == nil {
			number = row[0]
		}
		return err
	})
	if err == nil && b.readOnly && number != "" {
		// Before PostgreSQL 16, RESET lifts read-only mode.
		return "", &xa.Error{Code: xa.OpFailed, Message: "the transaction is read-only, and yet it wrote", SQLState: readOnlyTransaction}
	}
	return number, classify(err)
}

func (b *branch) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	if b.prepared != nil {
		receipt := *b.prepared
		b.prepared = nil
		return xa.VoteYes, receipt, nil
	}
	if !b.wrote || b.readOnly {
		number, err := b.number(ctx, "")
		if err != nil {
			return xa.VoteNo, xa.Receipt{}, err
		}
		if number == "" && !b.wrote {
			b.voted = true
			return xa.VoteReadOnly, xa.Receipt{}, nil
		}
	}
	if b.c == nil {
		return xa.VoteNo, xa.Receipt{}, errEnded
	}
	receipt := xa.Receipt{Server: b.c.server}
	err := b.c.During(ctx, func() error {
		row, err := b.c.Row(b.pending() + b.prepareScript())
		if err == nil {
			receipt.Evidence = row[0]
		}
		return err
	})
	if err != nil {
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	b.end(true)
	return xa.VoteYes, receipt, nil
}

// prepareScript's first row is the transaction's number.
func (b *branch) prepareScript() string {
	number, unlock := takeNumber, selectUnlock
	if b.c.scripted {
		number, unlock = "EXECUTE tmd_number", "EXECUTE tmd_unlock"
	}
	return number + "; PREPARE TRANSACTION " + pq.QuoteLiteral(b.xid.String()) + "; " + resetSettings + unlock
}

func (b *branch) Commit(ctx context.Context) error {
	if !b.voted {
		// In a round trip of its own, so that a dead connection is a certain abort.
		if _, err := b.number(ctx, keepCommit); err != nil {
			_ = b.Rollback(ctx)
			return err
		}
	}
	if b.c == nil {
		return errEnded
	}
	err := b.c.Run(ctx, "COMMIT")
	if err != nil && sqlState(err) == "" {
		b.end(false)
		return fmt.Errorf("%w: %s", xa.ErrOutcomeUnknown, classify(err).Error())
	}
	b.end(b.c.Lost || b.c.Run(ctx, resetCommitted) == nil)
	return classify(err)
}

func (b *branch) Rollback(ctx context.Context) error {
	if receipt := b.prepared; receipt != nil {
		b.prepared = nil
		return b.r.Rollback(ctx, b.xid, *receipt)
	}
	c := b.c
	if c == nil {
		return nil
	}
	clean := !c.Lost && c.Run(ctx, "ROLLBACK; "+resetSession) == nil
	b.end(clean)
	if clean {
		return nil
	}
	return b.r.terminate(ctx, c)
}

// end gives up the connection, whose session has been reset if clean.
func (b *branch) end(clean bool) {
	if clean && !b.c.Lost && !b.tainted {
		b.c.idleSince = time.Now()
		b.r.Work.Put(b.c)
	} else {
		b.r.Work.Drop(b.c)
	}
	b.c = nil
}

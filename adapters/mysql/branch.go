package mysql

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/xa"
)

const (
	// audit is for conn.report.
	audit = probe + "; SHOW WARNINGS"
	// anchor makes InnoDB count a transaction as a writer. It frees the locks of any
	// other at XA PREPARE, and a write that changes no row can pass for a change.
	anchor = "SAVEPOINT tmd_probe; INSERT INTO tmd_identity VALUES (-(1 + CONNECTION_ID() MOD 2147483647), ''); ROLLBACK TO SAVEPOINT tmd_probe"
	// forgetBranch ends what XA PREPARE leaves in the session, such as the
	// isolation level. It fails if the branch has not been detached.
	forgetBranch = "ROLLBACK AND NO CHAIN NO RELEASE"

	// silence is how long past the deadline the server waits for a word from a
	// daemon that may have vanished, before it frees the branch's locks.
	silence = time.Minute
)

var isolationLevels = map[xa.Isolation]string{
	xa.ReadUncommitted: "READ UNCOMMITTED",
	xa.ReadCommitted:   "READ COMMITTED",
	xa.RepeatableRead:  "REPEATABLE READ",
	xa.Serializable:    "SERIALIZABLE",
}

var errEnded = xa.Errorf(xa.Invalid, "the branch has ended")

type branch struct {
	r    *resource
	c    *conn // nil once the branch has ended
	name name
	// changes is what showChanges gave at the start.
	changes  string
	readOnly bool

	wrote bool
	tried bool // a statement that may write has run
	idle  bool // XA END has run
	// tainted says that the session may have changed in ways that outlast the branch.
	tainted bool
}

func beginStatements(n name, opts xa.Options) ([]string, error) {
	begin := []string{n.takeLock()}
	if level, ok := isolationLevels[opts.Isolation]; ok {
		begin = append(begin, "SET TRANSACTION ISOLATION LEVEL "+level)
	} else if opts.Isolation != "" {
		return nil, xa.Errorf(xa.Invalid, "MySQL has no isolation level %q", opts.Isolation)
	}
	if opts.ReadOnly {
		begin = append(begin, "SET TRANSACTION READ ONLY")
	}
	return append(begin, "XA START "+n.xid), nil
}

func (r *resource) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	n, err := nameOf(xid)
	if err != nil {
		return nil, err
	}
	begin, err := beginStatements(n, opts)
	if err != nil {
		return nil, err
	}
	wait := "DEFAULT"
	if !opts.Deadline.IsZero() {
		wait = strconv.Itoa(int((max(time.Until(opts.Deadline), 0) + silence).Seconds()))
	}
	begin = append(begin, "SET SESSION wait_timeout = "+wait, "DO LAST_INSERT_ID(0)", showChanges)
	b := &branch{r: r, name: n, readOnly: opts.ReadOnly}
	b.c, err = r.Work.Get(ctx, func(c *conn) error {
		return c.During(ctx, func() (err error) {
			b.changes, err = c.report(begin...)
			return err
		})
	})
	if err != nil {
		return nil, classify(err)
	}
	return b, nil
}

func (b *branch) Wrote() bool { return b.wrote }

func (b *branch) Exec(ctx context.Context, body json.RawMessage) (result json.RawMessage, err error) {
	op, err := sqlop.Parse(body)
	if err != nil {
		return nil, err
	}
	if b.c == nil {
		return nil, errEnded
	}
	tokens := tokenize(op.SQL, b.c.escapes)
	kind, err := guard(tokens)
	if err != nil {
		return nil, err
	}
	b.tainted = b.tainted || kind.taints
	err = b.c.Operate(ctx, func() (err error) {
		result, err = b.run(op, tokens, kind)
		return err
	})
	if err == nil && b.c.Lost {
		err = ctx.Err()
	}
	return result, classify(err)
}

// run runs one statement.
func (b *branch) run(op *sqlop.Op, tokens []token, kind kind) (json.RawMessage, error) {
	sql, args, err := bind(op, tokens)
	if err != nil {
		return nil, err
	}
	s, err := b.c.statement(sql)
	if err != nil {
		return nil, err
	}
	if err := op.CheckArgs(s.NumInput()); err != nil {
		return nil, err
	}
	rows, err := s.QueryContext(context.Background(), session.Named(args))
	if err != nil {
		return nil, err
	}
	table, err := b.c.ReadTable(rows, values{base64: op.Base64()}.append)
	if err != nil {
		return nil, err
	}
	affected, isQuery := table.Count, len(rows.Columns()) > 0
	if err := rows.Close(); err != nil { // a procedure may fail after its first result
		return nil, err
	}
	if kind.sets {
		// The guard must go on reading quotes as the server does.
		row, err := b.c.Row("SELECT @@sql_mode LIMIT 1")
		if err != nil {
			return nil, err
		}
		b.c.escapes = escapesOf(row[0])
	}
	if kind.mayWrite {
		b.tried = true
		count, err := b.c.report("SELECT ROW_COUNT()", audit)
		if err != nil {
			return nil, err
		}
		if n, _ := strconv.ParseInt(count, 10, 64); !isQuery {
			affected = max(n, 0)
		}
		b.wrote = b.wrote || (affected > 0 && (kind.writes || !isQuery))
	}
	return op.Result(affected, table)
}

// endWork runs XA END, which fails if the server has rolled the branch back. It
// audits once more and counts changes, since a query can write through a function.
func (b *branch) endWork(ctx context.Context, toPrepare bool) error {
	if b.c == nil {
		return errEnded
	}
	statements := []string{audit, showChanges}
	if (toPrepare || b.c.binaryLog) && b.tried && !b.readOnly && b.c.canAnchor {
		statements = append(statements, anchor)
	}
	return classify(b.c.During(ctx, func() error {
		changes, err := b.c.report(append(statements, "XA END "+b.name.xid)...)
		if err == nil {
			b.idle, b.wrote = true, changes != b.changes || changes == ""
		}
		return err
	}))
}

// prepare is the statements that prepare the branch and free the session of it.
func (b *branch) prepare() string {
	d := b.c.dialect
	return script(slices.Concat(d.detach, []string{"XA PREPARE " + b.name.xid}, d.restore, []string{forgetBranch})...)
}

func (b *branch) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	if err := b.endWork(ctx, true); err != nil {
		return xa.VoteNo, xa.Receipt{}, err
	}
	if !b.wrote { // preparing it would free its locks
		return xa.VoteReadOnly, xa.Receipt{}, nil
	}
	receipt := xa.Receipt{Server: b.c.identities[0]}
	if err := b.c.Run(ctx, script(b.prepare(), b.name.releaseLock())); err != nil {
		b.tainted = true
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	b.end(true)
	return xa.VoteYes, receipt, nil
}

func (b *branch) Commit(ctx context.Context) error {
	if !b.idle {
		// In a round trip of its own, so that a dead connection is a certain abort.
		if err := b.endWork(ctx, false); err != nil {
			_ = b.Rollback(ctx)
			return err
		}
	}
	if b.c == nil {
		return errEnded
	}
	commit := "XA COMMIT " + b.name.xid + " ONE PHASE"
	if b.wrote && b.c.binaryLog {
		// With a binary log, MariaDB acknowledges ONE PHASE before it is on disk. After
		// a crash the branch is merely prepared, and a scan would roll it back.
		commit = script(b.prepare(), "XA COMMIT "+b.name.xid)
	}
	err := b.c.Run(ctx, script(commit, b.name.releaseLock()))
	b.end(err == nil)
	if err != nil && !rolledBack(err) {
		return fmt.Errorf("%w: %s", xa.ErrOutcomeUnknown, classify(err).Error())
	}
	return classify(err)
}

func (b *branch) Rollback(ctx context.Context) error {
	c := b.c
	if c == nil {
		return nil
	}
	if !c.Lost && !b.idle {
		_ = c.Run(ctx, "XA END "+b.name.xid) // it fails after a deadlock, and XA ROLLBACK then works
	}
	clean := !c.Lost && c.Run(ctx, script("XA ROLLBACK "+b.name.xid, b.name.releaseLock())) == nil
	b.end(clean)
	if clean {
		return nil
	}
	// Closing the socket is not enough: the server notices that only between statements.
	return b.r.kill(ctx, "KILL CONNECTION", "SELECT "+b.name.holder())
}

// end gives up the connection, whose session is outside any branch if clean.
func (b *branch) end(clean bool) {
	if clean && !b.c.Lost && !b.tainted {
		b.r.Work.Put(b.c)
	} else {
		b.r.Work.Drop(b.c)
	}
	b.c = nil
}

package postgres

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/xa"
)

const maxResult = 16 << 20

var (
	// allowed matches the statements that cannot end a transaction. A leading
	// comment may not hold another, since the server nests them.
	allowed = regexp.MustCompile(`(?i)^(?:[\s(]|--[^\r\n]*[\r\n]|/\*[^*]*[^*/]\*/)*` +
		`(select|insert|update|delete|merge|with|values|table|show|lock|create|alter|drop|truncate|savepoint|release|rollback\s+to|do|call|set|notify)\b`)
	notifies = regexp.MustCompile(`(?i)\bpg_notify\b`)
)

type branch struct {
	conn            *sql.Conn // nil once the branch has ended
	xid             xa.XID
	readOnly, wrote bool
	notified        bool
}

func (r *resource) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	begin := "BEGIN"
	switch opts.Isolation {
	case "":
	case xa.ReadUncommitted, xa.ReadCommitted, xa.RepeatableRead, xa.Serializable:
		begin += " ISOLATION LEVEL " + strings.ReplaceAll(string(opts.Isolation), "_", " ")
	default:
		return nil, xa.Errorf(xa.Invalid, "unknown isolation level %q", opts.Isolation)
	}
	if opts.ReadOnly {
		begin += " READ ONLY"
	}
	// Every idle connection may be stale, and nothing of the branch has run yet.
	for stale := r.work.Stats().Idle; ; stale-- {
		conn, err := r.work.Conn(ctx)
		if err != nil {
			return nil, classify(err)
		}
		b := &branch{conn: conn, xid: xid, readOnly: opts.ReadOnly}
		if _, err = conn.ExecContext(ctx, begin); err == nil {
			return b, nil
		}
		b.release(ctx)
		if e := classify(err); stale == 0 || e.Code != xa.Unavailable {
			return nil, e
		}
	}
}

// release clears the session for its next user, or else closes the connection.
func (b *branch) release(ctx context.Context) {
	if _, err := b.conn.ExecContext(ctx, "DISCARD ALL"); err != nil {
		_ = b.conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = b.conn.Close()
	b.conn = nil
}

type result struct {
	RowsAffected int64    `json:"rows_affected"`
	Columns      []string `json:"columns,omitempty"`
	Rows         [][]any  `json:"rows,omitzero"`
}

func (b *branch) Exec(ctx context.Context, raw json.RawMessage) (json.RawMessage, error) {
	var op struct {
		Resource, SQL string
		Args          []json.RawMessage
		ExpectRows    *int64 `json:"expect_rows"`
	}
	dec := json.NewDecoder(bytes.NewReader(raw))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&op); err != nil {
		return nil, xa.Errorf(xa.Invalid, "SQL operation: %v", err)
	}
	keyword := allowed.FindStringSubmatch(op.SQL)
	if keyword == nil || strings.ContainsRune(op.SQL, 0) {
		return nil, xa.Errorf(xa.Invalid, "sql must begin with the keyword of a query, a change of data or DDL; COPY and transaction control are refused")
	}
	b.notified = b.notified || strings.EqualFold(keyword[1], "notify") || notifies.MatchString(op.SQL)
	args := make([]driver.NamedValue, len(op.Args))
	for i, arg := range op.Args {
		args[i].Ordinal = i + 1
		if text := string(arg); text != "null" {
			_ = json.Unmarshal(arg, &text) // All but a string goes as it was written.
			args[i].Value = text
		}
	}
	var res result
	if err := b.conn.Raw(func(c any) error { return res.query(ctx, c.(driver.Conn), op.SQL, args) }); err != nil {
		return nil, classify(err)
	}
	b.wrote = b.wrote || res.Columns == nil && res.RowsAffected > 0
	if op.ExpectRows != nil && *op.ExpectRows != res.RowsAffected {
		return nil, xa.Errorf(xa.ExpectationFailed, "expected %d rows, got %d", *op.ExpectRows, res.RowsAffected)
	}
	return json.Marshal(res)
}

// query always prepares, since the server then refuses a second statement.
func (res *result) query(ctx context.Context, c driver.Conn, text string, args []driver.NamedValue) error {
	stmt, err := c.(driver.ConnPrepareContext).PrepareContext(ctx, text)
	if err != nil {
		return err
	}
	if stmt.NumInput() != len(args) {
		return xa.Errorf(xa.Invalid, "the statement takes %d args, got %d", stmt.NumInput(), len(args))
	}
	rows, err := stmt.(driver.StmtQueryContext).QueryContext(ctx, args)
	if err != nil {
		return err
	}
	defer func() { _ = rows.Close() }()
	if res.Columns = rows.Columns(); len(res.Columns) > 0 {
		res.Rows = [][]any{}
	} else {
		res.Columns = nil
	}
	values := make([]driver.Value, len(res.Columns))
	for size := 0; ; {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			res.RowsAffected, err = rows.(interface{ Result() driver.Result }).Result().RowsAffected()
			return err
		} else if err != nil {
			return err
		}
		row := make([]any, len(values))
		for i, v := range values {
			switch x := v.(type) {
			case time.Time:
				v = x.Format(time.RFC3339Nano)
			case []byte:
				v = string(x)
				if rows.(driver.RowsColumnTypeDatabaseTypeName).ColumnTypeDatabaseTypeName(i) == "BYTEA" {
					v = fmt.Sprintf(`\x%x`, x)
				}
			}
			encoded, err := json.Marshal(v)
			if err != nil {
				return xa.Errorf(xa.Invalid, "column %q: %v; cast it to text", res.Columns[i], err)
			}
			row[i], size = json.RawMessage(encoded), size+len(encoded)
		}
		if size += 8; size > maxResult {
			return xa.Errorf(xa.Limit, "the result is past the limit of 16 MiB")
		}
		res.Rows = append(res.Rows, row)
	}
}

func (b *branch) Wrote() bool { return b.wrote || b.notified }

// inspect fails in a failed transaction, where PREPARE and COMMIT would not.
func (b *branch) inspect(ctx context.Context) (xa.Receipt, error) {
	var r xa.Receipt
	var durable string
	const query = `select coalesce(pg_catalog.pg_current_xact_id_if_assigned()::text, ''), ` + serverID + `,
		case pg_catalog.current_setting('synchronous_commit') when 'off' then pg_catalog.set_config('synchronous_commit', 'on', true) else '' end`
	if err := b.conn.QueryRowContext(ctx, query).Scan(&r.Evidence, &r.Server, &durable); err != nil {
		return r, classify(err)
	}
	if b.readOnly && r.Evidence != "" {
		return r, xa.Errorf(xa.OpFailed, "a read-only transaction has written")
	}
	return r, nil
}

func (b *branch) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	receipt, err := b.inspect(ctx)
	if err != nil {
		return xa.VoteNo, xa.Receipt{}, err
	}
	if b.notified {
		return xa.VoteNo, xa.Receipt{}, xa.Errorf(xa.OpFailed, "PostgreSQL cannot prepare a transaction that has run NOTIFY")
	}
	if receipt.Evidence == "" {
		return xa.VoteReadOnly, xa.Receipt{}, nil
	}
	defer b.release(ctx)
	if _, err := b.conn.ExecContext(ctx, "select 1; PREPARE TRANSACTION "+pq.QuoteLiteral(b.xid.String())); err != nil {
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	return xa.VoteYes, receipt, nil
}

func (b *branch) Commit(ctx context.Context) error {
	defer b.release(ctx)
	if _, err := b.inspect(ctx); err != nil {
		return err
	}
	_, err := b.conn.ExecContext(ctx, "select 1; COMMIT")
	if err == nil {
		return nil
	}
	if e := classify(err); e.Code != xa.Unavailable && e.Code != xa.Timeout {
		return e
	}
	return fmt.Errorf("%w: %s", xa.ErrOutcomeUnknown, err.Error())
}

func (b *branch) Rollback(ctx context.Context) error {
	if b.conn == nil {
		return nil
	}
	defer b.release(ctx)
	_, err := b.conn.ExecContext(ctx, "ROLLBACK")
	return err
}

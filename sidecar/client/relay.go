package client

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
)

// relay is a database/sql driver that passes every call on to a Conn's connection.
// The application must get a real *sql.Rows, *sql.Row and *sql.Stmt, and only
// their driver sees the errors that they meet.
type relay struct{ c *Conn }

func (r relay) Connect(context.Context) (driver.Conn, error) { return r, nil }
func (r relay) Open(string) (driver.Conn, error)             { return r, nil }
func (r relay) Driver() driver.Driver                        { return r }
func (relay) Close() error                                   { return nil }
func (relay) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (relay) Prepare(string) (driver.Stmt, error)            { return nil, errors.ErrUnsupported }

// CheckNamedValue leaves arguments for the real driver to convert.
func (relay) CheckNamedValue(*driver.NamedValue) error { return nil }

func arguments(values []driver.NamedValue) []any {
	args := make([]any, len(values))
	for i, v := range values {
		if args[i] = v.Value; v.Name != "" {
			args[i] = sql.Named(v.Name, v.Value)
		}
	}
	return args
}

func (r relay) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return r.c.query(ctx, query, func(ctx context.Context) (*sql.Rows, error) {
		return r.c.conn.QueryContext(ctx, query, arguments(args)...)
	})
}

func (r relay) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	c, s := r.c, &relayStmt{c: r.c, query: query}
	ctx, release := c.tx.bind(ctx)
	defer release()
	return s, c.use(ctx, func() (err error) {
		if err = c.admit(query); err != nil {
			return err
		}
		if s.stmt, err = c.conn.PrepareContext(ctx, query); err != nil {
			return err
		}
		if c.statements == nil {
			c.statements = map[*sql.Stmt]struct{}{}
		}
		c.statements[s.stmt] = struct{}{}
		return nil
	})
}

type relayStmt struct {
	c     *Conn
	query string
	stmt  *sql.Stmt
}

func (*relayStmt) NumInput() int                              { return -1 }
func (*relayStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }
func (*relayStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }

func (s *relayStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.c.exec(ctx, s.query, func(ctx context.Context) (sql.Result, error) { return s.stmt.ExecContext(ctx, arguments(args)...) })
}

func (s *relayStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.c.query(ctx, s.query, func(ctx context.Context) (*sql.Rows, error) {
		return s.stmt.QueryContext(ctx, arguments(args)...)
	})
}

// Close leaves the statement for the transaction's end if the connection is busy with rows.
func (s *relayStmt) Close() error {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if s.c.conn == nil || s.c.rows != nil {
		return nil
	}
	delete(s.c.statements, s.stmt)
	return s.stmt.Close()
}

type relayRows struct {
	c       *Conn
	ctx     context.Context
	release func()
	rows    *sql.Rows
	columns []string
	types   []*sql.ColumnType
	// more says that rows has moved on to a result set that the application has yet to ask for.
	more bool
}

func (c *Conn) query(ctx context.Context, query string, run func(context.Context) (*sql.Rows, error)) (driver.Rows, error) {
	r := &relayRows{c: c}
	r.ctx, r.release = c.tx.bind(ctx)
	err := c.use(r.ctx, func() (err error) {
		if err = c.admit(query); err != nil {
			return err
		}
		if r.rows, err = run(r.ctx); err != nil { //nolint:rowserrcheck // closeRows does
			return err
		}
		c.rows = r
		return r.describe()
	})
	if err != nil {
		r.release()
		return nil, err
	}
	return r, nil
}

// closeRows closes the open rows, if any, and returns the error that they met. The caller holds mu.
func (c *Conn) closeRows() error {
	r := c.rows
	if r == nil {
		return nil
	}
	c.rows = nil
	defer r.release()
	if err := r.rows.Close(); err != nil {
		return err
	}
	return r.rows.Err()
}

func (r *relayRows) describe() (err error) {
	r.types, err = r.rows.ColumnTypes()
	r.columns = make([]string, len(r.types))
	for i, t := range r.types {
		r.columns[i] = t.Name()
	}
	return err
}

func (r *relayRows) Next(values []driver.Value) error {
	found := false
	err := r.c.use(r.ctx, func() error {
		if r.more || r.c.rows != r {
			return nil
		}
		if found = r.rows.Next(); !found {
			if err := r.rows.Err(); err != nil {
				return err
			}
			return r.advance()
		}
		targets := make([]any, len(values))
		for i := range values {
			targets[i] = (*any)(&values[i])
		}
		return r.rows.Scan(targets...)
	})
	if err == nil && !found {
		return io.EOF
	}
	return err
}

// advance moves to the next result set, or closes the rows. The caller holds mu.
func (r *relayRows) advance() error {
	if r.more = r.rows.NextResultSet(); r.more {
		return nil
	}
	return r.c.closeRows()
}

func (r *relayRows) HasNextResultSet() bool { return r.more }

func (r *relayRows) NextResultSet() error {
	found := false
	err := r.c.use(r.ctx, func() error {
		if !r.more && r.c.rows == r {
			if err := r.advance(); err != nil {
				return err
			}
		}
		if found, r.more = r.more, false; found {
			return r.describe()
		}
		return nil
	})
	if err == nil && !found {
		return io.EOF
	}
	return err
}

func (r *relayRows) Close() error {
	r.c.mu.Lock()
	open := r.c.rows == r
	r.c.mu.Unlock()
	if !open {
		return nil
	}
	// If the context has ended, it is database/sql that closes them, and the application has missed rows.
	return r.c.use(r.ctx, func() error { return cmp.Or(r.ctx.Err(), r.c.closeRows()) })
}

func (r *relayRows) Columns() []string                       { return r.columns }
func (r *relayRows) ColumnTypeDatabaseTypeName(i int) string { return r.types[i].DatabaseTypeName() }
func (r *relayRows) ColumnTypeScanType(i int) reflect.Type   { return r.types[i].ScanType() }
func (r *relayRows) ColumnTypeLength(i int) (int64, bool)    { return r.types[i].Length() }
func (r *relayRows) ColumnTypeNullable(i int) (bool, bool)   { return r.types[i].Nullable() }
func (r *relayRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return r.types[i].DecimalSize()
}

package postgres

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"time"

	"github.com/tmd-project/tmd/xa"
)

// The cache of a connection's statements is emptied when it passes either bound.
const (
	maxStatements     = 256
	maxStatementBytes = 1 << 20
)

// driverConn is lib/pq's connection. It is never given a context that can end:
// its own cancellation can miss a statement, and hangs on a frozen server.
type driverConn interface {
	driver.Conn
	driver.ExecerContext
	driver.QueryerContext
}

// conn is one session, used by one goroutine at a time.
type conn struct {
	driver driverConn
	socket net.Conn
	// server identifies the cluster and database; pid and started, the backend.
	server, pid, started string
	// lost says that the session is in an unknown state, and must be closed.
	lost bool

	statements     map[string]*statement
	statementBytes int
	schema         uint64 // the resource's count when the cache was emptied
}

type statement struct {
	driver.Stmt
	// parameters is looked up only for arguments whose form depends on it.
	parameters []parameter
}

func (c *conn) Close() error {
	_ = c.socket.SetDeadline(time.Now().Add(100 * time.Millisecond))
	return c.driver.Close()
}

// during runs calls on the connection, and breaks it if ctx ends meanwhile.
func (c *conn) during(ctx context.Context, calls func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	err := calls()
	interrupted := !stop()
	_, refused := errors.AsType[*xa.Error](err)
	broken := err != nil && !refused && sqlState(err) == ""
	c.lost = c.lost || interrupted || broken
	if interrupted && broken {
		return ctx.Err()
	}
	return err
}

// exec runs the adapter's own statements, any number in one round trip.
func (c *conn) exec(sql string) error {
	_, err := c.driver.ExecContext(context.Background(), sql, nil)
	return err
}

// query is exec that passes on the rows of the first result, as text. NULL is "".
func (c *conn) query(sql string, args []driver.Value, visit func(row []string)) error {
	rows, err := c.driver.QueryContext(context.Background(), sql, named(args))
	if err != nil {
		return err
	}
	values := make([]driver.Value, len(rows.Columns()))
	for {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			return rows.Close()
		} else if err != nil {
			return err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i], _ = value.(string)
		}
		visit(row)
	}
}

// row is query for a first result of one row.
func (c *conn) row(sql string) (first []string, err error) {
	err = c.query(sql, nil, func(row []string) { first = row })
	if err == nil && first == nil {
		err = errors.New("the server returned no row")
	}
	return first, err
}

func named(args []driver.Value) []driver.NamedValue {
	list := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		list[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	return list
}

// statement prepares a user's SQL, or finds it in the cache. Preparing is also
// what makes the server refuse a second statement behind a semicolon.
func (c *conn) statement(sql string, schema uint64) (s *statement, cached bool, err error) {
	s = c.statements[sql]
	full := s == nil && (len(c.statements) >= maxStatements || c.statementBytes > maxStatementBytes)
	if full || schema != c.schema {
		clear(c.statements)
		s, c.statementBytes, c.schema = nil, 0, schema
		if err := c.exec("DEALLOCATE ALL"); err != nil {
			return nil, false, err
		}
	}
	if s != nil {
		return s, true, nil
	}
	prepared, err := c.driver.Prepare(sql)
	if err != nil {
		return nil, false, err
	}
	s = &statement{Stmt: prepared}
	c.statements[sql] = s
	c.statementBytes += len(sql)
	return s, false, nil
}

// describe looks up the types of a statement's parameters, which the driver keeps to itself.
func (c *conn) describe(s *statement, sql string) error {
	if s.parameters != nil {
		return nil
	}
	var parameters []parameter
	err := c.query(`SELECT (t.typcategory = 'A')::text, coalesce(e.typname, t.typname)::text
		FROM (SELECT parameter_types FROM pg_catalog.pg_prepared_statements WHERE statement = $1 ORDER BY prepare_time DESC LIMIT 1) s,
		pg_catalog.unnest(s.parameter_types) WITH ORDINALITY p (type, n)
		JOIN pg_catalog.pg_type d ON d.oid = p.type
		JOIN pg_catalog.pg_type t ON t.oid = CASE d.typtype WHEN 'd' THEN d.typbasetype ELSE d.oid END
		LEFT JOIN pg_catalog.pg_type e ON e.oid = t.typelem AND t.typcategory = 'A'
		ORDER BY p.n`, []driver.Value{sql}, func(row []string) {
		parameters = append(parameters, parameter{array: row[0] == "true", element: row[1]})
	})
	if err == nil && len(parameters) != s.NumInput() {
		err = errors.New("the server does not list the prepared statement")
	}
	if err == nil {
		s.parameters = parameters
	}
	return err
}

// Package session is one connection to an SQL server, for all SQL adapters.
//
// The driver is never given a context that can end: its own cancellation can miss
// a statement, and hangs on a frozen server. The socket is closed instead.
package session

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/tmd-project/tmd/adapters/internal/pool"
	"github.com/tmd-project/tmd/internal/socket"
	"github.com/tmd-project/tmd/xa"
)

// Driver is a driver's connection.
type Driver interface {
	driver.Conn
	driver.ExecerContext
	driver.QueryerContext
}

// Session is used by one goroutine at a time.
type Session struct {
	Driver Driver
	Socket *Socket
	// State returns the SQLSTATE of an error after which the session lives on, or "".
	State func(error) string
	// Lost says that the session is in an unknown state, and must be closed.
	Lost bool
}

func (s *Session) session() *Session { return s }

// Close does not wait for a server that has stopped reading.
func (s *Session) Close() error {
	_ = s.Socket.SetDeadline(time.Now().Add(100 * time.Millisecond))
	return s.Driver.Close()
}

// During runs calls on the session, and breaks it if ctx ends meanwhile.
func (s *Session) During(ctx context.Context, calls func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { _ = s.Socket.Close() })
	err := calls()
	interrupted := !stop()
	_, refused := errors.AsType[*xa.Error](err)
	broken := err != nil && !refused && s.State(err) == ""
	s.Lost = s.Lost || interrupted || broken
	if interrupted && broken {
		return ctx.Err()
	}
	return err
}

// Run is Exec under During.
func (s *Session) Run(ctx context.Context, sql string) error {
	return s.During(ctx, func() error { return s.Exec(sql) })
}

// Exec runs the adapter's own statements, any number in one round trip.
func (s *Session) Exec(sql string) error {
	_, err := s.Driver.ExecContext(context.Background(), sql, nil)
	return err
}

// Query is Exec that passes on the rows of each result, as text. NULL is "".
func (s *Session) Query(sql string, args []driver.Value, visit func(row []string)) error {
	rows, err := s.Driver.QueryContext(context.Background(), sql, Named(args))
	if err != nil {
		return err
	}
	return ReadResults(rows, visit)
}

// QueryPrepared is Query for a prepared statement that takes no arguments.
func (s *Session) QueryPrepared(statement driver.Stmt, visit func(row []string)) error {
	rows, err := statement.(driver.StmtQueryContext).QueryContext(context.Background(), nil)
	if err != nil {
		return err
	}
	return ReadResults(rows, visit)
}

// ReadResults passes on the rows of each result, as text.
func ReadResults(rows driver.Rows, visit func(row []string)) (err error) {
	for err == nil {
		if err = readText(rows, visit); errors.Is(err, io.EOF) {
			if more := rows.(driver.RowsNextResultSet); more.HasNextResultSet() {
				err = more.NextResultSet()
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return rows.Close()
	}
	return err
}

// readText returns io.EOF at the end of a result.
func readText(rows driver.Rows, visit func(row []string)) error {
	values := make([]driver.Value, len(rows.Columns()))
	for {
		if err := rows.Next(values); err != nil {
			return err
		}
		row := make([]string, len(values))
		for i, value := range values {
			switch value := value.(type) {
			case nil:
			case string:
				row[i] = value
			case []byte:
				row[i] = string(value)
			default:
				row[i] = fmt.Sprint(value)
			}
		}
		visit(row)
	}
}

// Row is Query for the first row, which must exist.
func (s *Session) Row(sql string) (first []string, err error) {
	err = s.Query(sql, nil, func(row []string) {
		if first == nil {
			first = row
		}
	})
	if err == nil && first == nil {
		err = errors.New("the server returned no row")
	}
	return first, err
}

// Named gives arguments the form that drivers take.
func Named(args []driver.Value) []driver.NamedValue {
	list := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		list[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	return list
}

// Use runs f, which must be safe to repeat, on a connection that works. An
// adapter's connection embeds a Session.
func Use[C interface {
	io.Closer
	session() *Session
}](ctx context.Context, p *pool.Pool[C], f func(C) error) (err error) {
	c, lost := p.Get(ctx, func(c C) error {
		if err = c.session().During(ctx, func() error { return f(c) }); c.session().Lost {
			return cmp.Or(err, ctx.Err())
		}
		return nil
	})
	if lost != nil {
		return lost
	}
	p.Put(c)
	return err
}

// Dialer keeps hold of the socket that a driver asks for, and closes it if its
// context ends before Done.
type Dialer struct {
	Context context.Context
	Socket  *Socket
	stop    func() bool
}

// DialContext connects.
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	c, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	d.Socket, d.stop = &Socket{Conn: socket.Direct(c)}, context.AfterFunc(d.Context, func() { _ = c.Close() })
	return d.Socket, nil
}

// Dial connects.
func (d *Dialer) Dial(network, address string) (net.Conn, error) {
	return d.DialContext(d.Context, network, address)
}

// DialTimeout connects within the Dialer's context.
func (d *Dialer) DialTimeout(network, address string, _ time.Duration) (net.Conn, error) {
	return d.Dial(network, address)
}

// Done ends the set-up of a connection, and reports whether its socket is still open.
func (d *Dialer) Done() bool { return d.stop() }

// Broken describes an error that is not the server's, for users.
func Broken(server string, err error) *xa.Error {
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return xa.Errorf(xa.Timeout, "%s did not answer in time", server)
	case errors.Is(err, context.Canceled):
		return xa.Errorf(xa.Unavailable, "the call to %s was cancelled", server)
	}
	return xa.Errorf(xa.Unavailable, "the connection to %s was lost: %v", server, err)
}

// Unreachable reports whether a failure to connect may pass by itself.
func Unreachable(err error) bool {
	_, network := errors.AsType[net.Error](err)
	return network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, driver.ErrBadConn) || errors.Is(err, context.Canceled)
}

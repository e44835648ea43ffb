package session

import (
	"context"
	"database/sql/driver"
	"errors"
	"net"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
)

// maxRow bounds what a server may send for one row of a user's statement. Drivers
// read a whole row before a result's size can be checked, and one value can be a
// gigabyte. Bytes may come as hex, at twice their size.
const maxRow = 2 * opjson.MaxResult

var errLongRow = errors.New("the row is too long")

// Socket is a session's connection, whose reads can be bounded.
type Socket struct {
	net.Conn
	bounded bool
	read    int // since the operation began, or its last value
}

func (s *Socket) Read(p []byte) (int, error) {
	if s.bounded && s.read > maxRow {
		return 0, errLongRow
	}
	n, err := s.Conn.Read(p)
	s.read += n
	return n, err
}

// Operate is During for a user's statement, whose rows calls must read with ReadTable.
func (s *Session) Operate(ctx context.Context, calls func() error) error {
	s.Socket.bounded, s.Socket.read = true, 0
	err := s.During(ctx, calls)
	s.Socket.bounded = false
	if err != nil && s.Socket.read > maxRow {
		s.Lost = true
		return opjson.TooLarge()
	}
	return err
}

// ReadTable reads a user's rows to their end.
func (s *Session) ReadTable(rows driver.Rows, appendValue sqlop.AppendValue) (sqlop.Table, error) {
	table, err := sqlop.ReadTable(rows, func(out []byte, typeName string, value driver.Value) ([]byte, error) {
		s.Socket.read = 0
		return appendValue(out, typeName, value)
	})
	s.Lost = s.Lost || (err != nil && s.State(err) == "") // rows may be left unread
	return table, err
}

// Package sqlop is the SQL operation and its result, for all SQL adapters.
package sqlop

import (
	"database/sql/driver"
	"encoding/json"
	"errors"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/xa"
)

// Op is one statement. Its arguments stay JSON text, so that numbers stay exact.
type Op struct {
	opjson.Common
	SQL        string            `json:"sql"`
	Args       []json.RawMessage `json:"args"`
	ExpectRows *int64            `json:"expect_rows"`
}

// Parse reads an operation.
func Parse(body json.RawMessage) (*Op, error) {
	op := new(Op)
	switch err := opjson.Decode(body, "an SQL", op); {
	case err != nil:
		return nil, err
	case op.SQL == "":
		return nil, xa.Errorf(xa.Invalid, `this resource takes an SQL operation, which needs "sql"`)
	case strings.ContainsRune(op.SQL, 0):
		return nil, xa.Errorf(xa.Invalid, `"sql" holds a NUL character`)
	case op.ExpectRows != nil && *op.ExpectRows < 0:
		return nil, xa.Errorf(xa.Invalid, `"expect_rows" is negative`)
	}
	return op, nil
}

// CheckArgs compares the arguments with the number of the statement's parameters.
func (op *Op) CheckArgs(parameters int) error {
	if len(op.Args) != parameters {
		return xa.Errorf(xa.Invalid, `the statement has %d parameters, and "args" has %d`, parameters, len(op.Args))
	}
	return nil
}

// AppendFloat appends a float in JSON, which has only strings for those that are not finite.
func AppendFloat(out []byte, f float64, bits int) []byte {
	switch {
	case math.IsNaN(f):
		return append(out, `"NaN"`...)
	case math.IsInf(f, 1):
		return append(out, `"Infinity"`...)
	case math.IsInf(f, -1):
		return append(out, `"-Infinity"`...)
	}
	return strconv.AppendFloat(out, f, 'g', -1, bits)
}

// Table is the rows that a statement returned.
type Table struct {
	Count int64
	// members is the result's "columns" and "rows", or nil if there are no columns.
	members []byte
}

// AppendValue appends in JSON a value, not NULL, of a column of the named type.
type AppendValue func(out []byte, typeName string, value driver.Value) ([]byte, error)

// ReadTable reads rows to their end. After an error, some may be unread.
func ReadTable(rows driver.Rows, appendValue AppendValue) (Table, error) {
	columns := rows.Columns()
	values, types := make([]driver.Value, len(columns)), make([]string, len(columns))
	var t Table
	var out []byte
	if len(columns) > 0 {
		out = append(out, `,"columns":[`...)
		for i, name := range columns {
			out = opjson.AppendString(comma(out, i > 0), name)
			if typed, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
				types[i] = typed.ColumnTypeDatabaseTypeName(i)
			}
		}
		out = append(out, `],"rows":[`...)
	}
	for ; ; t.Count++ {
		err := rows.Next(values)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return Table{}, err
		}
		out = append(comma(out, t.Count > 0), '[')
		for i, value := range values {
			if out = comma(out, i > 0); value == nil {
				out = append(out, "null"...)
			} else if out, err = appendValue(out, types[i], value); err != nil {
				return Table{}, err
			}
		}
		if out = append(out, ']'); len(out) > opjson.MaxResult {
			return Table{}, opjson.TooLarge()
		}
	}
	if len(columns) > 0 {
		out = append(out, ']')
		t.members = out
	}
	return t, nil
}

func comma(out []byte, needed bool) []byte {
	if needed {
		return append(out, ',')
	}
	return out
}

// Result checks the operation's expectation, and returns its result.
func (op *Op) Result(affected int64, t Table) (json.RawMessage, error) {
	if op.ExpectRows != nil && *op.ExpectRows != affected {
		return nil, xa.Errorf(xa.ExpectationFailed, "the statement affected %d rows, and expect_rows is %d", affected, *op.ExpectRows)
	}
	out := append(make([]byte, 0, 40+len(t.members)), `{"rows_affected":`...)
	return append(append(strconv.AppendInt(out, affected, 10), t.members...), '}'), nil
}

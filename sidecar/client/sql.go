package client

import (
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// SQL is one statement for PostgreSQL or MySQL. Arguments are those of
// database/sql, slices for arrays, or [json.RawMessage]. A []byte is only for a
// binary column, and implies [Op.Binary].
func SQL(resource, query string, args ...any) Op {
	op := Op{body: opBody{Resource: resource, SQL: query, Args: make([]any, len(args))}}
	if !utf8.ValidString(query) {
		op.err = fmt.Errorf("the statement: %w", errNotText)
	}
	for i, arg := range args {
		var err error
		if op.body.Args[i], err = op.argument(arg); err != nil {
			op.err = fmt.Errorf("argument %d: %w", i+1, err)
		}
	}
	return op
}

// argument returns a value that JSON carries without loss.
func (op *Op) argument(arg any) (any, error) {
	switch a := arg.(type) {
	case json.RawMessage:
		if arg = nil; a != nil {
			arg = string(a)
		}
	case uint64:
		return a, nil
	}
	value, err := driver.DefaultParameterConverter.ConvertValue(arg)
	_, valuer := arg.(driver.Valuer)
	if list := reflect.ValueOf(arg); err != nil && !valuer && list.Kind() == reflect.Slice {
		if list.IsNil() {
			return nil, nil
		}
		items := make([]any, list.Len())
		for i := range items {
			if items[i], err = op.argument(list.Index(i).Interface()); err != nil {
				return nil, err
			}
		}
		return items, nil
	}
	switch v := value.(type) {
	case string:
		if !utf8.ValidString(v) {
			return nil, errNotText
		}
	case []byte:
		op.body.Encoding = encodingBase64
	}
	return value, err
}

// ExpectRows makes an SQL operation abort the transaction unless it affects or returns n rows.
func (op Op) ExpectRows(n int64) Op {
	op.body.ExpectRows = &n
	return op
}

// Binary lets [Row.Scan] read an SQL operation's binary columns into a []byte.
// Its arguments for binary columns must then be []byte too.
func (op Op) Binary() Op {
	op.body.Encoding = encodingBase64
	return op
}

var errWhichServer = errors.New("the statement has both $n and ?, so it is unclear how to send text beside bytes: " +
	"pass the literal that holds one of them as an argument")

// spellArguments puts arguments as the statement's server needs them. MySQL takes
// a time without a zone, and in base64 takes every string so, not only the binary
// ones. The daemon refuses a statement without a placeholder for each argument,
// so those tell the servers apart.
func spellArguments(op opBody) ([]any, error) {
	if strings.Count(op.SQL, "?") < len(op.Args) {
		return op.Args, nil
	}
	maybePostgres := strings.Contains(op.SQL, "$"+strconv.Itoa(len(op.Args)))
	args := slices.Clone(op.Args)
	for i, arg := range args {
		if t, ok := arg.(time.Time); ok && !maybePostgres {
			arg = t.UTC().Format("2006-01-02 15:04:05.999999")
		}
		if text, ok := arg.(string); ok && op.Encoding == encodingBase64 {
			if maybePostgres {
				return nil, errWhichServer
			}
			arg = []byte(text)
		}
		args[i] = arg
	}
	return args, nil
}

package client

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"unicode/utf8"
)

// Op is an operation for the daemon to run. Its resource is a name in the
// daemon's configuration, or node/name for one on another node.
type Op struct {
	body opBody
	err  error
}

// opBody is an operation in JSON. Those for Redis and the page store are always
// in base64, so that a Go string can hold any bytes.
type opBody struct {
	Resource string `json:"resource"`
	Encoding string `json:"encoding,omitempty"`

	SQL        string `json:"sql,omitempty"`
	Args       []any  `json:"args,omitempty"`
	ExpectRows *int64 `json:"expect_rows,omitempty"`

	Command []any `json:"command,omitempty"`

	Op        string `json:"op,omitempty"`
	Table     string `json:"table,omitempty"`
	Key       []byte `json:"key,omitzero"`
	ForUpdate bool   `json:"for_update,omitempty"`
	Value     []byte `json:"value,omitzero"`
	Delta     *int64 `json:"delta,omitempty"`
	Min       *int64 `json:"min,omitempty"`
	Prefix    []byte `json:"prefix,omitempty"`
	From      []byte `json:"from,omitempty"`
	To        []byte `json:"to,omitempty"`
	Limit     int    `json:"limit,omitempty"`
}

const encodingBase64 = "base64"

var errNotText = errors.New("it is not UTF-8 text")

// Redis is one command. Its arguments are strings, []byte and numbers. A write
// is queued until the commit, and has an empty result.
func Redis(resource, command string, args ...any) Op {
	op := Op{body: opBody{Resource: resource, Encoding: encodingBase64, Command: []any{command}}}
	for i, arg := range args {
		value, err := driver.DefaultParameterConverter.ConvertValue(arg)
		switch v := value.(type) {
		case string:
			value = []byte(v)
		case []byte:
			value = append([]byte{}, v...)
		case int64, float64:
		default:
			err = fmt.Errorf("a %T is not a string, a []byte or a number", arg)
		}
		if err != nil {
			op.err = fmt.Errorf("argument %d: %w", i+1, err)
		}
		op.body.Command = append(op.body.Command, value)
	}
	return op
}

func storeOp(resource, verb, table string, key []byte) Op {
	op := Op{body: opBody{Resource: resource, Encoding: encodingBase64, Op: verb, Table: table, Key: key}}
	if !utf8.ValidString(table) {
		op.err = fmt.Errorf("the table's name: %w", errNotText)
	}
	return op
}

// Get reads a key of a page store into [Result.Found] and [Result.Value].
func Get(resource, table, key string) Op { return storeOp(resource, "get", table, []byte(key)) }

// ForUpdate makes a Get lock its key as a write would.
func (op Op) ForUpdate() Op {
	op.body.ForUpdate = true
	return op
}

// Put sets a key of a page store.
func Put(resource, table, key, value string) Op {
	op := storeOp(resource, "put", table, []byte(key))
	op.body.Value = []byte(value)
	return op
}

// Delete removes a key of a page store, if it is there.
func Delete(resource, table, key string) Op { return storeOp(resource, "delete", table, []byte(key)) }

// Add adds to a number in a page store, where a missing key counts as 0. [Result.Int] gives the sum.
func Add(resource, table, key string, delta int64) Op {
	op := storeOp(resource, "add", table, []byte(key))
	op.body.Delta = &delta
	return op
}

// Min makes an Add abort the transaction if the sum would be below n.
func (op Op) Min(n int64) Op {
	op.body.Min = &n
	return op
}

// Range selects keys of a table. The zero value is its first 1,000.
type Range struct {
	// To is exclusive. To continue a scan, set From to [Result.Next].
	Prefix, From, To string
	Limit            int
}

// Scan reads keys of a page store, in byte order, into [Result.Items].
func Scan(resource, table string, keys Range) Op {
	op := storeOp(resource, "scan", table, nil)
	op.body.Prefix, op.body.From, op.body.To, op.body.Limit = []byte(keys.Prefix), []byte(keys.From), []byte(keys.To), keys.Limit
	return op
}

func encodeOps(ops []Op) ([]opBody, *Error) {
	bodies := make([]opBody, len(ops))
	for i, op := range ops {
		if op.err == nil && op.body.SQL != "" {
			op.body.Args, op.err = spellArguments(op.body)
		}
		if op.err != nil {
			e := because(codeInvalid, op.err)
			e.Op, e.Resource = i, op.body.Resource
			return nil, e
		}
		bodies[i] = op.body
	}
	return bodies, nil
}

package pagestore

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/xa"
)

const (
	maxTable     = 128
	maxKey       = 1024
	defaultLimit = 1000
	maxLimit     = 100_000
)

type verb string

const (
	verbGet    verb = "get"
	verbPut    verb = "put"
	verbDelete verb = "delete"
	verbAdd    verb = "add"
	verbScan   verb = "scan"
)

// request is an operation as the user wrote it. A null member is a missing one.
type request struct {
	opjson.Common
	Op        string           `json:"op"`
	Table     string           `json:"table"`
	Key       *string          `json:"key"`
	ForUpdate *bool            `json:"for_update"`
	Value     *string          `json:"value"`
	Delta     *json.RawMessage `json:"delta"`
	Min       *json.RawMessage `json:"min"`
	Prefix    *string          `json:"prefix"`
	From      *string          `json:"from"`
	To        *string          `json:"to"`
	Limit     *json.RawMessage `json:"limit"`
}

// operation is a request that has been checked.
type operation struct {
	body   json.RawMessage
	verb   verb
	base64 bool
	// name has no key for a scan.
	name lock.Name
	// exclusive is set for a write, and for a get that is for update.
	exclusive bool

	value      []byte // put
	delta, min int64  // add
	from, to   []byte // scan, as the engine's keys
	limit      int64  // scan
}

// engineKey keeps each table's keys together and in order. It is a stored format.
func engineKey(name lock.Name) []byte {
	key := make([]byte, 0, 1+len(name.Table)+len(name.Key))
	return append(append(append(key, byte(len(name.Table))), name.Table...), name.Key...)
}

func parse(body json.RawMessage) (*operation, error) {
	var req request
	if err := opjson.Decode(body, "a page store", &req); err != nil {
		return nil, err
	}
	op := &operation{body: body, verb: verb(strings.ToLower(req.Op)), base64: req.Base64(), name: lock.Name{Table: req.Table}}
	if err := req.checkMembers(op.verb); err != nil {
		return nil, err
	}
	if req.Table == "" {
		return nil, xa.Errorf(xa.Invalid, `%q needs a "table", with a name of 1 to %d bytes`, op.verb, maxTable)
	}
	if len(req.Table) > maxTable {
		return nil, tooLong("table", len(req.Table), maxTable)
	}
	if op.verb == verbScan {
		return op, op.parseRange(&req)
	}
	return op, op.parsePoint(&req)
}

func (req *request) checkMembers(v verb) error {
	switch v {
	case verbGet, verbPut, verbDelete, verbAdd, verbScan:
	case "":
		return xa.Errorf(xa.Invalid, `a page store operation needs an "op": get, put, delete, add or scan`)
	default:
		return xa.Errorf(xa.Invalid, `"op" is %.40q, and must be get, put, delete, add or scan`, req.Op)
	}
	var missing string
	for _, member := range []struct {
		name                     string
		given, belongs, required bool
	}{
		{"key", req.Key != nil, v != verbScan, true},
		{"for_update", req.ForUpdate != nil, v == verbGet, false},
		{"value", req.Value != nil, v == verbPut, true},
		{"delta", req.Delta != nil, v == verbAdd, true},
		{"min", req.Min != nil, v == verbAdd, false},
		{"prefix", req.Prefix != nil, v == verbScan, false},
		{"from", req.From != nil, v == verbScan, false},
		{"to", req.To != nil, v == verbScan, false},
		{"limit", req.Limit != nil, v == verbScan, false},
	} {
		if member.given && !member.belongs {
			return xa.Errorf(xa.Invalid, "%q takes no %q", v, member.name)
		}
		if !member.given && member.belongs && member.required && missing == "" {
			missing = member.name
		}
	}
	if missing != "" {
		return xa.Errorf(xa.Invalid, "%q needs a %q", v, missing)
	}
	return nil
}

func (op *operation) parsePoint(req *request) (err error) {
	if op.name.Key, err = op.decode("key", req.Key, maxKey); err != nil {
		return err
	}
	if op.name.Key == "" {
		return xa.Errorf(xa.Invalid, `"key" is empty, and must have 1 to %d bytes`, maxKey)
	}
	op.exclusive = op.verb != verbGet || req.ForUpdate != nil && *req.ForUpdate
	value, err := op.decode("value", req.Value, store.MaxValue)
	if err != nil {
		return err
	}
	op.value = []byte(value)
	if op.delta, err = integer("delta", req.Delta, 0); err != nil {
		return err
	}
	op.min, err = integer("min", req.Min, math.MinInt64)
	return err
}

// parseRange takes an empty bound for none, since no key is empty.
func (op *operation) parseRange(req *request) error {
	prefix, err := op.decode("prefix", req.Prefix, maxKey)
	if err != nil {
		return err
	}
	from, err := op.decode("from", req.From, maxKey)
	if err != nil {
		return err
	}
	to, err := op.decode("to", req.To, maxKey)
	if err != nil {
		return err
	}
	op.from = engineKey(lock.Name{Table: req.Table, Key: max(prefix, from)})
	switch {
	case to == "":
		op.to = pastPrefix(engineKey(lock.Name{Table: req.Table, Key: prefix}))
	case prefix == "":
		op.to = engineKey(lock.Name{Table: req.Table, Key: to})
	default:
		return xa.Errorf(xa.Invalid, `"scan" takes a "prefix" or a "to", but not both`)
	}
	if op.limit, err = integer("limit", req.Limit, defaultLimit); err != nil {
		return err
	}
	if op.limit < 1 {
		return xa.Errorf(xa.Invalid, `"limit" is %d, and must be from 1 to %d`, op.limit, maxLimit)
	}
	if op.limit > maxLimit {
		return xa.Errorf(xa.Limit, `"limit" is %d, above the limit of %d: go on from "next" for more`, op.limit, maxLimit)
	}
	return nil
}

// pastPrefix overwrites an engine key with the first one after all that begin
// with it. There is one, since the first byte is at most maxTable.
func pastPrefix(key []byte) []byte {
	last := len(key) - 1
	for key[last] == math.MaxUint8 {
		last--
	}
	key[last]++
	return key[:last+1]
}

// decode returns the bytes that a member stands for, or none if it is missing.
func (op *operation) decode(member string, text *string, limit int) (string, error) {
	if text == nil {
		return "", nil
	}
	data := *text
	if op.base64 {
		decoded, err := opjson.FromBase64(strconv.Quote(member), data)
		if err != nil {
			return "", err
		}
		data = string(decoded)
	}
	if len(data) > limit {
		return "", tooLong(member, len(data), limit)
	}
	return data, nil
}

func tooLong(member string, size, limit int) error {
	return xa.Errorf(xa.Limit, "%q has %d bytes, above the limit of %d", member, size, limit)
}

// integer reads a JSON number, or a string for clients whose numbers are doubles.
func integer(member string, raw *json.RawMessage, missing int64) (int64, error) {
	if raw == nil {
		return missing, nil
	}
	digits := []byte(*raw)
	if bytes.HasPrefix(digits, []byte(`"`)) {
		digits, _ = jsontext.AppendUnquote(nil, digits) // what does not unquote is no number either
	}
	n, err := strconv.ParseInt(string(digits), 10, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, xa.Errorf(xa.Invalid, "%q is %.40q, which does not fit in a signed 64-bit integer", member, digits)
	case err != nil:
		return 0, xa.Errorf(xa.Invalid, "%q is %.40q, and must be a whole number in decimal digits", member, digits)
	}
	return n, nil
}

// PreparesEarly tells the manager that a prepared branch keeps all its locks.
func (*resource) PreparesEarly() {}

// LikelyWrites tells the manager whether another branch is worth keeping for a one-phase commit.
func (*resource) LikelyWrites(body json.RawMessage) bool {
	var req struct{ Op string }
	_ = json.Unmarshal(body, &req) // then it is no write
	v := verb(strings.ToLower(req.Op))
	return v == verbPut || v == verbDelete || v == verbAdd
}

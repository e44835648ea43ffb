package pagestore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"strconv"
	"unicode/utf8"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/xa"
)

func (b *branch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	op, err := b.next(body)
	if err != nil {
		return nil, err
	}
	result, err := b.run(ctx, op)
	b.wrote = b.txn.Wrote()
	if err != nil {
		return nil, classify(err)
	}
	return result, nil
}

// next parses an operation, unless Begin has.
func (b *branch) next(body json.RawMessage) (*operation, error) {
	if len(b.plan) == 0 || !bytes.Equal(b.plan[0].body, body) {
		return b.parse(body)
	}
	op := b.plan[0]
	b.plan[0], b.plan = nil, b.plan[1:]
	return op, nil
}

func (b *branch) parse(body json.RawMessage) (*operation, error) {
	op, err := parse(body)
	switch {
	case err != nil:
		return nil, err
	case !b.readOnly || !op.exclusive:
		return op, nil
	case op.verb == verbGet:
		return nil, xa.Errorf(xa.OpFailed, `a read-only transaction cannot get "for_update"`)
	}
	return nil, xa.Errorf(xa.OpFailed, "a read-only transaction cannot %s", op.verb)
}

// lockMode returns the mode of the one lock, on op.name, that covers an operation.
func (b *branch) lockMode(op *operation) (mode lock.Mode, needed bool) {
	if op.exclusive {
		return lock.X, true
	}
	return lock.S, b.isolation == xa.Serializable || b.isolation == xa.RepeatableRead
}

func (b *branch) run(ctx context.Context, op *operation) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// Under a lock, the latest value is the committed one or the branch's own.
	view := store.Latest
	switch mode, needed := b.lockMode(op); {
	case op.verb == verbScan && b.isolation == xa.RepeatableRead:
		return b.scanLockingKeys(ctx, op)
	case needed:
		if err := b.owner.Lock(ctx, op.name, mode); err != nil {
			return nil, err
		}
	case b.isolation == xa.ReadCommitted:
		view = store.Committed
	}
	switch op.verb {
	case verbGet:
		return b.get(op, view)
	case verbPut:
		return []byte("{}"), b.txn.Put(engineKey(op.name), op.value)
	case verbDelete:
		return []byte("{}"), b.txn.Delete(engineKey(op.name))
	case verbAdd:
		return b.add(op)
	}
	return b.scan(ctx, op, view, nil)
}

func (b *branch) get(op *operation, view store.View) ([]byte, error) {
	value, found, err := b.txn.Get(view, engineKey(op.name))
	if err != nil || !found {
		return []byte(`{"found":false}`), err
	}
	if err := op.checkText(op.name, value); err != nil {
		return nil, err
	}
	return append(op.appendBytes([]byte(`{"found":true,"value":`), value), '}'), nil
}

func (b *branch) add(op *operation) ([]byte, error) {
	key := engineKey(op.name)
	value, found, err := b.txn.Get(store.Latest, key)
	if err != nil {
		return nil, err
	}
	var old int64
	if found {
		old, err = strconv.ParseInt(string(value), 10, 64)
	}
	// The value stays out of these messages, which are logged: it could be a secret.
	sum := old + op.delta
	switch {
	case errors.Is(err, strconv.ErrRange):
		return nil, xa.Errorf(xa.OpFailed, "cannot add to %v: its value does not fit in a signed 64-bit integer", op.name)
	case err != nil:
		return nil, xa.Errorf(xa.OpFailed, "cannot add to %v: its value is not a whole number", op.name)
	case (sum > old) != (op.delta > 0):
		return nil, xa.Errorf(xa.OpFailed, "adding %d to %v would overflow a signed 64-bit integer", op.delta, op.name)
	case sum < op.min:
		return nil, xa.Errorf(xa.ExpectationFailed, `adding %d to %v would leave %d, below the "min" of %d`, op.delta, op.name, sum, op.min)
	}
	value = strconv.AppendInt(nil, sum, 10)
	return append(op.appendBytes([]byte(`{"value":`), value), '}'), b.txn.Put(key, value)
}

// checkText refuses a key or value that the result could not carry.
func (op *operation) checkText(name lock.Name, value []byte) error {
	switch {
	case op.base64:
	case !utf8.ValidString(name.Key):
		return xa.Errorf(xa.Invalid, `%v is not UTF-8 text: use "encoding": "base64"`, name)
	case !utf8.Valid(value):
		return xa.Errorf(xa.Invalid, `the value of %v is not UTF-8 text: use "encoding": "base64"`, name)
	}
	return nil
}

func (op *operation) appendBytes(out, data []byte) []byte {
	if op.base64 {
		return opjson.AppendBase64(out, data)
	}
	return opjson.AppendString(out, string(data))
}

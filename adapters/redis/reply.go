package redis

import (
	"encoding/json"
	"strconv"
	"unicode/utf8"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/xa"
)

// result joins the replies for each of an operation's keys into the one that
// Redis would have given.
func (op *operation) result(replies []any) (json.RawMessage, error) {
	value := replies[0]
	switch op.name {
	case "EXISTS":
		var sum int64
		for _, reply := range replies {
			n, _ := reply.(int64)
			sum += n
		}
		value = sum
	case "MGET":
		var all []any
		for _, reply := range replies {
			one, _ := reply.([]any)
			all = append(all, one...)
		}
		value = all
	}
	out, err := op.appendValue([]byte(`{"value":`), value)
	if len(out) > opjson.MaxResult {
		return nil, opjson.TooLarge()
	}
	return append(out, '}'), err
}

func (op *operation) appendValue(out []byte, value any) (_ []byte, err error) {
	switch v := value.(type) {
	case int64:
		return strconv.AppendInt(out, v, 10), nil
	case string:
		if op.base64 {
			return opjson.AppendBase64(out, []byte(v)), nil
		}
		if !utf8.ValidString(v) {
			return nil, xa.Errorf(xa.Invalid, `the reply to %s is not UTF-8 text: use "encoding": "base64"`, op.name)
		}
		return opjson.AppendString(out, v), nil
	case []any:
		brackets, separators := "[]", ",,"
		if op.spec.is(paired) {
			brackets, separators = "{}", ",:"
		}
		out = append(out, brackets[0])
		for i, item := range v {
			if i > 0 {
				out = append(out, separators[i%2])
			}
			if out, err = op.appendValue(out, item); err != nil {
				return nil, err
			}
		}
		return append(out, brackets[1]), nil
	}
	return append(out, "null"...), nil
}

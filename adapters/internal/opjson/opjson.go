// Package opjson is what all adapters share in reading operations and writing results.
package opjson

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// MaxResult bounds the result of one operation.
const MaxResult = 16 << 20

// Common has the members that every operation may have. Operations embed it.
type Common struct {
	Resource string `json:"resource"`
	Encoding string `json:"encoding"`
}

func (c *Common) common() *Common { return c }

// Base64 reports whether the operation's bytes are in base64, both ways.
func (c *Common) Base64() bool { return strings.EqualFold(c.Encoding, "base64") }

// Decode reads an operation, and refuses members that op does not have. Its
// errors name the kind of operation, such as "an SQL".
func Decode(body json.RawMessage, kind string, op interface{ common() *Common }) error {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(op)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrong.Field == "" {
			return xa.Errorf(xa.Invalid, "%s operation is a JSON object", kind)
		}
		return xa.Errorf(xa.Invalid, "in %s operation, %q cannot be this %.60s", kind, strings.TrimPrefix(wrong.Field, "Common."), wrong.Value)
	}
	if err != nil {
		return xa.Errorf(xa.Invalid, "this resource takes %s operation: %.200s", kind, strings.TrimPrefix(err.Error(), "json: "))
	}
	if c := op.common(); c.Encoding != "" && !c.Base64() {
		return xa.Errorf(xa.Invalid, `"encoding" is %.40q, and can only be "base64"`, c.Encoding)
	}
	return nil
}

// FromBase64 decodes text, which its errors call what.
func FromBase64(what, text string) ([]byte, error) {
	data, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, xa.Errorf(xa.Invalid, "%s is not padded standard base64: %v", what, err)
	}
	return data, nil
}

// AppendBase64 appends data as a JSON string in base64.
func AppendBase64(out, data []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(out, '"'), data), '"')
}

// AppendString appends text, which must be UTF-8, as a JSON string.
func AppendString(out []byte, text string) []byte {
	quoted, _ := json.Marshal(text) // a string always encodes
	return append(out, quoted...)
}

// TooLarge is the error for a result past MaxResult.
func TooLarge() error {
	return xa.Errorf(xa.Limit, "the result is above the limit of %d MiB for one operation", MaxResult>>20)
}

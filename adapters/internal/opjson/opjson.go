// Package opjson is what all adapters share in reading operations and writing results.
package opjson

import (
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tmd-project/tmd/internal/api"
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
	if err := api.Unmarshal(body, op); err != nil {
		if text := jsontext.Value(body); !text.IsValid(jsontext.AllowDuplicateNames(true)) && text.IsValid(jsontext.AllowInvalidUTF8(true)) {
			return xa.Errorf(xa.Invalid, `the operation has a string that is not valid Unicode: send bytes with "encoding": "base64"`)
		}
		return xa.Errorf(xa.Invalid, "this resource takes %s operation: %.200s", kind, err)
	}
	if c := op.common(); c.Encoding != "" && !c.Base64() {
		return xa.Errorf(xa.Invalid, `"encoding" is %.40q, and can only be "base64"`, c.Encoding)
	}
	return nil
}

// Text returns a string argument's contents, and any other as it was written.
func Text(arg json.RawMessage) string {
	var text string
	if arg[0] != '"' || json.Unmarshal(arg, &text) != nil {
		return string(arg)
	}
	return text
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

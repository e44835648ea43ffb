package postgres

import (
	"database/sql/driver"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
)

// values writes the driver's values in JSON, in forms that are also valid arguments.
type values struct{ base64 bool }

func (v values) append(out []byte, typeName string, value driver.Value) ([]byte, error) {
	switch value := value.(type) {
	case bool:
		return strconv.AppendBool(out, value), nil
	case int64:
		return strconv.AppendInt(out, value, 10), nil
	case float64:
		return sqlop.AppendFloat(out, value, 64), nil
	case time.Time:
		return opjson.AppendString(out, timeText(typeName, value)), nil
	case string:
		return opjson.AppendString(out, value), nil
	case []byte:
		if typeName == "BYTEA" {
			return v.appendBytes(out, value), nil
		}
		text := string(value)
		// A box's elements hold commas, and JSON has no place for an array's bounds.
		if element, isArray := strings.CutPrefix(typeName, "_"); isArray && element != "BOX" && strings.HasPrefix(text, "{") {
			return v.appendArray(out, element, text), nil
		}
		return v.appendText(out, typeName, text), nil
	}
	return nil, fmt.Errorf("the driver returned a %T", value)
}

func (v values) appendBytes(out, data []byte) []byte {
	if v.base64 {
		return opjson.AppendBase64(out, data)
	}
	return append(hex.AppendEncode(append(out, `"\\x`...), data), '"')
}

// appendText appends a value that is still in the server's text form.
func (v values) appendText(out []byte, typeName, text string) []byte {
	switch typeName {
	case "JSON", "JSONB", "INT2", "INT4", "INT8":
		return append(out, text...)
	case "BOOL":
		return strconv.AppendBool(out, text == "t")
	case "FLOAT4", "FLOAT8":
		if f, err := strconv.ParseFloat(text, 64); err == nil {
			return sqlop.AppendFloat(out, f, 64)
		}
	case "BYTEA":
		if digits, isHex := strings.CutPrefix(text, `\x`); isHex {
			if data, err := hex.DecodeString(digits); err == nil {
				return v.appendBytes(out, data)
			}
		}
	case "TIMESTAMP", "TIMESTAMPTZ":
		if t, err := pq.ParseTimestamp(nil, text); err == nil {
			text = timeText(typeName, t)
		}
	}
	return opjson.AppendString(out, text)
}

// appendArray appends an array that the server wrote, such as {{1,NULL},{"a b",c}}.
func (v values) appendArray(out []byte, element, text string) []byte {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '{':
			out = append(out, '[')
		case '}':
			out = append(out, ']')
		case ',':
			out = append(out, ',')
		case '"':
			var item []byte
			for i++; i < len(text)-1 && text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
				item = append(item, text[i])
			}
			out = v.appendText(out, element, string(item))
		default:
			item := text[i : i+max(strings.IndexAny(text[i:], ",}"), 1)]
			if i += len(item) - 1; item == "NULL" {
				out = append(out, "null"...)
			} else {
				out = v.appendText(out, element, item)
			}
		}
	}
	return out
}

// timeText follows RFC 3339 as far as that has a form for the value.
func timeText(typeName string, t time.Time) string {
	const clock = "15:04:05.999999"
	var rest string
	switch typeName {
	case "TIME", "TIMETZ":
		text := t.Format(clock)
		if t.Day() == 2 { // how the driver gives the end of the day
			text = "24:00:00"
		}
		if _, offset := t.Zone(); typeName == "TIMETZ" && offset%60 != 0 {
			text += t.Format("-07:00:00")
		} else if typeName == "TIMETZ" {
			text += t.Format("-07:00")
		}
		return text
	case "TIMESTAMP":
		rest = t.Format("T" + clock)
	case "TIMESTAMPTZ":
		t = t.UTC()
		rest = t.Format("T"+clock) + "Z"
	}
	year := t.Year()
	if year <= 0 {
		year, rest = 1-year, rest+" BC"
	}
	return fmt.Sprintf("%04d-%02d-%02d%s", year, t.Month(), t.Day(), rest)
}

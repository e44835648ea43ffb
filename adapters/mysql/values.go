package mysql

import (
	"database/sql/driver"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/xa"
)

// values writes the driver's values in JSON, in forms that are also valid arguments.
type values struct{ base64 bool }

func (v values) append(out []byte, typeName string, value driver.Value) ([]byte, error) {
	switch value := value.(type) {
	case int64:
		return strconv.AppendInt(out, value, 10), nil
	case uint64:
		return strconv.AppendUint(out, value, 10), nil
	case float32:
		return sqlop.AppendFloat(out, float64(value), 32), nil
	case float64:
		return sqlop.AppendFloat(out, value, 64), nil
	case []byte:
		return v.appendBytes(out, typeName, value)
	}
	return nil, fmt.Errorf("the driver returned a %T", value)
}

func (v values) appendBytes(out []byte, typeName string, data []byte) ([]byte, error) {
	switch typeName {
	case "UNSIGNED BIGINT", "JSON":
		return append(out, data...), nil
	case "BIT":
		return new(big.Int).SetBytes(data).Append(out, 10), nil
	case "DATETIME", "TIMESTAMP":
		return opjson.AppendString(out, strings.Replace(string(data), " ", "T", 1)), nil
	case "BINARY", "VARBINARY", "TINYBLOB", "BLOB", "MEDIUMBLOB", "LONGBLOB", "GEOMETRY", "VECTOR":
		if v.base64 {
			return opjson.AppendBase64(out, data), nil
		}
	}
	if !utf8.Valid(data) {
		return nil, xa.Errorf(xa.Invalid, `a %s value in the result is not UTF-8: read bytes with "encoding": "base64"`, typeName)
	}
	return opjson.AppendString(out, string(data)), nil
}

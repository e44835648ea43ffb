package postgres

import (
	"database/sql/driver"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/xa"
)

// maxDimensions is PostgreSQL's limit on the nesting of an array.
const maxDimensions = 6

// parameter is the type of a statement's parameter.
type parameter struct {
	array bool
	// element names the type, or that of an array's elements.
	element string
}

// arguments gives each argument as the text that the server reads for its type.
func (c *conn) arguments(s *statement, op *sqlop.Op) ([]driver.Value, error) {
	if err := op.CheckArgs(s.NumInput()); err != nil {
		return nil, err
	}
	args := make([]driver.Value, len(op.Args))
	for i, arg := range op.Args {
		text := opjson.Text(arg)
		mayBeBytes := arg[0] == '"' && (op.Base64() || strings.HasPrefix(text, `\x`))
		if arg[0] == 'n' {
			continue
		}
		if args[i] = text; arg[0] != '[' && !mayBeBytes {
			continue
		}
		err := c.describe(s, op.SQL)
		if err != nil {
			return nil, err
		}
		what := fmt.Sprintf("argument $%d", i+1)
		switch p := s.parameters[i]; {
		case p.array && arg[0] == '[':
			args[i], err = arrayLiteral(what, arg, p.element, op.Base64(), 1)
		case !p.array && p.element == "bytea" && mayBeBytes:
			args[i], err = bytesOf(what, text, op.Base64())
		}
		if err != nil {
			return nil, err
		}
	}
	return args, nil
}

// bytesOf reads a bytea argument: base64 if asked for, or \x and hex, or else text.
func bytesOf(what, text string, base64 bool) ([]byte, error) {
	if base64 {
		return opjson.FromBase64(what, text)
	}
	digits, isHex := strings.CutPrefix(text, `\x`)
	if !isHex {
		return []byte(text), nil
	}
	data, err := hex.DecodeString(digits)
	if err != nil {
		return nil, xa.Errorf(xa.Invalid, `%s begins with \x, and the rest is not hex`, what)
	}
	return data, nil
}

var quoteElement = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// arrayLiteral turns a JSON array into PostgreSQL's text for an array.
func arrayLiteral(what string, array json.RawMessage, element string, base64 bool, depth int) (string, error) {
	var items []json.RawMessage
	if err := json.Unmarshal(array, &items); err != nil || depth > maxDimensions {
		return "", xa.Errorf(xa.Invalid, "%s is not an array of at most %d dimensions", what, maxDimensions)
	}
	isJSON := element == "json" || element == "jsonb"
	texts := make([]string, len(items))
	for i, item := range items {
		var err error
		switch text := opjson.Text(item); {
		case item[0] == 'n':
			texts[i] = "NULL"
		case isJSON:
			texts[i] = `"` + quoteElement.Replace(string(item)) + `"`
		case item[0] == '[':
			texts[i], err = arrayLiteral(what, item, element, base64, depth+1)
		case element == "bytea":
			var data []byte
			data, err = bytesOf(what, text, base64)
			texts[i] = `"\\x` + hex.EncodeToString(data) + `"`
		default:
			texts[i] = `"` + quoteElement.Replace(text) + `"`
		}
		if err != nil {
			return "", err
		}
	}
	return "{" + strings.Join(texts, ",") + "}", nil
}

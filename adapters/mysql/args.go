package mysql

import (
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/xa"
)

// The limits of DECIMAL. MySQL allows a scale of only 30, and says so itself.
const (
	maxDigits = 65
	maxScale  = 38
)

var decimalText = regexp.MustCompile(`^[-+]?0*([0-9]*)(?:\.([0-9]*))?$`)

// bind returns the statement to prepare, and its arguments. The driver can send a
// decimal only as a string, with which the server would calculate in floating
// point, so its placeholder is wrapped in a cast.
func bind(op *sqlop.Op, tokens []token) (string, []driver.Value, error) {
	var places []int
	for i, t := range tokens {
		if t.text == "?" {
			places = append(places, i)
		}
	}
	if err := op.CheckArgs(len(places)); err != nil {
		return "", nil, err
	}
	isOperator := func(i int) bool { return i >= 0 && i < len(tokens) && strings.IndexAny(tokens[i].text, "+-*/%") == 0 }
	var sql strings.Builder
	args, copied := make([]driver.Value, len(places)), 0
	for i, place := range places {
		what := "argument " + strconv.Itoa(i+1)
		value, isDecimal, err := argument(what, op.Args[i], op.Base64())
		if err != nil {
			return "", nil, err
		}
		args[i] = value
		// Anywhere but in arithmetic, a string may be meant as text.
		text, _ := value.(string)
		if !isDecimal && !isOperator(place-1) && !isOperator(place+1) {
			continue
		}
		parts := decimalText.FindStringSubmatch(text)
		if parts == nil || !strings.ContainsAny(text, "0123456789") {
			continue
		}
		whole, scale := len(parts[1]), len(parts[2])
		if whole+scale > maxDigits || scale > maxScale {
			return "", nil, xa.Errorf(xa.Invalid, "%s does not fit DECIMAL, which has %d digits, at most %d of them after the point", what, maxDigits, maxScale)
		}
		offset := tokens[place].offset
		sql.WriteString(op.SQL[copied:offset])
		if offset > 0 && inWord(op.SQL[offset-1]) { // a space after "--" would begin a comment
			sql.WriteByte(' ')
		}
		fmt.Fprintf(&sql, "CAST(? AS DECIMAL(%d,%d))", maxDigits, scale)
		copied = offset + 1
	}
	return sql.String() + op.SQL[copied:], args, nil
}

// argument returns the driver's value. A decimal is its text.
func argument(what string, arg json.RawMessage, base64 bool) (value driver.Value, isDecimal bool, err error) {
	text := opjson.Text(arg)
	switch arg[0] {
	case 'n':
		return nil, false, nil
	case 't', 'f':
		return arg[0] == 't', false, nil
	case '[', '{':
		return text, false, nil
	case '"':
		if base64 {
			data, err := opjson.FromBase64(what, text)
			return string(data), false, err
		}
		return text, false, nil
	}
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return n, false, nil
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return n, false, nil
	}
	if !strings.ContainsAny(text, "eE") {
		return text, true, nil
	}
	// As in SQL, an exponent makes a number a float.
	f, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, false, xa.Errorf(xa.Invalid, "%s is out of the range of DOUBLE", what)
	}
	return f, false, nil
}

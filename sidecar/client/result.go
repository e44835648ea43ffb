package client

import (
	"bytes"
	"database/sql"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"time"
)

// Result is what one operation gave. The fields for other kinds of operation are empty.
type Result struct {
	// RowsAffected, Columns and Rows are those of an SQL operation.
	RowsAffected int64
	Columns      []string
	Rows         []Row

	// Found and Value are those of Get, of Add, and of a Redis read that gives one string or integer.
	Found bool
	Value string

	// Reply is that of any Redis read: nil, or a string, int64, []any or map[string]any.
	Reply any

	// Items are those of Scan. Next is the key that follows them, or empty at the end.
	Items []Item
	Next  string
}

// Item is a key of a page store, with its value.
type Item struct{ Key, Value string }

// Int returns Value as a number, and 0 if the key was not found.
func (r Result) Int() (int64, error) {
	if !r.Found {
		return 0, nil
	}
	return strconv.ParseInt(r.Value, 10, 64)
}

// Row is a row that an SQL operation returned.
type Row struct {
	values []json.RawMessage
	binary bool
}

// Scan copies the columns into dest, which has a pointer for each: to an
// [sql.Scanner], or to anything that encoding/json can fill from the column. A
// decimal is a string. NULL needs a Scanner or a type that can be nil.
func (r Row) Scan(dest ...any) error {
	if len(dest) != len(r.values) {
		return fmt.Errorf("tmd: the row has %d columns, and Scan was given %d", len(r.values), len(dest))
	}
	for i, value := range r.values {
		if err := r.scan(value, dest[i]); err != nil {
			return fmt.Errorf("tmd: column %d: %w", i+1, err)
		}
	}
	return nil
}

func (r Row) scan(value json.RawMessage, dest any) error {
	target := reflect.ValueOf(dest)
	if target.Kind() != reflect.Pointer || target.IsNil() {
		return fmt.Errorf("Scan needs a pointer, not a %T", dest)
	}
	null := string(value) == "null"
	switch d := dest.(type) {
	case *[]byte:
		if !r.binary {
			return errors.New("a []byte is for a binary column of an operation that is marked Binary")
		}
	case *time.Time:
		if !null {
			return scanTime(value, d)
		}
	case *sql.NullTime:
		if *d = (sql.NullTime{Valid: !null}); null {
			return nil
		}
		return scanTime(value, &d.Time)
	case sql.Scanner:
		return d.Scan(scalar(value))
	}
	switch target.Elem().Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface:
	default:
		if null {
			return fmt.Errorf("a %T cannot hold NULL", dest)
		}
	}
	return unmarshalExact(value, dest)
}

// scanTime takes a time without a zone to be in UTC.
func scanTime(value json.RawMessage, t *time.Time) (err error) {
	text, _ := scalar(value).(string)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, time.DateOnly} {
		if *t, err = time.Parse(layout, text); err == nil {
			return nil
		}
	}
	return fmt.Errorf("%.40s is not a time", value)
}

// scalar returns a value as a driver would. What is not nil, a bool, an int64 or a string stays text.
func scalar(value json.RawMessage) any {
	var text string
	switch value[0] {
	case 'n':
		return nil
	case 't', 'f':
		return value[0] == 't'
	case '"':
		_ = json.Unmarshal(value, &text) // the whole reply has been parsed
		return text
	}
	if n, err := strconv.ParseInt(string(value), 10, 64); err == nil {
		return n
	}
	return []byte(value)
}

func unmarshalExact(data []byte, v any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder.Decode(v)
}

// resultBody is any operation's result in JSON.
type resultBody struct {
	RowsAffected int64                         `json:"rows_affected"`
	Columns      []string                      `json:"columns"`
	Rows         [][]json.RawMessage           `json:"rows"`
	Value        json.RawMessage               `json:"value"`
	Items        []struct{ Key, Value []byte } `json:"items"`
	Next         []byte                        `json:"next"`
}

func decodeResults(ops []opBody, bodies []resultBody) ([]Result, *Error) {
	if len(bodies) != len(ops) {
		return nil, invalid("the daemon gave %d results for %d operations", len(bodies), len(ops))
	}
	results := make([]Result, len(bodies))
	for i, body := range bodies {
		r := &results[i]
		r.RowsAffected, r.Columns, r.Next = body.RowsAffected, body.Columns, string(body.Next)
		for _, values := range body.Rows {
			r.Rows = append(r.Rows, Row{values, ops[i].Encoding == encodingBase64})
		}
		for _, item := range body.Items {
			r.Items = append(r.Items, Item{string(item.Key), string(item.Value)})
		}
		if body.Value == nil {
			continue
		}
		var value any
		err := unmarshalExact(body.Value, &value)
		if err == nil {
			value, err = decodeValue(value)
		}
		if err != nil {
			return nil, invalid("the result of operation %d cannot be read: %v", i, err)
		}
		switch v := value.(type) {
		case string:
			r.Found, r.Value = true, v
		case int64:
			r.Found, r.Value = true, strconv.FormatInt(v, 10)
		}
		if ops[i].Command != nil {
			r.Reply = value
		}
	}
	return results, nil
}

// decodeValue takes the strings of a value out of base64, and makes its numbers int64.
func decodeValue(value any) (_ any, err error) {
	switch v := value.(type) {
	case json.Number:
		return v.Int64()
	case string:
		data, err := base64.StdEncoding.DecodeString(v)
		return string(data), err
	case []any:
		for i := range v {
			if v[i], err = decodeValue(v[i]); err != nil {
				return nil, err
			}
		}
	case map[string]any:
		fields := make(map[string]any, len(v))
		for name, item := range v {
			data, err := base64.StdEncoding.DecodeString(name)
			if err == nil {
				fields[string(data)], err = decodeValue(item)
			}
			if err != nil {
				return nil, err
			}
		}
		return fields, nil
	}
	return value, nil
}

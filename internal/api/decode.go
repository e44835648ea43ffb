package api

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tmd-project/tmd/internal/textfile"
)

// MaxBody is the size of the largest request.
const MaxBody = 16 << 20

// ErrTooLarge is for a request over MaxBody.
var ErrTooLarge = fmt.Errorf("the request is over the limit of %d MiB", MaxBody>>20)

// ErrEmpty is Decode's error for nothing but white space.
var ErrEmpty = errors.New("it is empty, and must be a JSON object")

// Decode is Unmarshal for text as people save it.
func Decode(data []byte, v any) error {
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	return Unmarshal(text, v)
}

// Unmarshal reads one JSON object into v. It refuses members that v lacks and, at
// any depth, duplicate members and broken escapes: readers disagree on those.
func Unmarshal(text []byte, v any) error {
	if trimmed := bytes.TrimSpace(text); len(trimmed) == 0 {
		return ErrEmpty
	} else if trimmed[0] != '{' {
		return errors.New("it must be a JSON object, which starts with '{'")
	}
	err := json.Unmarshal(text, v, json.RejectUnknownMembers(true))
	if bad, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return fmt.Errorf("line %d: %w", textfile.Line(text, int(bad.ByteOffset)), syntaxFault(bad))
	}
	if bad, ok := errors.AsType[*json.SemanticError](err); ok {
		if errors.Is(err, json.ErrUnknownName) {
			return fmt.Errorf("unknown member %.80q", bad.JSONPointer.LastToken())
		}
		return fmt.Errorf("member %.80q cannot be %s", bad.JSONPointer.LastToken(), kinds[bad.JSONKind])
	}
	return err
}

var kinds = map[jsontext.Kind]string{'t': "true", 'f': "false", 'n': "null", '"': "a string", '0': "a number", '{': "an object", '[': "an array"}

func syntaxFault(bad *jsontext.SyntacticError) error {
	switch {
	case errors.Is(bad, jsontext.ErrDuplicateName):
		return fmt.Errorf("duplicate member %.80q", bad.JSONPointer.LastToken())
	case errors.Is(bad, io.ErrUnexpectedEOF):
		return errors.New("the JSON is cut short")
	default:
		return bad.Err
	}
}

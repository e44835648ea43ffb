package api

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tmd-project/tmd/internal/textfile"
)

const (
	// MaxBody is the size of the largest request.
	MaxBody = 16 << 20
	// maxDepth is far below the JSON decoders' own limit, so that an operation
	// can still be read inside a message to another node.
	maxDepth = 1000
)

// ErrTooDeep is for a request with too many arrays and objects inside each other.
var ErrTooDeep = fmt.Errorf("the request's JSON is over the depth limit of %d", maxDepth)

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
	} else if trimmed[0] != '{' && !comment.Match(trimmed) {
		return errors.New("it must be a JSON object, which starts with '{'")
	}
	if tooDeep(text) {
		return ErrTooDeep
	}
	err := json.Unmarshal(text, v, json.RejectUnknownMembers(true))
	if bad, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return fmt.Errorf("line %d: %w", textfile.Line(text, int(bad.ByteOffset)), syntaxFault(bad, text[min(int(bad.ByteOffset), len(text)):]))
	}
	if bad, ok := errors.AsType[*json.SemanticError](err); ok {
		if errors.Is(err, json.ErrUnknownName) {
			return fmt.Errorf("unknown member %.80q", bad.JSONPointer.LastToken())
		}
		return fmt.Errorf("member %.80q cannot be %s", bad.JSONPointer.LastToken(), kinds[bad.JSONKind])
	}
	return err
}

// tooDeep reads only a text that has brackets enough.
func tooDeep(text []byte) bool {
	if len(text) <= maxDepth || bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) <= maxDepth {
		return false
	}
	depth, quoted := 0, false
	for i := 0; i < len(text) && depth <= maxDepth; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted:
		case c == '[', c == '{':
			depth++
		case c == ']', c == '}':
			depth--
		}
	}
	return depth > maxDepth
}

var kinds = map[jsontext.Kind]string{'t': "true", 'f': "false", 'n': "null", '"': "a string", '0': "a number", '{': "an object", '[': "an array"}

// These are habits from other languages, for which the decoder names only a character.
var comment, lastComma = regexp.MustCompile(`^(//|/\*|#)`), regexp.MustCompile(`^,\s*[]}]`)

// syntaxFault takes the text from the fault on.
func syntaxFault(bad *jsontext.SyntacticError, rest []byte) error {
	switch {
	case errors.Is(bad, jsontext.ErrDuplicateName):
		return fmt.Errorf("duplicate member %.80q", bad.JSONPointer.LastToken())
	case errors.Is(bad, io.ErrUnexpectedEOF):
		return errors.New("the JSON is cut short")
	case comment.Match(rest):
		return errors.New("JSON has no comments")
	case lastComma.Match(rest):
		return errors.New("JSON allows no comma after the last member or element")
	default:
		return bad.Err
	}
}

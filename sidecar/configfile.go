package sidecar

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/tmd-project/tmd/internal/textfile"
)

// configFile collects a TOML file's entries, in order. The decoder checks the
// syntax, but only the parser knows each key's line.
type configFile struct {
	path    string
	text    []byte
	entries []entry
}

func readConfigFile(path string) ([]entry, error) {
	if path == "" {
		return nil, nil
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	f := configFile{path: path}
	if f.text, err = textfile.Decode(data); err == nil {
		err = toml.Unmarshal(f.text, new(map[string]any))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		return nil, f.syntaxFault(bad)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}

	var p unstable.Parser
	var table []string
	for p.Reset(f.text); p.NextExpression(); {
		if n := p.Expression(); n.Kind == unstable.KeyValue {
			_, err = f.add(table, n)
		} else {
			table, err = f.add(nil, n)
		}
		if err != nil {
			return nil, err
		}
	}
	return f.entries, p.Error()
}

func (f *configFile) syntaxFault(bad *toml.DecodeError) error {
	// strconv's part quotes the value, and a secret without quotes can look like a number.
	message, _, _ := strings.Cut(strings.TrimPrefix(bad.Error(), "toml: "), ": strconv.")
	line, column := bad.Position()
	// The decoder would name only the first byte of a no-break space or a curly quote.
	if lines := bytes.Split(f.text, []byte("\n")); line <= len(lines) && column <= len(lines[line-1]) {
		if r, size := utf8.DecodeRune(lines[line-1][column-1:]); size > 1 {
			message = fmt.Sprintf("%+q is allowed only between plain quotes; retype any space or quote that was pasted in", r)
		}
	}
	return fmt.Errorf("%s, line %d: not valid TOML: %s", f.path, line, message)
}

// add takes a header or a key with its value, and returns the full key.
func (f *configFile) add(table []string, n *unstable.Node) ([]string, error) {
	e := entry{path: slices.Clone(table)}
	for part := n.Key(); part.Next(); {
		e.path = append(e.path, string(part.Node().Data))
		e.where = fmt.Sprintf("%s, line %d", f.path, textfile.Line(f.text, int(part.Node().Raw.Offset)))
	}
	switch {
	case n.Kind == unstable.ArrayTable, n.Kind == unstable.KeyValue && n.Value().Kind == unstable.Array:
		return nil, e.fault(errors.New("it cannot be an array"))
	case n.Kind == unstable.Table, n.Value().Kind == unstable.InlineTable:
		e.table = true
	default:
		e.value = string(n.Value().Data)
	}
	f.entries = append(f.entries, e)
	if e.table && n.Kind == unstable.KeyValue {
		for child := n.Value().Children(); child.Next(); {
			if _, err := f.add(e.path, child.Node()); err != nil {
				return nil, err
			}
		}
	}
	return e.path, nil
}

var reference = regexp.MustCompile(`\$\{(\w+\})?`)

// expand replaces each ${NAME} with that variable's value.
func expand(s string) (expanded string, err error) {
	expanded = reference.ReplaceAllStringFunc(s, func(ref string) string {
		if ref == "${" {
			err = errors.New(`"${" must begin ${NAME}, with a name of letters, digits and '_'`)
			return ""
		}
		value, ok := os.LookupEnv(ref[2 : len(ref)-1])
		if !ok {
			err = fmt.Errorf("the environment variable in %s is not set", ref)
		}
		return value
	})
	return expanded, err
}

package sidecar

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

// contract holds requests and replies against an OpenAPI 3.1 document. It uses a
// JSON Schema 2020-12 validator directly, since kin-openapi silently falls back
// to the rules of 3.0 for some schemas.
type contract struct {
	root  part
	paths *http.ServeMux

	mu       sync.Mutex
	compiler *jsonschema.Compiler
	// seen has replies, as "GET /path 200", and the kinds of operation that gave a result.
	seen map[string]bool
}

// part is a place in the document. Its value is nil if nothing is there.
type part struct {
	document, value any
	pointer         string
}

func (p part) get(keys ...string) part {
	for _, key := range keys {
		switch v := p.value.(type) {
		case map[string]any:
			p.value = v[key]
		case []any:
			i, _ := strconv.Atoi(key) // it comes from keys
			p.value = v[i]
		default:
			p.value = nil
		}
		p.pointer += "/" + url.PathEscape(strings.ReplaceAll(key, "/", "~1"))
		if object, _ := p.value.(map[string]any); len(object) == 1 && object["$ref"] != nil {
			p = part{p.document, p.document, ""}.get(strings.Split(object["$ref"].(string), "/")[1:]...)
		}
	}
	return p
}

func (p part) keys() (keys []string) {
	if object, ok := p.value.(map[string]any); ok {
		return slices.Sorted(maps.Keys(object))
	}
	array, _ := p.value.([]any)
	for i := range array {
		keys = append(keys, strconv.Itoa(i))
	}
	return keys
}

func (p part) text() string { return fmt.Sprint(p.value) }

// seal takes away the room that the document leaves for later releases.
func seal(value any) {
	schema, _ := value.(map[string]any)
	for _, inner := range schema {
		seal(inner)
	}
	if schema["type"] == "object" && schema["additionalProperties"] == nil {
		schema["additionalProperties"] = false
	}
	if values := schema["x-extensible-enum"]; values != nil {
		schema["enum"] = values
	}
}

// newContract reads a document as it is published or, if sealed, so that whatever it does not name is a fault.
func newContract(t *testing.T, text string, sealed bool) *contract {
	t.Helper()
	var document any
	require.NoError(t, yaml.Unmarshal([]byte(text), &document))
	c := &contract{root: part{document, document, ""}, paths: http.NewServeMux(), compiler: jsonschema.NewCompiler(), seen: map[string]bool{}}
	if sealed {
		seal(c.schemas().value)
	}
	c.compiler.DefaultDraft(jsonschema.Draft2020)
	c.compiler.AssertFormat()
	require.NoError(t, c.compiler.AddResource("urn:tmd:openapi", document))
	for _, path := range c.root.get("paths").keys() {
		if path == "/" {
			path = "/{$}"
		}
		c.paths.Handle(path, http.NotFoundHandler())
	}
	return c
}

func (c *contract) schemas() part { return c.root.get("components", "schemas") }

// calls lists the document's operations, as "GET /path".
func (c *contract) calls() (calls []string) {
	for _, path := range c.root.get("paths").keys() {
		for _, method := range c.root.get("paths", path).keys() {
			if method != "parameters" {
				calls = append(calls, strings.ToUpper(method)+" "+path)
			}
		}
	}
	return calls
}

func (c *contract) operation(call string) part {
	method, path, _ := strings.Cut(call, " ")
	return c.root.get("paths", path, strings.ToLower(method))
}

func (c *contract) callOf(r *http.Request) string {
	_, pattern := c.paths.Handler(r)
	return r.Method + " " + strings.TrimSuffix(pattern, "{$}")
}

func (c *contract) note(what string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seen[what] = true
}

func (c *contract) fits(schema part, text []byte) error {
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	compiled, err := c.compiler.Compile("urn:tmd:openapi#" + schema.pointer)
	if err != nil {
		panic(err) // a broken schema must not pass for a refusal
	}
	return compiled.Validate(value)
}

// fitsWord is for the value of a parameter or a header.
func (c *contract) fitsWord(schema part, word string) error {
	if schema.get("type").value == "string" {
		word = strconv.Quote(word)
	}
	return c.fits(schema, []byte(word))
}

func (c *contract) checkRequest(r *http.Request, body []byte) error {
	op, query := c.operation(c.callOf(r)), r.URL.Query()
	for _, i := range op.get("parameters").keys() {
		parameter := op.get("parameters", i)
		if name := parameter.get("name").text(); parameter.get("in").value == "query" && query.Has(name) {
			if err := c.fitsWord(parameter.get("schema"), query.Get(name)); err != nil {
				return err
			}
			query.Del(name)
		}
	}
	switch described := op.get("requestBody"); {
	case len(query) > 0:
		return fmt.Errorf("the query %s is not described", query.Encode())
	case len(body) == 0 && described.get("required").value == true:
		return errors.New("the body is missing")
	case len(body) == 0:
		return nil
	case described.value == nil:
		return errors.New("no body is described")
	default:
		return c.fits(described.get("content", "application/json", "schema"), body)
	}
}

func (c *contract) checkReply(call string, status int, header http.Header, body []byte) error {
	op := c.operation(call)
	if op.value == nil && (status == http.StatusNotFound || status == http.StatusMethodNotAllowed) {
		return c.fits(c.schemas().get("Failure"), body)
	}
	media, _, _ := mime.ParseMediaType(header.Get("Content-Type")) // then it is not described
	reply := op.get("responses", strconv.Itoa(status))
	content := reply.get("content", media)
	if content.value == nil {
		return fmt.Errorf("status %d with %q is not described", status, media)
	}
	for _, name := range reply.get("headers").keys() {
		if err := c.fitsWord(reply.get("headers", name, "schema"), header.Get(name)); err != nil {
			return fmt.Errorf("header %s: %w", name, err)
		}
	}
	if media != "application/json" {
		return nil
	}
	return c.fits(content.get("schema"), body)
}

// checkResults holds each result against that of its own kind of operation.
func (c *contract) checkResults(request, reply []byte) error {
	var both struct{ Ops, Results []json.RawMessage }
	_, _ = json.Unmarshal(request, &both), json.Unmarshal(reply, &both) // a body that is not JSON has neither
	if len(both.Results) > 0 && len(both.Results) != len(both.Ops) {
		return fmt.Errorf("%d operations gave %d results", len(both.Ops), len(both.Results))
	}
	kinds := c.schemas().get("Operation", "oneOf")
	for i, result := range both.Results {
		for _, k := range kinds.keys() {
			if kind := kinds.get(k); c.fits(kind, both.Ops[i]) == nil {
				if err := c.fits(c.schemas().get(kind.get("x-result").text()), result); err != nil {
					return err
				}
				c.note(kind.pointer)
			}
		}
	}
	return nil
}

// unseen lists the replies and the kinds of operation that are described, and have not occurred.
func (c *contract) unseen() (all []string) {
	for _, call := range c.calls() {
		for _, status := range c.operation(call).get("responses").keys() {
			all = append(all, call+" "+status)
		}
	}
	kinds := c.schemas().get("Operation", "oneOf")
	for _, k := range kinds.keys() {
		all = append(all, kinds.get(k).pointer)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(all, func(what string) bool { return c.seen[what] })
}

// witness fails its test for any reply that breaks the contract, and for any
// request that does and yet succeeds.
type witness struct {
	*contract
	t    *testing.T
	next http.RoundTripper
}

func (c *contract) watch(d *daemon) *daemon {
	d.client.Transport = witness{c, d.t, d.client.Transport}
	return d
}

func (w witness) RoundTrip(r *http.Request) (*http.Response, error) {
	var sent, got []byte
	if r.GetBody != nil {
		body, _ := r.GetBody() // the tests' bodies are strings
		sent, _ = io.ReadAll(body)
	}
	resp, err := w.next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if resp.Header.Get("Content-Type") == "application/json" {
		got, err = io.ReadAll(resp.Body)
		err = errors.Join(err, resp.Body.Close())
		resp.Body = io.NopCloser(bytes.NewReader(got))
	}
	call := w.callOf(r)
	err = errors.Join(err, w.checkReply(call, resp.StatusCode, resp.Header, got))
	if resp.StatusCode < http.StatusBadRequest {
		err = errors.Join(err, w.checkRequest(r, sent), w.checkResults(sent, got))
	}
	if err != nil {
		w.t.Errorf("%s %.500s gave %d %s\n%v", call, sent, resp.StatusCode, got, err)
	}
	w.note(fmt.Sprint(call, " ", resp.StatusCode))
	return resp, nil
}

package sidecar

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/api"
)

// badBodies are refused by Start, ops and Commit alike, with these words.
var badBodies = map[string]string{
	`{"ops": [`:                   "cut short",
	"{\n\"ops\": [],\n}":          "line 2",
	`{"ops": []} {"ops": []}`:     "after top-level value",
	`{"ops": [], }`:               "no comma after the last",
	"// pay\n{}":                  "line 1: JSON has no comments",
	"{\n\"ops\": [] # none\n}":    "line 2: JSON has no comments",
	`null`:                        "JSON object",
	`[{"resource": "a"}]`:         "JSON object",
	`ops=1`:                       "JSON object",
	`{"opps": []}`:                `unknown member "opps"`,
	`{"Ops": []}`:                 `unknown member "Ops"`,
	`{"ops": [], "ops": []}`:      `duplicate member "ops"`,
	`{"ops": [], "\u006fps": []}`: `duplicate member "ops"`,
	`{"ops": {}}`:                 `"ops" cannot be an object`,
	`{"ops": [null]}`:             "operation 0",
	`{"ops": [{"resource": 1}]}`:  "operation 0",

	`{"ops": [{"resource": "a"}, {"put": "k"}]}`:            "operation 1",
	`{"ops": [{"resource": "a", "put": "k", "put": "j"}]}`:  `duplicate member "put"`,
	`{"ops": [{"resource": "a", "put": "\ud800 alone"}]}`:   "surrogate",
	"{\"ops\": [{\"resource\": \"a\", \"put\": \"\xe9\"}]}": "UTF-8",
}

func TestBadBodyAbortsTheTransaction(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	for body, words := range badBodies {
		for _, call := range []string{"/ops", "/commit"} {
			id := d.begin()
			d.post(id+call, body).fails(409, "aborted", "invalid", words)
			d.post(id+"/commit", "").is(409, "aborted")
		}
	}
	for _, body := range []string{"", "{}"} {
		d.post(d.begin()+"/ops", body).fails(409, "aborted", "invalid", `no "ops"`)
	}
	d.post(d.begin()+"/ops", `{"ops": [], "commit": true}`).fails(409, "aborted", "invalid", `unknown member "commit"`)
	require.Contains(t, d.post(d.begin()+"/ops", `{"ops": [{"resource": "a"}, 1]}`).text, `"op":1`)
	require.Empty(t, d.a.value("k"))
}

func TestBadBodyStartsNothing(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	for body, words := range badBodies {
		d.post("", body).fails(400, "", "invalid", words)
	}
	for body, words := range map[string]string{
		`{"timeout": 30}`:                   `"timeout" cannot be a number`,
		`{"timeout": "30"}`:                 "unit",
		`{"timeout": "-1s"}`:                "positive",
		`{"commit": "true"}`:                `"commit" cannot be a string`,
		`{"commit": false, "commit": true}`: `duplicate member "commit"`,
		`{"isolation": "snapshot"}`:         "serializable",
		`{"attach": ["a"], "commit": true}`: "attach",
	} {
		d.post("", body).fails(400, "", "invalid", words)
	}
	d.post("", `{"timeout": "2h"}`).fails(413, "", "limit", "1h")
	d.post("", `{"label": "`+strings.Repeat("x", 257)+`"}`).fails(413, "", "limit", "256")
	d.get(transactions).says(`{"transactions": []}`)
}

func TestBodyAsEditorsSaveIt(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	for name, body := range savedAs("{\"commit\": true,\n\"ops\": [{\"resource\": \"a\", \"put\": \"k\", \"value\": \"é\"}]}\n") {
		d.post("", body).is(200, "committed")
		require.Equal(t, `"é"`, d.a.value("k"), name)
	}
}

func TestOversizedBody(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	body := strings.Repeat(" ", api.MaxBody) + "{"
	declared := func(path string) response {
		return d.do(http.MethodPost, transactions+path, strings.NewReader(body), header("Expect", "100-continue"))
	}
	declared("").fails(413, "", "limit", "16 MiB")
	declared(d.begin()+"/ops").fails(409, "aborted", "limit", "16 MiB")
	declared(d.begin()+"/commit").fails(409, "aborted", "limit", "16 MiB")

	chunked := io.MultiReader(strings.NewReader(body))
	d.do(http.MethodPost, transactions+d.begin()+"/commit", chunked).fails(409, "aborted", "limit", "16 MiB")
	require.Empty(t, d.a.value("k"))
}

func TestDepthLimit(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	// The body, its ops and the operation are three levels.
	nested := func(depth int) string {
		return `{"ops": [{"resource": "a", "put": "\"[[[[", "value": ` + strings.Repeat("[", depth-3) + strings.Repeat("]", depth-3) + `}]}`
	}
	d.post(d.begin()+"/commit", nested(1000)).is(200, "committed")
	d.post(d.begin()+"/commit", nested(1001)).fails(409, "aborted", "limit", "depth limit of 1000")
	d.post("", nested(20_000)).fails(413, "", "limit", "depth limit of 1000")
}

// What arrives is a whole JSON object, but not the whole body.
func TestBodyCutShortAborts(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	id := d.begin()
	conn, err := net.Dial("tcp", d.addr)
	require.NoError(t, err)
	_, err = fmt.Fprintf(conn, "POST %s/commit HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{}", transactions+id)
	require.NoError(t, err)
	require.NoError(t, conn.Close())
	eventually(t, func() bool { return d.get(transactions+id).Outcome != "undecided" })
	d.get(transactions+id).is(200, "aborted")
}

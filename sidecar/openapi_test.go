package sidecar

import (
	"bufio"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/adapters/redis"
	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/observe"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
)

// faulty is a memory store that takes a page store's put, whose value names a fault.
type faulty struct{ *memory }

type faultyBranch struct{ xa.Branch }

func (f faulty) Begin(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, error) {
	b, err := f.memory.Begin(ctx, xid, opts)
	return faultyBranch{b}, err
}

func (b faultyBranch) Exec(ctx context.Context, body json.RawMessage) (json.RawMessage, error) {
	return b.Branch.Exec(ctx, []byte(strings.Replace(string(body), `"value"`, `"fault"`, 1)))
}

func putOp(resource, value string) string {
	return fmt.Sprintf(`{"resource": %q, "op": "put", "table": "t", "key": "k", "value": %q}`, resource, value)
}

func commitOf(ops ...string) string {
	return `{"commit": true, "ops": [` + strings.Join(ops, ",") + `]}`
}

// try makes a call, such as "GET /v1/transactions/{id}", with no body and nonsense for each name in its path.
func (d *daemon) try(call string, changes ...func(*http.Request)) response {
	d.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	req, err := http.NewRequest(method, "http://localhost"+strings.NewReplacer("{", "", "}", "").Replace(path), nil)
	require.NoError(d.t, err)
	for _, change := range changes {
		change(req)
	}
	resp, err := d.client.Do(req)
	require.NoError(d.t, err)
	require.NoError(d.t, resp.Body.Close())
	return response{t: d.t, status: resp.StatusCode, header: resp.Header}
}

func TestOpenAPI(t *testing.T) {
	t.Parallel()
	database, bus := testenv.Postgres(t).URL, testenv.Addr(t)
	d := newDaemon(t, fmt.Sprintf(`nats.listen = %q
		resources.store.type = "pagestore"
		resources.orders = {type = "postgres", url = %q}
		resources.cache = {type = "redis", url = %q}`, bus, database, testenv.Redis(t).URL))
	d.adapters = []xa.Adapter{pagestore.Adapter(), postgres.Adapter(), redis.Adapter(), {
		Type: "memory", Open: func(_ context.Context, cfg xa.Config) (xa.Resource, error) {
			return faulty{map[string]*memory{"a": d.a, "b": d.b}[cfg.Name]}, nil
		},
	}}
	d.a.prepared[xa.XID{Transaction: "stranger", Branch: "1"}] = &memoryBranch{store: d.a}
	require.NoError(t, d.start())
	c := newContract(t, d.get("/openapi.yaml").text, true)
	c.watch(d)

	exerciseOperations(d)
	exerciseAttach(d, database)
	exerciseFailures(d, c)
	exerciseDamage(d)
	exerciseLocks(d)
	exercisePeer(d, c, testenv.Proxy(t, "nats://"+bus))
	exerciseBackup(d, c)
	exerciseEveryCall(d, c)
	require.Empty(t, c.unseen(), "these are described, and the test never met them")
}

func exerciseOperations(d *daemon) {
	id := "/" + d.post("", `{"timeout": "10m", "isolation": "serializable", "read_only": false, "label": "all kinds", "ops": [
		{"resource": "store", "op": "put", "table": "t", "key": "k", "value": "v"},
		{"resource": "store", "op": "get", "table": "t", "key": "k", "for_update": true},
		{"resource": "store", "op": "get", "table": "t", "key": "/w==", "encoding": "base64"},
		{"resource": "store", "op": "add", "table": "t", "key": "n", "delta": 9007199254740993, "min": "-1"},
		{"resource": "store", "op": "scan", "table": "t", "from": "a", "to": "z", "limit": 1},
		{"resource": "store", "op": "scan", "table": "t", "prefix": "x"},
		{"resource": "store", "op": "delete", "table": "t", "key": "n"}]}`).is(201, "undecided").ID
	d.post(id+"/ops", `{"ops": [
		{"resource": "orders", "sql": "create table t (n int)"},
		{"resource": "orders", "sql": "insert into t values ($1)", "args": [1], "expect_rows": 1},
		{"resource": "orders", "sql": "select n, 1.50, null, true, 'x'::bytea from t", "encoding": "base64"}]}`).is(200, "undecided")
	d.get(transactions+id).is(200, "undecided")
	d.post(id+"/commit", `{"ops": [
		{"resource": "cache", "command": ["GET", "missing"]},
		{"resource": "cache", "command": ["HGETALL", "missing"]},
		{"resource": "cache", "command": ["INCRBY", "n", 5]}]}`).is(200, "committed")
	d.get(transactions+id).is(200, "committed")

	const keyed = `{"idempotency_key": "once", "commit": true}`
	d.post("", keyed).is(200, "committed")
	require.Contains(d.t, d.post("", keyed).text, `"replayed":true`)
	d.post("", `{"idempotency_key": "once", "ops": [`+putOp("a", "")+`]}`).fails(422, "", "key_reused")
	d.post("/"+d.post("", "").ID+"/abort", "").is(200, "aborted")
}

// exerciseAttach also shows that the statements work as the document says.
func exerciseAttach(d *daemon, database string) {
	db, err := sql.Open("postgres", database)
	require.NoError(d.t, err)
	defer func() { _ = db.Close() }()
	db.SetMaxOpenConns(1)
	first := d.post("", `{"timeout": "10m", "attach": ["orders"]}`).is(201, "undecided")
	for _, r := range []response{first, d.post("/"+first.ID+"/attach", `{"attach": ["orders"]}`).is(200, "undecided")} {
		var reply api.Reply
		require.NoError(d.t, json.Unmarshal([]byte(r.text), &reply))
		for _, statement := range slices.Concat(reply.Attached["orders"].Begin, []string{"select 1"}, reply.Attached["orders"].Prepare) {
			_, err := db.Exec(statement)
			require.NoError(d.t, err)
		}
	}
	d.post("/"+first.ID+"/commit", "").is(200, "committed")
}

func exerciseFailures(d *daemon, c *contract) {
	require.Contains(d.t, d.post("", commitOf(`{"resource": "orders", "sql": "select 1/0"}`)).fails(409, "aborted", "op_failed").text, "sqlstate")
	d.post("", commitOf(`{"resource": "orders", "sql": "select 1", "expect_rows": 2}`)).fails(409, "aborted", "expectation_failed")
	d.post("", commitOf(putOp("a", "lose commit"))).fails(503, "unknown", "outcome_unknown")
	aborted := "/" + d.post("", commitOf(putOp("a", ""), putOp("b", "vote no"))).fails(409, "aborted", "vote_no").ID
	committed := "/" + d.post("", commitOf()).is(200, "committed").ID
	for _, path := range []string{"", committed + "/ops", committed + "/attach", committed + "/commit", committed + "/resolve"} {
		require.Equal(d.t, 400, d.post(path, `{"unknown": 1}`).status)
		require.Equal(d.t, 413, d.post(path, `{"ops": `+strings.Repeat("[", 1001)).status)
	}
	for _, call := range []string{"/ops", "/attach", "/commit", "/forget"} {
		d.post(aborted+call, "").is(409, "aborted")
	}
	d.post(committed+"/abort", "").fails(409, "committed", "finished")
	d.post(committed+"/resolve", `{"outcome": "aborted", "reason": "r"}`).fails(409, "committed", "refused")
	d.post(committed+"/resolve", `{"outcome": "committed", "reason": "r", "abandon": true}`).fails(404, "committed", "not_found")
	d.get("/nothing").fails(404, "", "not_found")
	d.get(transactions+committed+"/commit").fails(405, "unknown", "invalid")

	// The document refuses what the daemon does.
	for _, body := range []string{
		`{"timeout": "30"}`, `{"isolation": "snapshot"}`, `{"commit": "yes"}`, `{"opps": []}`, commitOf(`{"sql": "select 1"}`),
		commitOf(`{"resource": "orders", "sql": "select 1", "expect_rows": -1}`), commitOf(`{"resource": "cache", "command": ["GET", null]}`),
		commitOf(`{"resource": "store", "op": "put", "table": "t", "key": "k"}`), commitOf(`{"resource": "store", "op": "scan", "table": "t", "key": "k"}`),
		commitOf(`{"resource": "store", "op": "add", "table": "t", "key": "k", "delta": 1.5}`),
	} {
		require.Equal(d.t, "invalid", d.post("", body).Error.Code, body)
		require.Error(d.t, c.checkRequest(httptest.NewRequest(http.MethodPost, transactions, nil), []byte(body)), body)
	}
	for _, path := range []string{transactions + "?limit=0", transactions + "?limt=1", "/v1/indoubt?older_than=5", "/v1/indoubt?all_nodes=1"} {
		d.get(path).fails(400, "", "invalid")
		require.Error(d.t, c.checkRequest(httptest.NewRequest(http.MethodGet, path, nil), nil), path)
	}
}

func exerciseDamage(d *daemon) {
	damaged := d.post("", commitOf(putOp("a", ""), putOp("b", "heuristic"))).is(200, "committed").ID
	eventually(d.t, func() bool { return d.show(damaged).State == "done" })
	require.NotEmpty(d.t, d.post("/"+damaged+"/commit", "").Heuristic)
	require.NotEmpty(d.t, d.post("/"+damaged+"/abort", "").Heuristic)
	require.Contains(d.t, d.post("", commitOf(putOp("a", ""), putOp("b", "fail commit"))).is(200, "committed").Pending, "b")
	require.Contains(d.t, d.get("/v1/nodes").text, "oldest_in_doubt")
	require.NotEmpty(d.t, d.get("/v1/indoubt?limit=1&older_than=1ns&after=").Next)
	close(d.b.release)
	d.post("/"+damaged+"/forget", "").is(200, "committed")

	eventually(d.t, func() bool { return d.show("stranger").State == "stranger" })
	d.post("/stranger/resolve", `{"outcome": "aborted", "reason": "its node is gone", "dry_run": true}`).is(200, "unknown")
	require.Contains(d.t, d.post("/stranger/resolve", `{"outcome": "aborted", "reason": "its node is gone"}`).is(200, "unknown").text, `"resolution"`)
	eventually(d.t, func() bool { return d.post("/stranger/forget", "").status == 200 })
}

func exerciseLocks(d *daemon) {
	body := `{"timeout": "10m", "ops": [` + putOp("store", "") + `]}`
	holder := d.post("", body).is(201, "undecided").ID
	waiter := d.postInBackground("", body)
	eventually(d.t, func() bool { return strings.Contains(d.get("/v1/locks").text, `"holder":"`+holder) })
	d.post("/"+holder+"/abort", "").is(200, "aborted")
	d.post("/"+await(d.t, waiter).is(201, "undecided").ID+"/abort", "").is(200, "aborted")
}

func exercisePeer(d *daemon, c *contract, link *testenv.Link) {
	peer := c.watch(startDaemon(d.t, `node = "peer"`, fmt.Sprintf("nats.url = %q", link.URL)))
	eventually(d.t, func() bool { return d.post("", `{"ops": [{"resource": "peer/missing"}]}`).Error.Code == "invalid" })
	id := "/" + d.post("", `{"timeout": "10m", "ops": [`+putOp("peer/a", "")+`]}`).is(201, "undecided").ID
	peer.post(id+"/commit", "").fails(400, "undecided", "invalid")
	eventually(d.t, func() bool {
		return strings.Contains(d.get(transactions+"?all_nodes=true").text, `"role":"subordinate"`)
	})
	d.post(id+"/commit", "").is(200, "committed")
	link.Cut()
	require.Contains(d.t, d.get("/v1/nodes").text, `"answered":false`)
	for _, r := range []response{d.get("/v1/locks"), d.get("/v1/indoubt?all_nodes=true"), d.post(id+"/resolve", `{"outcome": "aborted", "reason": "r"}`)} {
		require.Contains(d.t, r.text, `"unanswered":["peer"]`)
	}
}

func exerciseBackup(d *daemon, c *contract) {
	require.NotEmpty(d.t, d.get(backupPath).header.Get(api.StoreSizeHeader))
	d.get("/v1/resources/orders/backup").fails(400, "", "invalid")
	busy := storeDaemon(d.t, endless)
	require.NoError(d.t, busy.start())
	first := busy.stalledBackup()
	c.watch(busy).get(backupPath).fails(409, "", "in_progress")
	require.NoError(d.t, first.Close())
}

// exerciseEveryCall gets the refusals that all calls share, and checks which token each is said to need.
func exerciseEveryCall(d *daemon, c *contract) {
	guarded, full := c.watch(startDaemon(d.t, `token = "user"`, `admin_token = "admin"`)), c.watch(startDaemon(d.t, "max_clients = 1"))
	held, err := net.Dial("tcp", full.addr)
	require.NoError(d.t, err)
	defer func() { _ = held.Close() }()
	// After a request, a connection may stay idle for minutes.
	_, err = io.WriteString(held, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
	require.NoError(d.t, err)
	_, err = bufio.NewReader(held).ReadByte()
	require.NoError(d.t, err)

	files, err := consoleFiles.ReadDir("console")
	require.NoError(d.t, err)
	for _, file := range files {
		require.Equal(d.t, 200, d.try("GET /console/"+file.Name()).status)
	}
	for _, call := range c.calls() {
		d.try(call)
		require.Equal(d.t, 403, d.try(call, host("other.example")).status, call)
		require.Equal(d.t, 503, full.try(call).status, call)
		security := c.operation(call).get("security")
		if security.value == nil {
			security = c.root.get("security")
		}
		for token, refused := range map[string]bool{"wrong": len(security.keys()) > 0, "user": strings.Contains(security.text(), "adminToken"), "admin": false} {
			require.Equal(d.t, refused, guarded.try(call, header("Authorization", "Bearer "+token)).status == 401, "%s as %s", call, token)
		}
	}
}

func TestOpenAPIHasEveryRoute(t *testing.T) {
	t.Parallel()
	source, err := os.ReadFile("routes.go")
	require.NoError(t, err)
	d := startDaemon(t)
	var routed []string
	for _, match := range regexp.MustCompile(`"(/[^"]+)"`).FindAllStringSubmatch(string(source), -1) {
		path := strings.TrimSuffix(match[1], "{$}")
		for method := range strings.SplitSeq(d.try("DELETE "+path).header.Get("Allow"), ", ") {
			if method != http.MethodHead {
				routed = append(routed, method+" "+path)
			}
		}
	}
	require.ElementsMatch(t, routed, newContract(t, string(openAPI), false).calls())
}

// This covers the members that are too rare for TestOpenAPI to meet.
func TestOpenAPIHasEveryMember(t *testing.T) {
	c := newContract(t, string(openAPI), false)
	for schemas, values := range map[string][]any{
		"Active Committed Aborted Resolved Failure": {api.Reply{}, api.Resolved{}},

		"Error": {api.Error{}}, "Status": {api.Status{}}, "Branch": {api.Branch{}}, "Page": {api.Page{}}, "Nodes": {api.Nodes{}},
		"Locks": {api.Locks{}}, "ResolveRequest": {api.ResolveRequest{}}, "Attachment": {xa.Attachment{}}, "Node": {observe.Node{}},
		"ResourceHealth": {observe.Resource{}}, "Wait": {observe.Wait{}}, "Event": {observe.Event{}}, "Resolution": {observe.Resolution{}},
	} {
		described, coded := map[string]bool{}, map[string]bool{}
		for schema := range strings.FieldsSeq(schemas) {
			for _, name := range c.schemas().get(schema, "properties").keys() {
				described[name] = true
			}
		}
		for _, value := range values {
			for _, field := range reflect.VisibleFields(reflect.TypeOf(value)) {
				name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
				coded[name] = true
			}
		}
		require.Equal(t, coded, described, schemas)
	}
}

func TestOpenAPICatchesWrongReplies(t *testing.T) {
	published, sealed := newContract(t, string(openAPI), false), newContract(t, string(openAPI), true)
	const start = "POST " + transactions
	const good = `{"id": "t", "outcome": "aborted", "error": {"code": "vote_no", "message": "m", "retryable": false}}`
	asJSON := http.Header{"Content-Type": {"application/json"}}
	require.NoError(t, sealed.checkReply(start, 409, asJSON, []byte(good)))
	for _, c := range []struct {
		from, to string
		addition bool // a later release may make it
	}{
		{`"aborted"`, `"rolled_back"`, false},
		{`"outcome": "aborted",`, ``, false}, // only a validator of 2020-12 sees this
		{`"message": "m",`, ``, false},
		{`false`, `"false"`, false},
		{`"id"`, `"more": 1, "id"`, true},
		{`"code"`, `"more": 1, "code"`, true},
		{`vote_no`, `new_code`, true},
	} {
		wrong := []byte(strings.Replace(good, c.from, c.to, 1))
		require.Error(t, sealed.checkReply(start, 409, asJSON, wrong), "%s", wrong)
		require.Equal(t, c.addition, published.checkReply(start, 409, asJSON, wrong) == nil, "%s", wrong)
	}
	require.Error(t, sealed.checkReply(start, 200, asJSON, []byte(good)))
	require.Error(t, sealed.checkReply(start, 500, asJSON, []byte(good)))
	require.Error(t, sealed.checkReply(start, 409, http.Header{"Content-Type": {"text/plain"}}, []byte(good)))
	require.ErrorContains(t, sealed.checkReply(start, 401, asJSON, []byte(good)), "WWW-Authenticate")
	require.Error(t, sealed.checkResults([]byte(commitOf(putOp("a", ""))), []byte(`{"results": [{"found": false}]}`)))

	for _, name := range published.schemas().keys() {
		if published.schemas().get(name, "additionalProperties").value == false {
			require.Regexp(t, "(Request|Operation)$", name, "a reply must leave room for more members")
		}
	}
}

func TestManualHasEveryCallAndCode(t *testing.T) {
	manual, err := os.ReadFile("../docs/api.md")
	require.NoError(t, err)
	c := newContract(t, string(openAPI), false)
	words, codes := c.calls(), c.schemas().get("Error", "properties", "code", "x-extensible-enum")
	for _, i := range codes.keys() {
		words = append(words, codes.get(i).text())
	}
	for _, word := range words {
		require.True(t, strings.Contains(string(manual), "`"+word+"`"), word)
	}
}

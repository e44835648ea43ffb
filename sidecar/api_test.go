package sidecar

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

func TestStepByStep(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	d.get("/healthz").is(200, "").says(`{"status": "ok"}`)
	d.get("/readyz").is(200, "").says(`{"status": "ok"}`)

	id := d.post("", "").is(201, "undecided").says(`{"id": "ID", "outcome": "undecided", "state": "active"}`).ID
	d.post("/"+id+"/ops", `{"ops": []}`).is(200, "undecided").says(`{"id": "ID", "outcome": "undecided", "state": "active", "results": []}`)
	d.post("/"+id+"/ops", `{"ops": [{"resource": "a", "put": "k", "value": 1}, {"resource": "n/a", "get": "none"}]}`).
		is(200, "undecided").says(`{"id": "ID", "outcome": "undecided", "state": "active", "results": [{}, {"value": null}]}`)
	require.Contains(t, d.show(id).is(200, "undecided").text, `"branches":[{"resource":"a","xid":`)
	require.Empty(t, d.a.value("k"))

	d.post("/"+id+"/commit", `{"ops": [{"resource": "b", "put": "k", "value": 2}]}`).
		is(200, "committed").says(`{"id": "ID", "outcome": "committed", "results": [{}]}`)
	d.post("/"+id+"/commit", `{"ops": [{"resource": "b", "put": "k", "value": 3}]}`).
		is(200, "committed").says(`{"id": "ID", "outcome": "committed"}`)
	require.Equal(t, "12", d.a.value("k")+d.b.value("k"))
	require.Equal(t, "done", d.show(id).is(200, "committed").State)
	d.post("/"+id+"/ops", `{"ops": []}`).fails(409, "committed", "finished")
	d.post("/"+id+"/abort", "").fails(409, "committed", "finished")
	d.post("/"+id+"/commit", "{").fails(400, "committed", "invalid")
}

func TestOptionsReachTheStore(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	id := d.post("", `{"isolation": "serializable", "read_only": true, "timeout": "10m", "label": "<é>", "attach": [],
		"ops": [{"resource": "a", "get": "k"}]}`).is(201, "undecided").ID
	require.Contains(t, d.show(id).text, `"label":"<é>"`)
	d.a.mu.Lock()
	defer d.a.mu.Unlock()
	require.Equal(t, xa.Serializable, d.a.options.Isolation)
	require.True(t, d.a.options.ReadOnly)
	require.InDelta(t, 10, d.a.options.Deadline.Sub(d.a.options.Started).Minutes(), 1)
}

func TestAbort(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	id := d.begin()
	for range 2 {
		d.post(id+"/abort", "").is(200, "aborted").says(`{"id": "ID", "outcome": "aborted"}`)
	}
	d.post(id+"/ops", `{"ops": []}`).fails(409, "aborted", "aborted")
	d.post(id+"/commit", "").fails(409, "aborted", "aborted")
	d.get(transactions+id).is(200, "aborted")
	require.Empty(t, d.a.value("k"))
}

func TestAbortedIsAlways409(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	for code, retryable := range map[string]string{
		"invalid": "false", "op_failed": "false", "expectation_failed": "false", "limit": "false",
		"deadlock": "true", "conflict": "true", "timeout": "true", "unavailable": "true",
	} {
		body := `{"ops": [{"resource": "a", "put": "k", "value": 1}, {"resource": "b", "fail": "` + code + `", "message": "no"}]}`
		for _, path := range []string{"", d.begin() + "/ops", d.begin() + "/commit"} {
			d.post(path, body).is(409, "aborted").says(`{"id": "ID", "outcome": "aborted", "error": {"code": "` + code +
				`", "message": "no", "retryable": ` + retryable + `, "resource": "b", "op": 1, "sqlstate": "XX001"}}`)
		}
	}
	d.post("", twoStores("vote no")).fails(409, "aborted", "vote_no")
	require.Contains(t, d.post("", `{"ops": [{"resource": "c"}]}`).fails(409, "aborted", "invalid", `"c"`).text, `"op":0`)
	d.post("", `{"timeout": "1ms", "ops": [{"resource": "a", "fault": "hold op"}]}`).fails(409, "aborted", "timeout")
	require.Empty(t, d.a.value("k"))
}

func TestUnknownIs503(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	lost := d.post("", `{"commit": true, "ops": [{"resource": "a", "put": "k", "fault": "lose commit"}]}`).fails(503, "unknown", "outcome_unknown")
	require.False(t, lost.Error.Retryable)

	elsewhere := startDaemon(t).begin() // another journal's
	for _, id := range []string{"/" + lost.ID, elsewhere} {
		d.get(transactions+id).is(200, "unknown")
		for _, call := range []string{"/ops", "/commit", "/abort"} {
			d.post(id+call, `{"ops": []}`).fails(503, "unknown", "outcome_unknown")
		}
		d.post(id+"/commit", "{").fails(503, "unknown", "invalid")
	}
}

func TestMalformedID(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	d.show("nonsense").fails(404, "unknown", "not_found")
	for _, call := range []string{"/ops", "/commit", "/abort", "/forget"} {
		d.post("/nonsense"+call, `{"ops": []}`).fails(404, "unknown", "not_found")
	}
}

func TestNumbersAndTextPassExactly(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	const value = `[9007199254740993,-9223372036854775808,0.10000000000000000000001,1.50,1e400,"<é\u0000>"]`
	d.post("", `{"commit": true, "ops": [{"resource": "a", "put": "k", "value": `+value+`}]}`).is(200, "committed")
	require.Equal(t, value, d.a.value("k"))
	require.Contains(t, d.post("", `{"commit": true, "ops": [{"resource": "a", "get": "k"}]}`).is(200, "committed").text, value)
}

func TestIdempotencyKey(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, "max_idempotency_keys = 1")
	const body = `{"idempotency_key": "x", "ops": [{"resource": "a", "put": "k", "value": 1}]}`
	id := d.post("", body).is(201, "undecided").ID
	d.post("", body).fails(409, "undecided", "in_progress")
	d.post("/"+id+"/commit", "").is(200, "committed")
	d.post("", body).is(200, "committed").says(`{"id": "` + id + `", "outcome": "committed", "replayed": true}`)
	d.post("", `{"idempotency_key": "x"}`).fails(422, "", "key_reused")
	d.post("", `{"idempotency_key": "y"}`).fails(503, "", "limit", "max_idempotency_keys")
}

func TestTooManyTransactions(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, "max_transactions = 1")
	d.begin()
	require.True(t, d.post("", "").fails(503, "", "limit", "max_transactions").Error.Retryable)
}

func TestPending(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	d.begin()
	r := d.post("", twoStores("fail commit")).is(200, "committed")
	require.Equal(t, []string{"b"}, r.Pending)
	list := d.get("/v1/indoubt").is(200, "")
	require.Len(t, list.Transactions, 1)
	require.Equal(t, r.ID+" committed committing", list.Transactions[0].ID+" "+list.Transactions[0].Outcome+" "+list.Transactions[0].State)
	require.Regexp(t, `"age":"[0-9.]+m?s".*the store is down.*"waiting_for":\[".+"\]`, list.text)
	close(d.b.release)
	eventually(t, func() bool { return len(d.get("/v1/indoubt").Transactions) == 0 })
	require.Equal(t, "2", d.b.value("k"))
}

func TestHeuristicAndForget(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	id := d.post("", twoStores("heuristic")).is(200, "committed").ID
	eventually(t, func() bool { return d.show(id).State == "done" })
	require.Equal(t, []string{"b"}, d.post("/"+id+"/commit", "").is(200, "committed").Heuristic)
	require.Equal(t, []string{"b"}, d.get("/v1/indoubt").Transactions[0].Heuristic)
	require.Empty(t, d.post("/"+id+"/forget", "").is(200, "committed").Heuristic)
	d.post("/"+id+"/forget", "").fails(404, "committed", "not_found")
	d.get("/v1/indoubt").is(200, "").says(`{"transactions": []}`)
}

func TestPaging(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	var want, got []string
	for range 6 {
		want = append(want, d.begin()[1:])
	}
	pages := 0
	for after := ""; pages == 0 || after != ""; pages++ {
		page := d.get(transactions+"?limit=2&after="+after).is(200, "")
		for _, r := range page.Transactions {
			got = append(got, r.ID)
			d.post("/"+r.ID+"/abort", "").is(200, "aborted") // the cursor outlives its transaction
		}
		after = page.Next
	}
	require.Equal(t, want, got)
	require.Equal(t, 3, pages)

	d.begin()
	require.Len(t, d.get(transactions+"?older_than=1ns&limit=9223372036854775807").Transactions, 1)
	d.get(transactions + "?older_than=1h").says(`{"transactions": []}`)
	for query, word := range map[string]string{
		"limit=0": "limit", "older_than=5": "unit", "limt=1": "limt", "limit=1&limit=2": "twice", "limit=%zz": "query",
	} {
		d.get(transactions+"?"+query).fails(400, "", "invalid", word)
	}
}

func TestWrongPathOrMethod(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	id := d.begin()
	for _, path := range []string{"/nothing", "/v2/transactions", transactions + "/", transactions + "//commit", transactions + id + "/ops/x"} {
		d.do(http.MethodPost, path, nil).fails(404, "", "not_found")
	}
	require.Equal(t, "POST", d.get(transactions+id+"/commit").fails(405, "unknown", "invalid").header.Get("Allow"))
	require.Equal(t, "GET, HEAD, POST", d.do(http.MethodDelete, transactions, nil).fails(405, "", "invalid").header.Get("Allow"))
	d.do(http.MethodHead, "/readyz", nil).is(200, "")
	d.get(transactions+id).is(200, "undecided")
}

func TestTwoNodes(t *testing.T) {
	t.Parallel()
	one := startDaemon(t, `node = "café.*"`, `nats.listen = "127.0.0.1:0"`)
	_, url, _ := strings.Cut(one.logText(), "nats://")
	two := startDaemon(t, `node = "two"`, `nats.url = "`+strings.Trim(strings.Fields(url)[0], `"`)+`"`)
	id := one.begin()
	two.post(id+"/ops", `{"ops": [{"resource": "b", "put": "k", "value": 2}]}`).is(200, "undecided")
	two.post(id+"/commit", "").fails(400, "undecided", "invalid", "only the node that started")
	one.post(id+"/commit", `{"ops": [{"resource": "two/a", "put": "k", "value": 9007199254740993}]}`).is(200, "committed")
	eventually(t, func() bool { return two.b.value("k")+" "+two.a.value("k") == "2 9007199254740993" })

	two.post("", `{"ops": [{"resource": "café.*/b", "get": "k"}]}`).fails(409, "aborted", "invalid", "remote")
	id = one.begin()
	two.post(id+"/ops", "{").fails(409, "aborted", "invalid")
	one.post(id+"/commit", "").fails(409, "aborted", "invalid")
}

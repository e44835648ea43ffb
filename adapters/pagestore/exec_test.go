package pagestore

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/xa"
)

const inBase64 = `,"encoding":"base64"`

func b64(data string) string { return base64.StdEncoding.EncodeToString([]byte(data)) }

// binaryOp is keyOp in base64, whose alphabet has a slash.
func binaryOp(verb, table, key, more string) string {
	return keyOp(verb, table+"/"+b64(key), more+inBase64)
}

func TestOperations(t *testing.T) {
	longest := strings.Repeat("t", maxTable) + "/" + strings.Repeat("k", maxKey)
	largest := strings.Repeat("v", store.MaxValue)
	steps := [][2]string{
		{get("k"), `{"found":false}`},
		{scan("t", ""), `{"items":[]}`},
		{del("k"), `{}`},
		{`{"resource":"store","op":"PUT","table":"t","key":"k","value":"é\n\"\u0000\ufffd"}`, `{}`},
		{keyOp("Get", "k", `,"for_update":true`), `{"found":true,"value":"é\n\"\u0000` + "\ufffd" + `"}`},
		{get("T/k"), `{"found":false}`},
		{put("k", ""), `{}`},
		{get("k"), `{"found":true,"value":""}`},
		{del("k"), `{}`},
		{get("k"), `{"found":false}`},

		{add("n", 100), `{"value":"100"}`},
		{keyOp("add", "n", `,"delta":"-5","min":"95"`), `{"value":"95"}`},
		{keyOp("add", "n", `,"delta": 0 ,"min":null`), `{"value":"95"}`},
		{keyOp("add", "n", `,"delta":9007199254740898`), `{"value":"9007199254740993"}`},
		{keyOp("add", "high", `,"delta":9223372036854775807`), `{"value":"9223372036854775807"}`},
		{keyOp("add", "low", `,"delta":-9223372036854775808`), `{"value":"-9223372036854775808"}`},
		{binaryOp("add", "t", "low", `,"delta":"9223372036854775807"`), `{"value":"` + b64("-1") + `"}`},

		{binaryOp("put", "bin", "\xff\xff", `,"value":"AP8="`), `{}`},
		{binaryOp("put", "bin", "\xff\xff\x00", `,"value":""`), `{}`},
		{put("bio/a", "next table"), `{}`},
		{put("bi/nx", "same bytes, other table"), `{}`},
		{binaryOp("get", "bin", "\xff\xff", ""), `{"found":true,"value":"AP8="}`},
		{scan("bin", `,"prefix":"/w=="`+inBase64), `{"items":[{"key":"//8=","value":"AP8="},{"key":"//8A","value":""}]}`},
		{scan("bin", `,"limit":1`+inBase64), `{"items":[{"key":"//8=","value":"AP8="}],"next":"//8A"}`},
		{scan("bi", ""), `{"items":[{"key":"nx","value":"same bytes, other table"}]}`},

		{put(longest, largest), `{}`},
		{get(longest), `{"found":true,"value":"` + largest + `"}`},
	}
	g := newRig(t)
	for i, level := range levels {
		b := g.begin(xa.Options{Isolation: level})
		if i > 0 {
			steps = slices.DeleteFunc(steps, func(step [2]string) bool { return len(step[0]) > maxKey }) // once is enough
		}
		for _, step := range steps {
			if got := g.exec(b, step[0]); got != step[1] {
				t.Errorf("at %s, %.200s gave %.200s; want %.200s", level, step[0], got, step[1])
			}
		}
		g.must(b.Rollback(t.Context()))
	}
}

func TestRefusals(t *testing.T) {
	g := newRig(t)
	g.commit(put("text", "1.5"), put("huge", "9223372036854775808"), put("empty", ""), add("five", 5), add("debt", -5),
		binaryOp("put", "t", "bytes", `,"value":"/w=="`), put("u/a", "1"), binaryOp("put", "u", "\xff", `,"value":""`))
	for code, cases := range map[xa.Code][][2]string{
		xa.Invalid: {
			{`[]`, "must be a JSON object"},
			{`{"sql":"select 1"}`, `unknown member "sql"`},
			{`{"op":"get","table":"t","key":"k","KEY":"other"}`, `unknown member "KEY"`},
			{`{"table":"t"}`, `needs an "op"`},
			{keyOp("set", "k", ""), `"op" is "set"`},
			{`{"op":"get","key":"k"}`, `needs a "table"`},
			{`{"op":"get","table":"t"}`, `needs a "key"`},
			{`{"op":"get","table":"t","key":7}`, `"key" cannot be a number`},
			{get(""), `"key" is empty`},
			{keyOp("put", "k", ""), `needs a "value"`},
			{keyOp("put", "k", `,"value":null`), `needs a "value"`},
			{keyOp("add", "k", ""), `needs a "delta"`},
			{keyOp("get", "k", `,"value":""`), `"get" takes no "value"`},
			{keyOp("add", "k", `,"value":"1"`), `"add" takes no "value"`},
			{keyOp("put", "k", `,"value":"","min":0`), `"put" takes no "min"`},
			{keyOp("delete", "k", `,"delta":1`), `takes no "delta"`},
			{keyOp("delete", "k", `,"prefix":"k"`), `takes no "prefix"`},
			{keyOp("get", "k", `,"from":"k"`), `takes no "from"`},
			{keyOp("get", "k", `,"to":"k"`), `takes no "to"`},
			{keyOp("get", "k", `,"limit":1`), `takes no "limit"`},
			{keyOp("scan", "k", ""), `takes no "key"`},
			{scan("t", `,"for_update":true`), `takes no "for_update"`},
			{scan("t", `,"prefix":"a","to":"b"`), "not both"},
			{scan("t", `,"limit":0`), `"limit" is 0`},
			{keyOp("add", "k", `,"delta":1.5`), `"delta" is "1.5", and must be a whole number`},
			{keyOp("add", "k", `,"delta":1,"min":"none"`), `"min" is "none"`},
			{keyOp("add", "k", `,"delta":9223372036854775808`), "does not fit"},
			{keyOp("get", "k", inBase64), `"key" is not padded standard base64`},
			{keyOp("get", "k", `,"encoding":"hex"`), `can only be "base64"`},
			{put("k", "\xff"), `"encoding": "base64"`},
			{`{"op":"get","table":"t","key":"\ud800"}`, `"encoding": "base64"`},
			{get("bytes"), `the value of key "bytes" of table "t" is not UTF-8 text: use "encoding": "base64"`},
			{scan("t", ""), `the value of key "bytes"`},
			{scan("u", ""), `key "\xff" of table "u" is not UTF-8`},
			{scan("u", `,"limit":1`), `key "\xff" of table "u" is not UTF-8`},
		},
		xa.Limit: {
			{get(strings.Repeat("t", maxTable+1) + "/k"), `"table" has 129 bytes, above the limit of 128`},
			{get(strings.Repeat("k", maxKey+1)), "limit of 1024"},
			{put("k", strings.Repeat("v", store.MaxValue+1)), "limit of 1048576"},
			{scan("t", `,"limit":100001`), "limit of 100000"},
		},
		xa.OpFailed: {
			{add("text", 1), "not a whole number"},
			{add("empty", 1), "not a whole number"},
			{add("huge", -1), "does not fit"},
			{keyOp("add", "five", `,"delta":9223372036854775803`), "overflow"},
			{keyOp("add", "debt", `,"delta":-9223372036854775804`), "overflow"},
		},
		xa.ExpectationFailed: {
			{keyOp("add", "five", `,"delta":-6,"min":0`), `would leave -1, below the "min" of 0`},
			{keyOp("add", "missing", `,"delta":0,"min":1`), "would leave 0"},
		},
	} {
		for _, c := range cases {
			if _, err := g.try(xa.Options{}, c[0]); codeOf(err) != code || !strings.Contains(err.Error(), c[1]) {
				t.Errorf("%.200s gave %s: %v; want %s: %s", c[0], codeOf(err), err, code, c[1])
			}
		}
	}
	if _, err := g.r.Begin(t.Context(), newXID(), xa.Options{Isolation: "snapshot"}); codeOf(err) != xa.Invalid {
		t.Errorf("an unknown level gave %v", err)
	}
}

func TestReadOnlyMode(t *testing.T) {
	g := newRig(t)
	g.commit(put("k", "1"))
	for _, op := range []string{put("k", "2"), del("k"), add("k", 1), keyOp("get", "k", `,"for_update":true`)} {
		if _, err := g.try(xa.Options{ReadOnly: true}, op); codeOf(err) != xa.OpFailed || !strings.Contains(err.Error(), "read-only") {
			t.Errorf("%s gave %v", op, err)
		}
	}
	b := g.begin(xa.Options{ReadOnly: true}, keyOp("get", "k", `,"for_update":false`), scan("t", ""))
	if vote, _, err := b.Prepare(t.Context()); vote != xa.VoteReadOnly {
		t.Errorf("the vote is %d: %v", vote, err)
	}
}

func (r result) keys() string {
	var keys []string
	for _, item := range r.Items {
		keys = append(keys, item.Key)
	}
	if r.Next != "" {
		keys = append(keys, "next="+r.Next)
	}
	return strings.Join(keys, " ")
}

func TestScanRanges(t *testing.T) {
	g := newRig(t)
	g.commit(put("s/z", ""), put("a", ""), put("b", ""), put("b1", ""), put("b2", ""), put("c", ""), put("u/a", ""))
	for bounds, want := range map[string]string{
		``:                                    "a b b1 b2 c",
		`,"prefix":"","from":"","to":""`:      "a b b1 b2 c",
		`,"prefix":"b"`:                       "b b1 b2",
		`,"prefix":"b","limit":3`:             "b b1 b2",
		`,"prefix":"b","limit":2`:             "b b1 next=b2",
		`,"prefix":"b","from":"b2","limit":2`: "b2",
		`,"prefix":"b","from":"a"`:            "b b1 b2",
		`,"prefix":"b","from":"c"`:            "",
		`,"from":"b1"`:                        "b1 b2 c",
		`,"to":"b1"`:                          "a b",
		`,"from":"b","to":"c","limit":"1"`:    "b next=b1",
		`,"from":"c","to":"a"`:                "",
	} {
		for _, level := range levels {
			text, err := g.try(xa.Options{Isolation: level}, scan("t", bounds))
			g.must(err)
			if got := g.decode(text).keys(); got != want {
				t.Errorf("at %s, the scan%s gave %q; want %q", level, bounds, got, want)
			}
		}
	}
}

// fill returns n operations, made from a format with one number.
func fill(format string, n int) []string {
	ops := make([]string, n)
	for i := range ops {
		ops[i] = fmt.Sprintf(format, i)
	}
	return ops
}

func TestScanStopsAtTheDefaultLimit(t *testing.T) {
	g := newRig(t)
	b := g.begin(xa.Options{}, fill(put("%04d", ""), defaultLimit+1)...)
	if r := g.decode(g.exec(b, scan("t", ""))); len(r.Items) != 1000 || r.Next != "1000" {
		t.Errorf("got %d items, then %q", len(r.Items), r.Next)
	}
}

func TestScanStopsBeforeTheResultIsTooLarge(t *testing.T) {
	g := newRig(t)
	txn := g.r.db.Begin()
	for _, key := range []string{"a", "b", "c"} {
		g.must(txn.Put([]byte("\x01t"+key), make([]byte, store.MaxValue))) // 6 MiB of JSON
	}
	g.must(txn.Commit())
	text := g.exec(g.begin(xa.Options{}), scan("t", ""))
	if len(text) > opjson.MaxResult || strings.Count(text, `"key"`) != 2 || !strings.HasSuffix(text, `\u0000"}],"next":"c"}`) {
		t.Errorf("the result has %d bytes, and ends in %s", len(text), text[len(text)-40:])
	}
}

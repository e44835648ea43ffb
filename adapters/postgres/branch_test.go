package postgres_test

import (
	"encoding/json"
	"fmt"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

func TestValuesPassExactlyBothWays(t *testing.T) {
	d := newDatabase(t)
	d.Do("create domain pair as int[]")
	for _, test := range []struct{ typ, arg, result, encoding string }{
		{typ: "int8", arg: `null`},
		{typ: "int8", arg: `9007199254740993`},
		{typ: "int8", arg: `"-9223372036854775808"`, result: `-9223372036854775808`},
		{typ: "numeric", arg: `12345678901234567890.1234567890`, result: `"12345678901234567890.1234567890"`},
		{typ: "numeric", arg: `"NaN"`},
		{typ: "float8", arg: `0.30000000000000004`},
		{typ: "float4", arg: `0.1`},
		{typ: "float8", arg: `"-Infinity"`},
		{typ: "bool", arg: `false`},
		{typ: "text", arg: `"'; commit; -- \\x00 é 🙂"`},
		{typ: "text", arg: `"\\x00"`},
		{typ: "text", arg: `"AP8="`, encoding: "base64"},
		{typ: "bytea", arg: `"\\x00ff"`},
		{typ: "bytea", arg: `"\\x"`},
		{typ: "bytea", arg: `"hi"`, result: `"\\x6869"`},
		{typ: "bytea", arg: `"AP8="`, encoding: "base64"},
		{typ: "bytea", arg: `""`, encoding: "base64"},
		{typ: "uuid", arg: `"0a1b2c3d-0000-4000-8000-0123456789ab"`},
		{typ: "date", arg: `"2024-02-29"`},
		{typ: "date", arg: `"0044-03-15 BC"`},
		{typ: "time", arg: `"24:00:00"`},
		{typ: "time", arg: `"01:02:03.000004"`},
		{typ: "timetz", arg: `"01:02:03+05:30"`},
		{typ: "timestamp", arg: `"12024-01-02T03:04:05.678901"`},
		{typ: "timestamptz", arg: `"2024-01-02T03:04:05.6+02:00"`, result: `"2024-01-02T01:04:05.6Z"`},
		{typ: "timestamptz", arg: `"0001-12-31T23:59:59Z BC"`},
		{typ: "timestamptz", arg: `"infinity"`},
		{typ: "interval", arg: `"1 day 02:00:00"`},
		{typ: "json", arg: `{"n":9007199254740993,"a":[1.10]}`},
		{typ: "jsonb", arg: `[1, "a", null]`},
		{typ: "int8[]", arg: `[[9007199254740993,null],[3,4]]`},
		{typ: "int8[]", arg: `[]`},
		{typ: "pair", arg: `[1,2]`},
		{typ: "int4[]", arg: `"[0:1]={1,2}"`},
		{typ: "text[]", arg: `["NULL",null,"","a,\"b\\}"," c"]`},
		{typ: "numeric[]", arg: `["1.10"]`},
		{typ: "bool[]", arg: `[true,false]`},
		{typ: "float8[]", arg: `[1.5,"NaN"]`},
		{typ: "bytea[]", arg: `["AP8=",null]`, encoding: "base64"},
		{typ: "jsonb[]", arg: `[{"a": "\""},[1],"s"]`},
		{typ: "timestamptz[]", arg: `["2024-01-02T01:04:05.6Z"]`},
	} {
		if test.result == "" {
			test.result = test.arg
		}
		got, err := d.Try(op("select $1::"+test.typ+" as v", `"args":[`+test.arg+`]`, `"encoding":"`+test.encoding+`"`))
		require.NoError(t, err, test)
		require.Equal(t, `{"rows_affected":1,"columns":["v"],"rows":[[`+test.result+`]]}`, got)
	}
}

func TestResults(t *testing.T) {
	b := newDatabase(t).Begin(xa.Options{})
	require.Equal(t, `{"rows_affected":0,"columns":["k"],"rows":[]}`, b.Result(op("select k from kv", `"expect_rows":0`)))
	require.Equal(t, `{"rows_affected":0}`, b.Result(op("update kv set v = ''")))
	require.False(t, b.Wrote())
	require.Equal(t, `{"rows_affected":2,"columns":["k"],"rows":[["a"],["b"]]}`, b.Result(op("insert into kv values ('a'), ('b') returning k")))
	require.True(t, b.Wrote())
	b.Result(op("savepoint s"))
	require.Equal(t, `{"rows_affected":2}`, b.Result(op("delete from kv;", `"expect_rows":2`)))
	b.Result(op("ROLLBACK work /**/ TO s"))
	require.Contains(t, b.Result(op("(select count(*) from kv)")), "[[2]]")
}

func TestRefusals(t *testing.T) {
	d := newDatabase(t)
	for _, test := range []struct {
		op   json.RawMessage
		code xa.Code
		text string
	}{
		{op(insert, `"expect_rows":2`), xa.ExpectationFailed, "affected 1 rows"},
		{op(insert, `"expect_row":1`), xa.Invalid, `"expect_row"`},
		{op(insert, `"args":"a"`), xa.Invalid, `"args"`},
		{op(insert, `"encoding":"hex"`), xa.Invalid, `"encoding"`},
		{op("select $1::int"), xa.Invalid, "1 parameters"},
		{op("select $1::bytea", `"args":["!"]`, `"encoding":"base64"`), xa.Invalid, "argument $1"},
		{op("select 1\x00"), xa.Invalid, "NUL"},
		{op("-- nothing"), xa.Invalid, "does not begin"},
		{op("select PG_TRY_ADVISORY_LOCK /**/ (1)"), xa.Invalid, "pg_advisory_xact_lock"},
		{op("select 1/0"), xa.OpFailed, "division by zero"},
		{op("select repeat('x', 1 << 20) from generate_series(1, 17)"), xa.Limit, "16 MiB"},
		{op("do $$ begin raise using errcode = '40P01'; end $$"), xa.Deadlock, ""},
	} {
		_, err := d.Try(test.op)
		failure(t, err, test.code, test.text)
	}
}

func TestUserSQLCannotEndTheBranch(t *testing.T) {
	d := newDatabase(t)
	d.Do("create procedure sneak() language plpgsql as 'begin commit; end'")
	for _, sql := range []string{
		"COMMIT", "end", "Abort", " ;;commit and chain", "rollback", "rollback transaction and chain", "begin", "start transaction",
		"prepare transaction 'x'", "/* /* */ select */ commit", "/*/ select */commit", "-- select\rcommit", "\fcommit",
		"select 1; commit", "rollback to s; commit", "call sneak()", "do 'begin commit; end'", "copy kv to stdout", "discard all",
		"/* /* */ copy */ select 1; commit", "/*/COPY*/ select 1; commit", "--\rselect 1; commit --\ncopy",
	} {
		b := d.Begin(xa.Options{}, insert, "savepoint s")
		_, err := b.Exec(t.Context(), op(sql))
		require.Error(t, err, sql)
		require.NoError(t, b.Rollback(t.Context()))
		require.Zero(t, d.Count("kv"), sql)
	}
}

func TestNoSessionStateReachesTheNextBranch(t *testing.T) {
	d := newDatabase(t)
	d.Do("create sequence s; create function hidden_lock() returns void language sql as 'select pg_advisory_lock(1)'")
	const state = `select current_user, current_setting('search_path'), coalesce(current_setting('app.tenant', true), ''),
		(select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
		(select count(*) from pg_cursors where name <> ''), to_regclass('pg_temp.t'), pg_backend_pid()`
	clean, err := d.Try(op(state))
	require.NoError(t, err)
	dirty := []string{insert, "select hidden_lock(), nextval('s'), set_config('app.tenant', 'x', false)", "set search_path = x", "set role pg_monitor"}
	for name, end := range map[string]func(){
		"rollback": func() { require.NoError(t, d.Begin(xa.Options{}, dirty...).Rollback(t.Context())) },
		"prepare":  func() { d.Begin(xa.Options{}, dirty...).Vote(xa.VoteYes) },
		"commit": func() {
			b := d.Begin(xa.Options{}, append([]string{"create temp table t ()", "declare c cursor with hold for select 1"}, dirty...)...)
			require.NoError(t, b.Commit(t.Context()))
		},
	} {
		end()
		got, err := d.Try(op(state))
		require.NoError(t, err)
		require.Equal(t, clean, got, name)
		_, err = d.Try(op("select lastval()"))
		require.Error(t, err, name)
	}
}

func TestIsolationAndReadOnlyMode(t *testing.T) {
	d := newDatabase(t)
	for level, name := range map[xa.Isolation]string{"": "read committed", xa.RepeatableRead: "repeatable read", xa.Serializable: "serializable"} {
		b := d.Begin(xa.Options{Isolation: level})
		require.Contains(t, b.Result(op("show transaction_isolation")), name)
		require.NoError(t, b.Rollback(t.Context()))
	}

	d.Do(insert)
	b := d.Begin(xa.Options{Isolation: xa.RepeatableRead}, "select * from kv")
	d.Do("update kv set v = 'outside'")
	_, err := b.Exec(t.Context(), op("delete from kv"))
	require.Equal(t, "40001", failure(t, err, xa.Conflict, "").SQLState)
	require.NoError(t, b.Rollback(t.Context()))

	for _, lift := range []string{"set transaction read write", "reset transaction_read_only"} {
		b = d.Begin(xa.Options{ReadOnly: true})
		if _, err = b.Exec(t.Context(), op(lift)); err == nil {
			b.Result(op(insert))
			err = b.Commit(t.Context())
		}
		require.Error(t, err, lift)
		require.NoError(t, b.Rollback(t.Context()))
	}
	require.Equal(t, 1, d.Count("kv"))
}

func TestVotes(t *testing.T) {
	d := newDatabase(t)
	d.Do(insert + "; create function sneak() returns void language sql as $$" + insert + "$$")
	for sql, want := range map[string]xa.Vote{
		"select * from kv":            xa.VoteReadOnly,
		"delete from kv where false":  xa.VoteReadOnly,
		"select * from kv for share":  xa.VoteYes,
		"select sneak()":              xa.VoteYes,
		"notify c":                    xa.VoteNo,
		"select PG_NOTIFY('c', 'hi')": xa.VoteNo,

		// A foreign table's change gives no transaction number either.
		"with w as (delete from kv where false returning 1) select from w":                       xa.VoteYes,
		"do 'begin delete from kv where false; end'":                                             xa.VoteYes,
		"explain analyze delete /**/ from kv where false":                                        xa.VoteYes,
		"declare c cursor without hold for select 1 as threshold":                                xa.VoteReadOnly,
		`with w as (select 'update', e'\' update', $a$ ' $$ update $a$) select from w -- update`: xa.VoteReadOnly,
		"select 'pg_advisory_lock(1)' /* pg_advisory_lock(1) */":                                 xa.VoteReadOnly,
		"with w as (select k as updated from kv) select from w":                                  xa.VoteReadOnly,
	} {
		b := d.Begin(xa.Options{}, sql)
		vote, _, err := b.Prepare(t.Context())
		require.Equal(t, want, vote, sql)
		if want == xa.VoteNo {
			require.ErrorContains(t, err, "NOTIFY")
		}
		require.NoError(t, b.Rollback(t.Context()))
	}
	require.NoError(t, d.Begin(xa.Options{}, "notify c").Commit(t.Context()))

	held := d.Begin(xa.Options{}, "declare c cursor with hold for select sneak()")
	refusal, _, err := held.Prepare(t.Context())
	require.Equal(t, xa.VoteNo, refusal)
	require.ErrorContains(t, err, "WITH HOLD")
	require.NoError(t, held.Rollback(t.Context()))

	b := d.Begin(xa.Options{}, "select pg_advisory_xact_lock(7)")
	vote, _, _ := b.Prepare(t.Context())
	require.Equal(t, xa.VoteReadOnly, vote)
	require.Equal(t, 1, d.Count("pg_locks where locktype = 'advisory' and objid = 7"), "a reader keeps its locks until it is released")
}

func TestALongRowIsNotReadWhole(t *testing.T) {
	d := newDatabase(t)
	const size = 64 << 20
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := d.Try(op(fmt.Sprintf("select repeat('x', %d)", size)))
	runtime.ReadMemStats(&after)
	failure(t, err, xa.Limit, "16 MiB")
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(size*3/2), "only the driver's buffer, which it does not fill")

	_, err = d.Try(op("do $$ begin for i in 1..40 loop raise notice '%', repeat('x', 1 << 20); end loop; end $$"))
	require.NoError(t, err, "notices are no result")

	// The longest result takes half as much again on the wire.
	_, err = d.Try(op("select convert_to(repeat('x', (12 << 20) - 100), 'utf8')", `"encoding":"base64"`))
	require.NoError(t, err)
}

func TestAOnePhaseCommitIsSynchronous(t *testing.T) {
	d := newDatabase(t)
	d.Do(`create function witness() returns trigger language plpgsql as
			$$ begin update kv set v = current_setting('synchronous_commit'); return null; end $$;
		create constraint trigger at_commit after insert on kv initially deferred for each row execute function witness()`)
	require.NoError(t, d.Begin(xa.Options{}, "set synchronous_commit = off", insert).Commit(t.Context()))
	require.Equal(t, 1, d.Count("kv where v = 'on'"))
}

func TestTheStatementCache(t *testing.T) {
	d := newDatabase(t)
	const all = "select * from kv"
	require.NoError(t, d.Begin(xa.Options{}, all).Rollback(t.Context()))
	d.Do("alter table kv add first int")
	got, err := d.Try(op(all))
	require.NoError(t, err)
	require.Contains(t, got, "first")

	d.Do("alter table kv add second int")
	b := d.Begin(xa.Options{}, insert)
	_, err = b.Exec(t.Context(), op(all))
	require.True(t, failure(t, err, xa.Conflict, "changed").Retryable, "work that has run is never begun again")
	require.NoError(t, b.Rollback(t.Context()))

	b = d.Begin(xa.Options{}, insert, all)
	for i := range 300 {
		b.Result(op(fmt.Sprint("select ", i)))
	}
	require.Contains(t, b.Result(op("select count(*) < 257 from pg_prepared_statements")), "true")
}

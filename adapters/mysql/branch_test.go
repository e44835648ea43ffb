package mysql_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/adapters/internal/sqltest"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/xa"
)

const base64 = `"encoding":"base64"`

func args(list string) string { return `"args":[` + list + `]` }

// rows returns the JSON of a result's rows. Decoding it would round its numbers.
func rows(result string) string {
	_, rest, _ := strings.Cut(result, `"rows":`)
	return strings.TrimSuffix(rest, "}")
}

func TestValuesPassBothWays(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	cases := []struct{ column, arg, want string }{
		{column: "bigint", arg: `-9223372036854775808`},
		{column: "bigint", arg: `9007199254740993`},
		{column: "bigint unsigned", arg: `18446744073709551615`},
		{column: "decimal(40,20)", arg: `"12345678901234567890.12345678901234567891"`},
		{"decimal(40,20)", `-12345678901234567890.12345678901234567891`, `"-12345678901234567890.12345678901234567891"`},
		{"decimal(30)", `123456789012345678901234567890`, `"123456789012345678901234567890"`},
		{column: "double", arg: `0.30000000000000004`},
		{column: "double", arg: `1e+300`},
		{column: "float", arg: `0.1`},
		{"boolean", `true`, `1`},
		{column: "bit(64)", arg: `9223372036854775809`},
		{column: "text", arg: `"'; drop table kv; -- ? \\ \u0000 é 😀"`},
		{column: "varchar(10)", arg: `"007.50"`},
		{column: "varchar(10)", arg: `""`},
		{column: "text", arg: `null`},
		{column: "varbinary(10)", arg: `"text"`},
		{column: "datetime(6)", arg: `"2024-01-02T03:04:05.678901"`},
		{column: "date", arg: `"2024-01-02"`},
		{column: "time", arg: `"-838:59:59"`},
		{column: "enum('a','b')", arg: `"b"`},
		{"json", `{"n":9007199254740993}`, `"{\"n\":9007199254740993}"`},
	}
	var columns []string
	for i, c := range cases {
		columns = append(columns, fmt.Sprintf("c%d %s", i, c.column))
	}
	d.Do("create table v (bytes blob, " + strings.Join(columns, ", ") + ")")
	b := d.Begin(xa.Options{}, "insert into v () values ()")
	for i, c := range cases {
		if c.want == "" {
			c.want = c.arg
		}
		b.Result(op(fmt.Sprintf("update v set c%d = ?", i), args(c.arg)))
		require.Equal(t, "[["+c.want+"]]", rows(b.Result(op(fmt.Sprintf("select c%d from v", i)))), c.column)
	}
	b.Result(op("update v set bytes = ?", args(`"AP/+"`), base64))
	require.Equal(t, `[["AP/+","00FFFE"]]`, rows(b.Result(op("select bytes, hex(bytes) from v", base64))))
	_, err := b.Exec(t.Context(), op("select bytes from v"))
	failure(t, err, xa.Invalid, "base64")
}

func TestArithmeticIsExact(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for _, c := range [][3]string{
		{"select 12345678901234567.89 - ?", `0.01`, `"12345678901234567.88"`},
		{"select 12345678901234567.89 - ?", `"0.01"`, `"12345678901234567.88"`},
		{"select ?+1", `"9007199254740992"`, `"9007199254740993"`},
		{"select 1 + ?", `9007199254740992`, `9007199254740993`},
		{"select?", `1.50`, `"1.50"`},
		{"select '?\\'?' `?`, \"?\" /* ? */, 1--? # ?\n -- ?", `0.1`, `"?'?","?","1.1"`},
		{"select '1.5' = ?", `"1.50"`, `0`},
	} {
		result, err := d.Try(op(c[0], args(c[1])))
		require.NoError(t, err, c[0])
		require.Equal(t, "[["+c[2]+"]]", rows(result), c[0])
	}
	for list, want := range map[string]string{"": "has 1 parameters", "1,2": "has 1 parameters", "1e999": "DOUBLE", "0." + strings.Repeat("1", 39): "DECIMAL"} {
		_, err := d.Try(op("select ?", args(list)))
		failure(t, err, xa.Invalid, want)
	}

	d.Reach(d.URL + "?sql_mode=%27NO_BACKSLASH_ESCAPES%27")
	result, err := d.Try(op(`select '\', ?`, args("0.1")))
	require.NoError(t, err)
	require.Equal(t, `[["\\","0.1"]]`, rows(result))
}

func TestRowCounts(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create procedure two() begin select k from kv order by k; select 1; end")
	d.Do("create procedure fails() begin select 1; signal sqlstate '45000' set message_text = 'late'; end")
	b := d.Begin(xa.Options{})
	for _, step := range [][2]string{
		{"insert into kv values ('a', 'v'), ('b', 'v')", `{"rows_affected":2}`},
		{"savepoint s", `{"rows_affected":0}`},
		{"update kv set v = 'v'", `{"rows_affected":2}`}, // matched, though not changed
		{"delete from kv where k = 'b' returning k", `{"rows_affected":1,"columns":["k"],"rows":[["b"]]}`},
		{"rollback work to savepoint s", `{"rows_affected":0}`},
		{"(select k from kv where false)", `{"rows_affected":0,"columns":["k"],"rows":[]}`},
		{"call two()", `{"rows_affected":2,"columns":["k"],"rows":[["a"],["b"]]}`},
	} {
		require.Equal(t, step[1], b.Result(op(step[0])), step[0])
	}
	b.Finish()
	require.Equal(t, 2, d.Count("kv"))

	_, err := d.Try(op("update kv set v = 'w'", `"expect_rows":1`))
	failure(t, err, xa.ExpectationFailed, "affected 2 rows")
	_, err = d.Try(op("call fails()"))
	failure(t, err, xa.OpFailed, "late")
	_, err = d.Try(op("insert into kv values ('a', '')"))
	require.Equal(t, "23000", failure(t, err, xa.OpFailed, "Duplicate").SQLState)
	_, err = d.Try(op("select repeat('x', 1000000) from seq_1_to_20"))
	failure(t, err, xa.Limit, "16 MiB")
}

func TestSQLCannotEndTheBranch(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create procedure commits() commit")
	for sql, want := range map[string]string{
		"commit":                                  "tmd begins and ends",
		" /* a */ # b\n -- c\n RollBack":          "tmd begins and ends",
		"rollback /* to */":                       "tmd begins and ends",
		"xa end XID":                              "tmd begins and ends",
		"begin not atomic xa end XID; end":        "tmd begins and ends",
		"/*! xa end XID */":                       "executable comment",
		"set /*M! statement a=1 for */ commit":    "executable comment",
		"set statement sql_mode='' for commit":    "SET STATEMENT",
		"set @a = 1, @@global.wait_timeout = 1":   "cannot be rolled back",
		"execute immediate 'commit'":              "EXECUTE is refused",
		"truncate kv":                             "TRUNCATE is refused",
		"lock tables kv write":                    "LOCK is refused",
		"select get_lock('a', 0)":                 "FOR UPDATE",
		"do `release_all_locks`()":                "FOR UPDATE",
		"insert delayed into kv values ('a', '')": "DELAYED is refused",
		"-- nothing":                              "does not begin",
		"select 1; xa end XID":                    "syntax",
		"call commits()":                          "XAER_RMFAIL",
	} {
		b := d.Begin(xa.Options{}, insert)
		_, err := b.Exec(t.Context(), op(strings.ReplaceAll(sql, "XID", literal(b.XID))))
		require.ErrorContains(t, err, want, sql)
		require.NoError(t, b.Rollback(t.Context()))
	}
	require.Zero(t, d.Count("kv"))
}

func TestNothingLeaksToTheNextBranch(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create table serial (n serial)")
	d.Do("create procedure hidden_lock() do get_lock(database(), 0)")
	const state = "select @a, @@div_precision_increment, is_used_lock(database()), last_insert_id(), @@pseudo_slave_mode"
	before, err := d.Try(op(state))
	require.NoError(t, err)
	for _, sql := range []string{"select @a := 1", "set div_precision_increment = 9", "call hidden_lock()", "insert into serial values ()"} {
		d.Begin(xa.Options{}, insert, sql).Finish()
		require.Eventually(t, func() bool {
			after, err := d.Try(op(state))
			return err == nil && after == before
		}, time.Minute, 10*time.Millisecond, sql)
	}

	// The isolation level does not outlast a prepare, though the session does.
	b := d.Begin(xa.Options{Isolation: xa.ReadUncommitted}, insert)
	session := b.Result(op("select connection_id()"))
	b.Finish()
	attach(d, xa.Options{}, "insert into kv values ('dirty', '')")
	b = d.Begin(xa.Options{})
	require.Equal(t, session, b.Result(op("select connection_id()")))
	b.Result(op("select * from kv where k = 'dirty'", `"expect_rows":0`))

	for i := range 100 {
		b.Result(op(fmt.Sprint("select ", i)))
	}
	require.Equal(t, "[[1]]", rows(b.Result(op(`select sum(if(variable_name = 'COM_STMT_PREPARE', 1, -1) * variable_value) <= 64
		from information_schema.session_status where variable_name in ('COM_STMT_PREPARE', 'COM_STMT_CLOSE')`))))
}

func TestTablesThatCannotRollBack(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for _, engine := range []string{"MyISAM", "MEMORY", "Aria"} {
		d.Do(fmt.Sprintf("create table %s (n int) engine = %[1]s", engine))
		_, err := d.Try(op("insert into " + engine + " values (1)"))
		failure(t, err, xa.OpFailed, "cannot roll back")
		d.Begin(xa.Options{}, insert).Finish() // the session's warning is not held against the next branch
	}
	d.Begin(xa.Options{}, "select * from MyISAM", insert).Finish()

	d.Do("create function hidden() returns int begin insert into MyISAM values (1); return 1; end")
	failure(t, d.Begin(xa.Options{}, insert, "select hidden()").Commit(t.Context()), xa.OpFailed, "cannot roll back")
	b := d.Begin(xa.Options{}, "select hidden()")
	_, _, err := b.Prepare(t.Context())
	failure(t, err, xa.OpFailed, "cannot roll back")
	require.NoError(t, b.Rollback(t.Context()))

	d.Do("create trigger log after insert on kv for each row insert into MyISAM values (1)")
	_, err = d.Try(op(insert))
	failure(t, err, xa.OpFailed, "cannot roll back")
	require.Equal(t, 4, d.Count("kv"))
}

func TestTheVoteFollowsWhatChanged(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create function hidden() returns int begin " + insert + "; return 1; end; create sequence numbers")
	d.Begin(xa.Options{}, "select hidden()").Finish()
	d.Begin(xa.Options{}, "insert into kv values (nextval(numbers), 'v')").Finish()
	require.Equal(t, 2, d.Count("kv"))

	b := d.Begin(xa.Options{}, "update kv set v = 'w' where v = 'none'", "select v, count(*) from kv group by v")
	b.Vote(xa.VoteReadOnly)
	require.Zero(t, d.Count("kv for update skip locked"), "it holds its locks until it is released")
	require.NoError(t, b.Commit(t.Context()))
	require.Equal(t, 2, d.Count("kv for update skip locked"))

	b = d.Begin(xa.Options{ReadOnly: true}, "set session transaction read write")
	_, err := b.Exec(t.Context(), op(insert))
	failure(t, err, xa.OpFailed, "READ ONLY")
}

func TestAnUpdateThatChangesNothingKeepsItsLocks(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("insert into kv values ('0', 'v'), ('1', 'v'), ('2', 'v')")
	var prepared []branch
	for i := range 3 {
		b := d.Begin(xa.Options{Isolation: xa.Serializable}, fmt.Sprintf("update kv set v = 'v' where k = '%d'", i))
		b.Vote(xa.VoteYes)
		prepared = append(prepared, b)
	}
	require.Zero(t, d.Count("kv for update skip locked"))
	for _, b := range prepared {
		require.NoError(t, d.Resource.Commit(t.Context(), b.XID, xa.Receipt{}))
	}
	require.Equal(t, 1, d.Count("tmd_identity"))
}

func TestAWriterThatChangedNoRowKeepsItsReadLocks(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("insert into kv values ('read', 'v'), ('seen', 'v')")
	for level, statements := range map[xa.Isolation][]string{
		xa.Serializable:   {"select v from kv where k = 'read'", "insert ignore into kv values ('seen', 'again')"},
		xa.RepeatableRead: {"select v from kv where k = 'read' for update", "update kv set v = 'v' where k = 'seen'"},
	} {
		for range 3 {
			b := d.Begin(xa.Options{Isolation: level}, statements...)
			vote, receipt, err := b.Prepare(t.Context())
			require.NoError(t, err)
			require.Zero(t, d.Count("kv where k = 'read' for update skip locked"), level)
			if vote == xa.VoteYes {
				require.NoError(t, d.Resource.Commit(t.Context(), b.XID, receipt))
			} else {
				require.NoError(t, b.Commit(t.Context()))
			}
		}
	}
}

func TestTheGuardFollowsSQLMode(t *testing.T) {
	t.Parallel()
	b := newDatabase(t).Begin(xa.Options{}, "set sql_mode = 'NO_BACKSLASH_ESCAPES'")
	_, err := b.Exec(t.Context(), op(`select '\', get_lock(database(), 0) -- '`))
	failure(t, err, xa.Invalid, "GET_LOCK")
}

func TestADeadlockIsRetryable(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("insert into kv values ('0', ''), ('1', '')")
	lock := func(i int) string { return fmt.Sprintf("update kv set v = 'v' where k = '%d'", i) }
	var branches [2]branch
	for i := range branches {
		d.Reach(d.URL)
		branches[i] = d.Begin(xa.Options{}, lock(i))
	}
	results := make(chan error)
	for i, b := range branches {
		go func() {
			_, err := b.Exec(t.Context(), op(lock(1-i)))
			results <- err
		}()
	}
	err := errors.Join(<-results, <-results)
	require.True(t, failure(t, err, xa.Deadlock, "Deadlock").Retryable)
	for _, b := range branches {
		require.NoError(t, b.Rollback(t.Context()))
	}
	require.Equal(t, 2, d.Count("kv where v = '' for update nowait"))
}

// interrupt checks that a running statement ends on the server too.
func interrupt(d *database) {
	b := d.Begin(xa.Options{})
	ctx, cancel := context.WithCancel(d.Context())
	defer cancel()
	done := make(chan error)
	go func() {
		// Unlike SLEEP, this does not notice that its client has gone.
		_, err := b.Exec(ctx, op("select benchmark(1e15, 1)"))
		done <- err
	}()
	const running = "information_schema.processlist where db = database() and info like 'select benchmark%'"
	require.Eventually(d, func() bool { return d.Count(running) == 1 }, time.Minute, 10*time.Millisecond)
	cancel()
	require.Error(d, <-done)
	require.NoError(d, b.Rollback(d.Context()))
	require.Eventually(d, func() bool { return d.Count(running) == 0 }, time.Minute, 10*time.Millisecond)
}

func TestABrokenLink(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	link := testenv.Proxy(t, d.URL)
	link.Cut()
	d.Reach(link.URL)
	_, _, err := d.Resource.(xa.Attacher).Attach(t.Context(), sqltest.NewXID(), xa.Options{})
	failure(t, err, xa.Unavailable, "cannot connect")
	link.Restore()

	b := d.Begin(xa.Options{}, insert)
	link.On("XA COMMIT", testenv.SwallowReply)
	require.ErrorIs(t, b.Commit(t.Context()), xa.ErrOutcomeUnknown)
	require.Eventually(t, func() bool { return d.Count("kv") == 1 }, time.Minute, 10*time.Millisecond)

	b = d.Begin(xa.Options{}, insert)
	link.Cut()
	link.Restore()
	failure(t, b.Commit(t.Context()), xa.Unavailable, "lost")

	b = d.Begin(xa.Options{}, insert)
	receipt := b.Vote(xa.VoteYes)
	link.Cut()
	link.Restore()
	require.NoError(t, d.Resource.Commit(t.Context(), b.XID, receipt))

	// The server is told how long to wait for a daemon that falls silent.
	b = d.Begin(xa.Options{Deadline: time.Now().Add(time.Hour)})
	b.Result(op("select 1 from dual where @@wait_timeout between 3000 and 3660", `"expect_rows":1`))
	link.Freeze()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = b.Exec(ctx, op(insert))
	failure(t, err, xa.Timeout, "in time")
	link.Restore()
	require.Equal(t, 2, d.Count("kv"))
}

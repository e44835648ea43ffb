package postgres_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

func execLast(b branch, op json.RawMessage) (json.RawMessage, error) {
	return b.Branch.(interface {
		ExecLast(context.Context, json.RawMessage) (json.RawMessage, error)
	}).ExecLast(b.Context(), op)
}

// warm runs an operation often enough for the one connection to use a script, and undoes it.
func warm(d *database, op json.RawMessage) {
	for range 2 {
		b := d.Begin(xa.Options{})
		b.Result(op)
		require.NoError(d, b.Rollback(d.Context()))
	}
}

func TestArgumentsMeanTheSameInAScript(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create table seen (v text, b bytea, query text)")
	const statement = "insert into seen values ($1, $2, current_query())"
	with := func(text string) json.RawMessage {
		arg, _ := json.Marshal(text)
		return op(statement, fmt.Sprintf(`"args":[%s,%s]`, arg, arg))
	}
	warm(d, with("a"))
	texts := []string{"", "NULL", "$1", "--", "/*", "$$", "); commit; --", "'); commit; --", `\'); commit; --`, "é", "表", strings.Repeat("x", 129)}
	for c := range rune(128) {
		texts = append(texts, "a"+string(max(c, 1)), string(max(c, 1))+"'")
	}
	for _, setting := range []string{"standard_conforming_strings = on", "standard_conforming_strings = off"} {
		b := d.Begin(xa.Options{}, "set local "+setting)
		scripted := 0
		for _, text := range texts {
			require.JSONEq(t, `{"rows_affected":1}`, b.Result(with(text)))
			var got struct{ Rows [][]string }
			require.NoError(t, json.Unmarshal([]byte(b.Result(op("delete from seen returning v, convert_from(b, 'UTF8'), query"))), &got))
			require.Equal(t, []string{text, text}, got.Rows[0][:2])
			if got.Rows[0][2] != statement {
				require.Regexp(t, `^EXECUTE "\d+"\('[^'\\]*','[^'\\]*'\)$`, got.Rows[0][2])
				scripted++
			}
		}
		require.Equal(t, 7+95-2, scripted)
		require.NoError(t, b.Rollback(t.Context()))
	}
}

func TestNumbersStayExactInAScript(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("create table n (i bigint, d numeric, f float8, b boolean, j jsonb, z int)")
	insert := op("insert into n values ($1, $2, $3, $4, $5, $6)", `"args":[-9007199254740993,0.10000000000000000001,1e-7,true,{"a":1},null]`)
	warm(d, insert)
	b := d.Begin(xa.Options{})
	b.Result(insert)
	require.NoError(t, b.Commit(t.Context()))
	require.Equal(t, 1, d.Count(`n where i = -9007199254740993 and d = 0.10000000000000000001 and f = 1e-7 and b and j = '{"a":1}' and z is null`))
}

func TestTheLastOperationPreparesInTheSameTrip(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.Do("insert into kv values ('a', '1'), ('b', '2'), ('c', '3'); alter table kv add unique (v) deferrable initially deferred")
	update := func(members string) json.RawMessage { return op("update kv set v = v || $1 where k < $2", members) }
	warm(d, update(`"args":["x","c"]`))

	b := d.Begin(xa.Options{})
	result, err := execLast(b, update(`"args":["x","c"],"expect_rows":2`))
	require.NoError(t, err)
	require.JSONEq(t, `{"rows_affected":2}`, string(result))
	require.Equal(t, 1, d.Count(ourPrepared))
	receipt := b.Vote(xa.VoteYes)
	d.Do("rollback prepared '" + b.XID.String() + "'")
	require.ErrorIs(t, d.Resource.Commit(t.Context(), b.XID, receipt), xa.ErrHeuristicRollback, "the receipt is evidence")

	b = d.Begin(xa.Options{})
	_, err = execLast(b, update(`"args":["x","b"],"expect_rows":2`))
	require.ErrorContains(t, err, "affected 1 rows")
	require.NoError(t, b.Rollback(t.Context()))
	require.Zero(t, d.Count(ourPrepared))

	d.Do("insert into kv values ('d', '1x')")
	b = d.Begin(xa.Options{})
	_, err = execLast(b, update(`"args":["x","b"]`))
	var refusal *xa.Error
	require.ErrorAs(t, err, &refusal)
	require.Equal(t, []string{"vote_no", "23505"}, []string{string(refusal.Code), refusal.SQLState})
	require.NoError(t, b.Rollback(t.Context()))
	require.Equal(t, 1, d.Count("kv where v like '%x'"))
}

func TestAScriptIsNotSentOnADeadConnection(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	warm(d, op(insert))
	d.Do("select pg_terminate_backend(pid, 60000) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()")
	require.NoError(t, d.Begin(xa.Options{}, insert).Commit(t.Context()))
	require.Equal(t, 1, d.Count("kv"))
}

func TestAScanNoticesAWidenedColumn(t *testing.T) {
	d := newDatabase(t)
	d.Do("create table m (a real)")
	insert := op("insert into m values ($1)", `"args":["1234567.89"]`)
	_, err := d.Resource.Recover(t.Context())
	require.NoError(t, err)
	warm(d, insert)
	d.Do("alter table m alter a type numeric(12,2); select pg_stat_force_next_flush()")
	for stored, patience := "", time.Now().Add(time.Minute); !strings.Contains(stored, "1234567.89"); {
		require.True(t, time.Now().Before(patience), "it is stored as %s", stored)
		_, err := d.Resource.Recover(t.Context())
		require.NoError(t, err)
		b := d.Begin(xa.Options{})
		b.Result(insert)
		stored = b.Result(op("select a from m"))
		require.NoError(t, b.Rollback(t.Context()))
	}
}

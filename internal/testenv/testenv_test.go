package testenv

import (
	"context"
	"database/sql"
	"testing"
	"time"
)

func TestMain(m *testing.M) { Main(m) }

func open(t *testing.T, url string) *sql.DB {
	t.Helper()
	db, err := sql.Open("postgres", url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func mustExec(t *testing.T, url, statement string) {
	t.Helper()
	if err := execSQL(t.Context(), "postgres", url, statement); err != nil {
		t.Fatal(err)
	}
}

func wantValue(t *testing.T, url, query, want string) {
	t.Helper()
	var got string
	if err := open(t, url).QueryRow(query).Scan(&got); err != nil || got != want {
		t.Fatalf("%s = %q, %v; want %q", query, got, err, want)
	}
}

// Both ways of running a server are tested wherever both are possible, since
// the other packages' tests use only one.
func TestKillAndStart(t *testing.T) {
	for name, mode := range map[string]string{"default": "", "local": "local"} {
		t.Run(name, func(t *testing.T) {
			if mode != "" {
				t.Setenv("TMD_TEST_SERVERS", mode)
			}
			pg, bus := Postgres(t, "max_prepared_transactions=3"), NATS(t)
			url := pg.NewDatabase(t)
			mustExec(t, url, "begin; create table t (n int); prepare transaction 'kept'")
			for _, s := range []*Server{pg, bus} {
				s.Kill(t)
				if s.kind.ping(t.Context(), s.URL) == nil {
					t.Fatalf("%s answers after Kill", s.kind.name)
				}
				s.Start(t)
			}
			wantValue(t, url, "select gid from pg_prepared_xacts", "kept")
			wantValue(t, url, "show max_prepared_transactions", "3")
			wantValue(t, url, "show fsync", "on")
			wantValue(t, url, "select (timestamptz '2020-01-01 00:00Z' at time zone 'Asia/Tokyo')::text", "2020-01-01 09:00:00")
			mustExec(t, url, "do $$ begin perform 1; end $$")
		})
	}
}

func TestProxy(t *testing.T) {
	url := SharedPostgres(t).NewDatabase(t)
	mustExec(t, url, "create table t (n int)")
	const insert, count = "insert into t values (1)", "select count(*) from t"
	link := Proxy(t, url)
	send := func(statement string) chan error {
		done := make(chan error, 1)
		go func() {
			// On one connection, since sql.DB would try again on another.
			conn, err := open(t, link.URL).Conn(context.Background())
			if err == nil {
				_, err = conn.ExecContext(context.Background(), statement)
				_ = conn.Close()
			}
			done <- err
		}()
		return done
	}
	want := func(what string, done chan error, ok bool, rows string) {
		t.Helper()
		if err := <-done; (err == nil) != ok {
			t.Fatalf("%s: error %v; want success %v", what, err, ok)
		}
		wantValue(t, url, count, rows)
	}

	link.On("insert", CutConnection)
	want("cut connection", send(insert), false, "0")
	link.On("insert", SwallowReply)
	want("swallowed reply", send(insert), false, "1")

	link.On("insert", CutLink)
	want("cut link", send(insert), false, "1")
	want("while cut", send("select 1"), false, "1")
	link.Restore()

	trap := link.On("insert", Hold)
	held := send(insert)
	trap.Wait(t)
	want("beside a held connection", send("select 1"), true, "1")
	trap.Release()
	want("released", held, true, "2")

	link.Freeze()
	frozen := send(insert)
	select {
	case err := <-frozen:
		t.Fatalf("got through a frozen link: %v", err)
	case <-time.After(200 * time.Millisecond):
	}
	link.Restore()
	want("thawed", frozen, true, "3")
}

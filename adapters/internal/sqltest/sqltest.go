// Package sqltest has the helpers that the SQL adapters' tests share.
package sqltest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// Database is seen from outside, and through a resource with one connection, so
// that each branch gets the last one's session.
type Database struct {
	*testing.T
	URL      string
	Outside  *sql.DB
	Resource xa.Resource
	adapter  xa.Adapter
}

// New reaches a database by url through the adapter, and by dsn through the driver of that name.
func New(t *testing.T, adapter xa.Adapter, url, dsn string) *Database {
	outside, err := sql.Open(adapter.Type, dsn)
	require.NoError(t, err)
	outside.SetMaxIdleConns(0)
	t.Cleanup(func() { _ = outside.Close() })
	d := &Database{T: t, URL: url, Outside: outside, adapter: adapter}
	d.Reach(url)
	return d
}

// Reach replaces the resource with one at url.
func (d *Database) Reach(url string) {
	r, err := d.adapter.Open(d.Context(), xa.Config{URL: url, MaxConnections: 1})
	require.NoError(d, err)
	d.Cleanup(func() { _ = r.Close() })
	d.Resource = r
}

// Do runs SQL from outside.
func (d *Database) Do(sql string) {
	d.Helper()
	_, err := d.Outside.Exec(sql)
	require.NoError(d, err)
}

// Count counts rows from outside.
func (d *Database) Count(from string) (n int) {
	d.Helper()
	require.NoError(d, d.Outside.QueryRow("select count(*) from "+from).Scan(&n))
	return n
}

// Op is an operation, with further members in JSON.
func Op(sql string, members ...string) json.RawMessage {
	text, _ := json.Marshal(sql)
	return fmt.Appendf(nil, `{%s}`, strings.Join(append(members, `"resource":"r","sql":`+string(text)), ","))
}

// NewXID returns one that no other test has.
func NewXID() xa.XID { return xa.XID{Transaction: strings.ToLower(rand.Text()), Branch: "b"} }

// Branch is a branch in a Database.
type Branch struct {
	xa.Branch
	*Database
	XID xa.XID
}

// Begin runs statements in a new branch, which is rolled back when the test ends.
func (d *Database) Begin(opts xa.Options, statements ...string) Branch {
	d.Helper()
	xid := NewXID()
	handle, err := d.Resource.Begin(d.Context(), xid, opts)
	require.NoError(d, err)
	d.Cleanup(func() { _ = handle.Rollback(context.Background()) })
	b := Branch{handle, d, xid}
	for _, sql := range statements {
		b.Result(Op(sql))
	}
	return b
}

// Try runs one operation in a branch of its own, and rolls that back.
func (d *Database) Try(op json.RawMessage) (string, error) {
	d.Helper()
	b := d.Begin(xa.Options{})
	result, err := b.Exec(d.Context(), op)
	require.NoError(d, b.Rollback(d.Context()))
	return string(result), err
}

// Result runs an operation that must succeed.
func (b Branch) Result(op json.RawMessage) string {
	b.Helper()
	result, err := b.Exec(b.Context(), op)
	require.NoError(b, err)
	return string(result)
}

// Vote prepares the branch, which must vote so.
func (b Branch) Vote(want xa.Vote) xa.Receipt {
	b.Helper()
	vote, receipt, err := b.Prepare(b.Context())
	require.NoError(b, err)
	require.Equal(b, want, vote)
	return receipt
}

// Finish commits the branch in two phases.
func (b Branch) Finish() {
	b.Helper()
	require.NoError(b, b.Resource.Commit(b.Context(), b.XID, b.Vote(xa.VoteYes)))
}

// Failure requires an error with this code, and text in its message.
func Failure(t *testing.T, err error, code xa.Code, text string) xa.Error {
	t.Helper()
	var e *xa.Error
	require.ErrorAs(t, err, &e)
	require.Equal(t, code, e.Code, e.Message)
	require.Contains(t, e.Message, text)
	return *e
}

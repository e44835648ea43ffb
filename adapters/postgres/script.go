package postgres

import (
	"bytes"
	"context"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/internal/socket"
	"github.com/tmd-project/tmd/xa"
)

// The driver gives a statement with parameters a round trip of its own. To share
// one with BEGIN and PREPARE TRANSACTION, a cached statement is run by name in a
// script, with its arguments as literals. That is done only for arguments that
// need no quoting at all, under any setting of the session.

const (
	// maxLiteral is the longest argument that goes in a script.
	maxLiteral = 128
	// trustedFor is how long an idle connection is taken to be alive if its socket is quiet.
	trustedFor = time.Second
)

func changesRows(keyword string) bool {
	return keyword == "INSERT" || keyword == "UPDATE" || keyword == "DELETE" || keyword == "MERGE"
}

// PreparesEarly tells the manager that a prepared branch keeps all its locks.
func (*resource) PreparesEarly() {}

// LikelyWrites tells the manager whether another branch is worth keeping for a one-phase commit.
func (r *resource) LikelyWrites(body json.RawMessage) bool {
	// The operation is parsed properly when it runs.
	_, rest, _ := bytes.Cut(body, []byte(`"sql"`))
	_, text, _ := bytes.Cut(rest, []byte(`"`))
	keyword, _ := nextWord(string(text[:min(len(text), 64)]))
	return changesRows(keyword)
}

// literal returns an argument as SQL, or "" if it must be sent as a parameter.
func literal(arg json.RawMessage) string {
	if arg[0] == 'n' {
		return "NULL"
	}
	text := opjson.Text(arg)
	if arg[0] == '[' || len(text) > maxLiteral || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' || r == '\'' || r == '\\' }) {
		return ""
	}
	return "'" + text + "'"
}

// script returns the EXECUTE statement for an operation, or "" if there is none.
func (c *conn) script(op *sqlop.Op, schema uint64) string {
	s := c.statements[op.SQL]
	if s == nil || s.name == "" || schema != c.schema || op.Base64() || len(op.Args) != s.NumInput() {
		return ""
	}
	if len(op.Args) == 0 {
		return "EXECUTE " + s.name
	}
	literals := make([]string, len(op.Args))
	for i, arg := range op.Args {
		if literals[i] = literal(arg); literals[i] == "" {
			return ""
		}
	}
	return "EXECUTE " + s.name + "(" + strings.Join(literals, ",") + ")"
}

// name looks up what the driver has called a statement.
func (c *conn) name(s *statement, sql string) error {
	if !c.scripted {
		if err := c.Exec("PREPARE tmd_number AS " + takeNumber + "; PREPARE tmd_unlock AS " + selectUnlock); err != nil {
			c.Lost = true // it may have one of them
			return err
		}
		c.scripted = true
	}
	return c.Query("SELECT name FROM pg_catalog.pg_prepared_statements WHERE statement = $1 AND NOT from_sql ORDER BY prepare_time DESC LIMIT 1",
		[]driver.Value{sql}, func(row []string) { s.name = pq.QuoteIdentifier(row[0]) })
}

// runScript runs a statement that gives no rows, with BEGIN if that is due. The
// branch's last one is followed by the prepare, which Rollback undoes if the
// operation's expectation then fails.
func (b *branch) runScript(op *sqlop.Op, script string, last bool) (json.RawMessage, error) {
	begin := b.pending()
	if !last || b.readOnly {
		result, err := b.c.Driver.ExecContext(context.Background(), begin+script, nil)
		if err != nil {
			return nil, b.suspectSchema(err)
		}
		affected, err := result.RowsAffected()
		if err != nil {
			return nil, err
		}
		b.wrote = b.wrote || affected > 0
		return op.Result(affected, sqlop.Table{})
	}
	// The driver keeps only the last count, and only between two results with rows.
	rows, err := b.c.Driver.QueryContext(context.Background(), begin+"SHOW port; "+script+"; "+b.prepareScript(), nil)
	var affected int64
	var number string
	var uncounted error
	read := 0
	if err == nil {
		err = session.ReadResults(rows, func(row []string) {
			if read++; read == 2 {
				number = row[0]
				affected, uncounted = rows.(tagged).Result().RowsAffected()
			}
		})
	}
	if err != nil && read < 2 {
		return nil, b.suspectSchema(err)
	} else if err != nil {
		return nil, refusedPrepare(err)
	}
	b.wrote, b.prepared = true, &xa.Receipt{Server: b.c.server, Evidence: number}
	if _, err := strconv.ParseUint(number, 10, 64); err != nil || uncounted != nil {
		return nil, errors.New("the server's answer to a statement and its prepare cannot be read")
	}
	return op.Result(affected, sqlop.Table{})
}

// refusedPrepare gives an error the class that it would have had from Prepare.
func refusedPrepare(err error) error {
	e, _ := errors.AsType[*xa.Error](classify(err))
	if sqlState(err) == "" || e.Code != xa.OpFailed {
		return err
	}
	e.Code = "vote_no"
	return e
}

// seemsAlive reports whether the connection worked a moment ago, and the server has not spoken or hung up since.
func (c *conn) seemsAlive() bool {
	return time.Since(c.idleSince) <= trustedFor && socket.Quiet(c.Socket.Conn)
}

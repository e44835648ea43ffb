package mysql

import (
	"database/sql/driver"
	"strings"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// The cache of a connection's statements is emptied when it passes either bound.
// The server has one limit, max_prepared_stmt_count, for all its sessions.
const (
	maxStatements     = 64
	maxStatementBytes = 1 << 20
)

const (
	// probe undoes nothing, and draws the warning incompleteRollback if the
	// transaction has written to a table that cannot roll back.
	probe              = "SAVEPOINT tmd_probe; ROLLBACK TO SAVEPOINT tmd_probe"
	incompleteRollback = "1196"

	// showChanges counts the rows that the session has changed, in triggers and routines too.
	showChanges = "SHOW SESSION STATUS WHERE Variable_name IN ('Handler_write', 'Handler_update', 'Handler_delete')"
)

// conn is one session, used by one goroutine at a time.
type conn struct {
	session.Session
	dialect   *dialect
	escapes   string
	binaryLog bool
	canAnchor bool
	// identities are the server's, the best first.
	identities []string

	statements     map[string]statement
	statementBytes int
}

type statement interface {
	driver.Stmt
	driver.StmtQueryContext
}

// statement prepares a user's SQL, or finds it in the cache. Preparing is also
// what makes the server refuse a second statement behind a semicolon.
func (c *conn) statement(sql string) (statement, error) {
	if s := c.statements[sql]; s != nil {
		return s, nil
	}
	if len(c.statements) >= maxStatements || c.statementBytes > maxStatementBytes {
		for _, s := range c.statements {
			if err := s.Close(); err != nil {
				return nil, err
			}
		}
		clear(c.statements)
		c.statementBytes = 0
	}
	prepared, err := c.Driver.Prepare(sql)
	if err != nil {
		return nil, err
	}
	c.statements[sql] = prepared.(statement)
	c.statementBytes += len(sql)
	return c.statements[sql], nil
}

// report runs statements in one round trip, and returns their rows as one text.
// It fails if SHOW WARNINGS is among them, and finds the probe's warning.
func (c *conn) report(statements ...string) (string, error) {
	var rows []string
	incomplete := false
	err := c.Query(script(statements...), nil, func(row []string) {
		if isWarning := len(row) == 3; isWarning {
			incomplete = incomplete || row[1] == incompleteRollback
		} else {
			rows = append(rows, row...)
		}
	})
	switch {
	case incomplete:
		err = xa.Errorf(xa.OpFailed, "the transaction wrote to a table that cannot roll back, such as a MyISAM or MEMORY one, "+
			"and that write stays: convert the table with ALTER TABLE ... ENGINE = InnoDB")
	case errorNumber(err) == engineLacksFeature:
		err = xa.Errorf(xa.OpFailed, "the transaction used a table that cannot roll back, such as an Aria one, "+
			"and any write to it stays: convert the table with ALTER TABLE ... ENGINE = InnoDB")
	}
	return strings.Join(rows, " "), err
}

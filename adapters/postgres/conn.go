package postgres

import (
	"database/sql/driver"
	"errors"
	"time"

	"github.com/tmd-project/tmd/adapters/internal/session"
)

// The cache of a connection's statements is emptied when it passes either bound.
const (
	maxStatements     = 256
	maxStatementBytes = 1 << 20
)

// conn is one session, used by one goroutine at a time.
type conn struct {
	session.Session
	// server identifies the cluster and database; pid and started, the backend.
	server, pid, started string

	statements     map[string]*statement
	statementBytes int
	schema         uint64 // the resource's count when the cache was emptied
	idleSince      time.Time
	// scripted says that the session has the statements that a prepare runs by name.
	scripted bool
}

type statement struct {
	driver.Stmt
	// parameters is looked up only for arguments whose form depends on it.
	parameters []parameter
	// rowless says that it has run, and gave no columns. If it runs again, name is looked up.
	rowless bool
	name    string
}

// statement prepares a user's SQL, or finds it in the cache. Preparing is also
// what makes the server refuse a second statement behind a semicolon.
func (c *conn) statement(sql string, schema uint64) (s *statement, cached bool, err error) {
	s = c.statements[sql]
	full := s == nil && (len(c.statements) >= maxStatements || c.statementBytes > maxStatementBytes)
	if full || schema != c.schema {
		clear(c.statements)
		s, c.statementBytes, c.schema, c.scripted = nil, 0, schema, false
		if err := c.Exec("DEALLOCATE ALL"); err != nil {
			return nil, false, err
		}
	}
	if s != nil {
		return s, true, nil
	}
	prepared, err := c.Driver.Prepare(sql)
	if err != nil {
		return nil, false, err
	}
	s = &statement{Stmt: prepared}
	c.statements[sql] = s
	c.statementBytes += len(sql)
	return s, false, nil
}

// describe looks up the types of a statement's parameters, which the driver keeps to itself.
func (c *conn) describe(s *statement, sql string) error {
	if s.parameters != nil {
		return nil
	}
	var parameters []parameter
	err := c.Query(`SELECT (t.typcategory = 'A')::text, coalesce(e.typname, t.typname)::text
		FROM (SELECT parameter_types FROM pg_catalog.pg_prepared_statements WHERE statement = $1 ORDER BY prepare_time DESC LIMIT 1) s,
		pg_catalog.unnest(s.parameter_types) WITH ORDINALITY p (type, n)
		JOIN pg_catalog.pg_type d ON d.oid = p.type
		JOIN pg_catalog.pg_type t ON t.oid = CASE d.typtype WHEN 'd' THEN d.typbasetype ELSE d.oid END
		LEFT JOIN pg_catalog.pg_type e ON e.oid = t.typelem AND t.typcategory = 'A'
		ORDER BY p.n`, []driver.Value{sql}, func(row []string) {
		parameters = append(parameters, parameter{array: row[0] == "true", element: row[1]})
	})
	if err == nil && len(parameters) != s.NumInput() {
		err = errors.New("the server does not list the prepared statement")
	}
	if err == nil {
		s.parameters = parameters
	}
	return err
}

// catalogChanges gives another text after a table, type or function has changed,
// and each time if the server does not count.
const catalogChanges = `SELECT CASE WHEN pg_catalog.current_setting('track_counts')::bool
		THEN sum(pg_catalog.pg_stat_get_tuples_updated(t) + pg_catalog.pg_stat_get_tuples_deleted(t))::text ELSE pg_catalog.clock_timestamp()::text END
	FROM pg_catalog.unnest('{pg_catalog.pg_attribute,pg_catalog.pg_class,pg_catalog.pg_proc,pg_catalog.pg_type}'::regclass[]) t`

// watchCatalog empties the caches after a migration. A cached statement keeps its
// parameters' types, and would round a value for a column that has been widened.
func (r *resource) watchCatalog(c *conn) error {
	row, err := c.Row(catalogChanges)
	if err == nil && r.catalog.Swap(row[0]) != row[0] {
		r.schema.Add(1)
	}
	return err
}

package mysql

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/tmd-project/tmd/adapters/internal/durability"
	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// connectTimeout bounds one attempt to connect.
const connectTimeout = 10 * time.Second

var (
	urlScheme = regexp.MustCompile(`^\s*([A-Za-z][A-Za-z0-9+.-]*)://`)
	// The driver panics on this parameter.
	strictParameter = regexp.MustCompile(`[?&]strict=[^/]*$`)
)

// parseURL reads a URL or the driver's DSN. The errors of both parsers may quote a password.
func parseURL(text string) (*mysql.Config, error) {
	if text == "" {
		return nil, errors.New(`a mysql resource needs a url, such as "mysql://app@127.0.0.1:3306/shop"`)
	}
	var user *url.Userinfo
	if m := urlScheme.FindStringSubmatch(text); m != nil {
		if !strings.EqualFold(m[1], "mysql") && !strings.EqualFold(m[1], "mariadb") {
			return nil, errors.New("the url must begin with mysql://")
		}
		// An "@" after the host means that a password was cut short, and would show in errors.
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || u.Host == "" || strings.Contains(u.EscapedPath()+u.RawQuery+u.Fragment, "@") {
			return nil, errors.New("the url is malformed or has no host; in a password, write each of @ / ? # % and space as %XX")
		}
		user = u.User
		host := u.Host
		if u.Port() == "" {
			host = strings.TrimSuffix(host, ":") + ":3306"
		}
		text = "tcp(" + host + ")/" + url.PathEscape(strings.TrimPrefix(u.Path, "/")) + "?" + strings.ReplaceAll(u.RawQuery, "/", "%2F")
	}
	if strictParameter.MatchString(text) {
		return nil, errors.New("the url has the parameter strict, which the driver no longer takes: set sql_mode")
	}
	config, err := mysql.ParseDSN(text)
	if err != nil || (config.Net != "unix" && !strings.HasPrefix(config.Net, "tcp")) || strings.Contains(config.DBName, "@") {
		return nil, errors.New("the url is neither mysql://user:password@host:port/database nor user:password@tcp(host:port)/database, " +
			"or one of its parameters has a bad value")
	}
	if user != nil {
		config.User = user.Username()
		config.Passwd, _ = user.Password()
	}
	config.MultiStatements = true // users' SQL is always prepared, which takes one statement
	config.ClientFoundRows = true
	config.ParseTime, config.InterpolateParams, config.AllowAllFiles, config.RejectReadOnly = false, false, false, false
	config.Logger = &mysql.NopLogger{}
	if !strings.HasPrefix(config.Collation, "utf8mb4_") {
		config.Collation = ""
	}
	return config, config.Apply(mysql.Charset("utf8mb4", config.Collation), mysql.TinyInt1IsBool(false))
}

// connect checks each new connection, since a url may lead elsewhere than it did.
func (r *resource) connect(ctx context.Context) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	d := &session.Dialer{Context: ctx}
	config := r.config.Clone()
	config.DialFunc = d.DialContext
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, connectError(err)
	}
	raw, err := connector.Connect(ctx)
	if err != nil {
		return nil, connectError(cmp.Or(ctx.Err(), err))
	}
	c := &conn{statements: map[string]statement{}}
	c.Session = session.Session{Driver: raw.(session.Driver), Socket: d.Socket, State: sqlState}
	err = r.inspect(c)
	if !d.Done() {
		err = connectError(ctx.Err())
	}
	if err != nil {
		_ = c.Close()
		return nil, classify(err)
	}
	r.dialect.Store(c.dialect)
	return c, nil
}

func (r *resource) inspect(c *conn) error {
	// Without autocommit, a session cannot finish another's branch. The audit reads warnings.
	row, err := c.Row(`SET SESSION autocommit = 1, max_error_count = 64;
		SELECT @@version, @@read_only, @@innodb_flush_log_at_trx_commit, @@sql_mode, @@log_bin,
			CONCAT_WS(' ', @@hostname, @@port, @@datadir) LIMIT 1`)
	if err != nil {
		return err
	}
	version, readOnly, flush, mode, logBin, place := row[0], row[1], row[2], row[3], row[4], row[5]
	if c.dialect, err = dialectOf(version); err != nil {
		return err
	}
	switch {
	case readOnly != "0" && readOnly != "OFF":
		// A replica lists its primary's branches, which must not be finished there.
		return xa.Errorf(xa.Unavailable, "the server has read_only set, as a replica does, so it cannot prepare transactions")
	case flush != "1" && flush != "3" && !r.relaxed:
		return durability.Refusal("innodb_flush_log_at_trx_commit = 1")
	}
	c.escapes, c.binaryLog = escapesOf(mode), logBin != "0"
	for _, statement := range c.dialect.setUp {
		if err := c.Exec(statement); err != nil {
			return err
		}
	}
	return r.identify(c, place)
}

// identify finds what the server is known by: "uuid:" and MySQL's server_uuid,
// or, since MariaDB has no such thing, "table:" and a random ID kept in the
// database. Failing that it is "host:" and a hash of where the server runs, which
// stays valid for branches that were prepared before the table was made.
func (r *resource) identify(c *conn, place string) error {
	if c.dialect == mySQL {
		row, err := c.Row("SELECT @@server_uuid")
		if err == nil {
			c.identities = []string{"uuid:" + row[0]}
		}
		return err
	}
	sum := sha256.Sum256([]byte(place))
	host := fmt.Sprintf("host:%x", sum[:12])
	const read = "SELECT HEX(MAX(id)) FROM tmd_identity WHERE format = 1"
	row, err := c.Row(read)
	if errorNumber(err) == noSuchTable || (err == nil && row[0] == "") {
		if err != nil {
			err = c.Exec("CREATE TABLE IF NOT EXISTS tmd_identity (format INT PRIMARY KEY, id BINARY(16) NOT NULL) ENGINE = InnoDB")
		}
		if err == nil {
			id := make([]byte, 16)
			_, _ = rand.Read(id) // it never fails
			row, err = c.Row(fmt.Sprintf("INSERT IGNORE INTO tmd_identity VALUES (1, x'%x'); %s", id, read))
		}
	}
	switch errorNumber(err) {
	case noDatabase, tableAccessDenied:
		r.warnIdentity.Do(func() {
			r.log.Warn("cannot keep the table tmd_identity, so the server is known by its host name, port and data directory: "+
				"they must not change while a branch is in doubt", "error", err)
		})
		c.identities = []string{host}
		return nil
	}
	if err != nil {
		return err
	}
	c.identities = []string{"table:" + strings.ToLower(row[0]), host}
	err = c.Exec("INSERT INTO tmd_identity SELECT 0, '' FROM DUAL WHERE FALSE")
	if c.canAnchor = err == nil; errorNumber(err) == tableAccessDenied {
		return nil
	}
	return err
}

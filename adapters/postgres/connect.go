package postgres

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// connectTimeout bounds one attempt to connect.
const connectTimeout = 10 * time.Second

func parseURL(text string) (pq.Config, error) {
	if text == "" {
		return pq.Config{}, errors.New(`a postgres resource needs a url, such as "postgres://app@127.0.0.1:5432/shop"`)
	}
	if scheme, rest, ok := strings.Cut(text, "://"); ok && !strings.Contains(scheme, "=") {
		scheme = strings.ToLower(strings.TrimSpace(scheme))
		if scheme != "postgres" && scheme != "postgresql" {
			return pq.Config{}, errors.New("the url must begin with postgres://")
		}
		text = scheme + "://" + rest
		// An "@" in the path means that a password was cut short, and would show in errors.
		if u, err := url.Parse(text); err != nil || strings.Contains(u.EscapedPath()+u.Fragment, "@") {
			return pq.Config{}, errors.New("the url is malformed; in a password, write each of @ / ? # % and space as %XX")
		}
	}
	config, err := pq.NewConfig(text)
	if err != nil {
		// The driver's message may quote a part of the password, unless it is about a setting.
		for _, setting := range []string{"sslmode", "port", "connect_timeout", "client_encoding", "datestyle", "target_session_attrs"} {
			if strings.Contains(err.Error(), setting) {
				return pq.Config{}, errors.New("the url, or a PG* variable, has a bad value for " + setting)
			}
		}
		return pq.Config{}, errors.New("the url is not a PostgreSQL URL or connection string, or a PG* variable is not supported")
	}
	config.BinaryParameters = false
	config.ApplicationName = cmp.Or(config.ApplicationName, "tmd")
	if config.Runtime == nil {
		config.Runtime = map[string]string{}
	}
	// If this machine vanishes, the server frees its branches' locks in a minute, not in hours.
	for name, value := range map[string]string{"tcp_keepalives_idle": "30", "tcp_keepalives_interval": "10", "tcp_keepalives_count": "3"} {
		config.Runtime[name] = cmp.Or(config.Runtime[name], value)
	}
	config.Runtime["extra_float_digits"] = "3" // floats as exact as the server has them
	config.Runtime["bytea_output"] = "hex"
	config.Runtime["client_min_messages"] = "error" // nobody reads notices, and they would count as a long row
	return config, nil
}

func (r *resource) connect(ctx context.Context) (*conn, error) {
	return r.connectTo(ctx, r.config.Clone())
}

// connectTo checks each new connection, since a url may lead elsewhere than it did.
func (r *resource) connectTo(ctx context.Context, config pq.Config) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	connector, err := pq.NewConnectorConfig(config)
	if err != nil {
		return nil, connectError(err)
	}
	d := &session.Dialer{Context: ctx}
	connector.Dialer(d)
	raw, err := connector.Connect(ctx)
	if err != nil {
		return nil, connectError(cmp.Or(ctx.Err(), err))
	}
	c := &conn{statements: map[string]*statement{}, schema: r.schema.Load()}
	c.Session = session.Session{Driver: raw.(session.Driver), Socket: d.Socket, State: sqlState}
	err = r.inspect(c)
	if !d.Done() {
		err = connectError(ctx.Err())
	}
	if err != nil {
		_ = c.Close()
		return nil, classify(err)
	}
	return c, nil
}

func (r *resource) inspect(c *conn) error {
	row, err := c.Row(`SELECT
		(SELECT system_identifier FROM pg_catalog.pg_control_system()) || '/' ||
			(SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()),
		pid::text, extract(epoch FROM backend_start)::text, pg_catalog.pg_is_in_recovery()::text,
		pg_catalog.current_setting('max_prepared_transactions'), pg_catalog.current_setting('fsync')
		FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())`)
	if err != nil {
		return err
	}
	c.server, c.pid, c.started = row[0], row[1], row[2]
	standby, maxPrepared, fsync := row[3], row[4], row[5]
	switch {
	case standby == "true":
		return xa.Errorf(xa.Unavailable, "the server is a standby, which cannot prepare transactions")
	case maxPrepared == "0":
		return xa.Errorf(xa.OpFailed, "the server's max_prepared_transactions is 0: run ALTER SYSTEM SET max_prepared_transactions = 100, and restart it")
	case fsync == "off":
		r.warnFsync.Do(func() { r.log.Warn("the server has fsync = off, so a power cut there can undo half of a commit") })
	}
	return nil
}

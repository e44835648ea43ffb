package client

import (
	"database/sql"
	"strings"
	"time"
	"unicode/utf8"
)

const (
	defaultTimeout  = 30 * time.Second
	defaultAttempts = 10
)

// Option sets a term of a new transaction.
type Option func(*terms)

type terms struct {
	request
	timeout  time.Duration
	attempts int
	// databases has one entry for each name in Attach.
	databases []*sql.DB
}

// WithTimeout sets how long the transaction may stay undecided: 30 seconds by default, an hour at most.
func WithTimeout(d time.Duration) Option {
	return func(t *terms) { t.timeout, t.Timeout = d, d.String() }
}

// WithIsolation sets the level in every store: read uncommitted, read committed,
// repeatable read or serializable. The default is each store's own.
func WithIsolation(level sql.IsolationLevel) Option {
	return func(t *terms) {
		if t.Isolation = ""; level != sql.LevelDefault {
			t.Isolation = strings.ReplaceAll(strings.ToLower(level.String()), " ", "_")
		}
	}
}

// WithReadOnly makes the stores refuse writes.
func WithReadOnly() Option { return func(t *terms) { t.ReadOnly = true } }

// WithLabel names the transaction in the daemon's listings.
func WithLabel(label string) Option { return func(t *terms) { t.Label = label } }

// WithIdempotencyKey lets at most one transaction with this key commit on the
// node, within its outcome window. A repeat runs nothing, and has [Receipt.Replayed].
func WithIdempotencyKey(key string) Option { return func(t *terms) { t.Key = key } }

// WithAttempts sets how many transactions Run and Do may start. The default is 10.
func WithAttempts(n int) Option { return func(t *terms) { t.attempts = n } }

// WithAttach attaches a database as the transaction starts, which saves the
// request that [Tx.Attach] would make. Connections are taken in the order of the options.
func WithAttach(resource string, db *sql.DB) Option {
	return func(t *terms) { t.Attach, t.databases = append(t.Attach, resource), append(t.databases, db) }
}

func newTerms(options []Option) (*terms, *Error) {
	t := &terms{timeout: defaultTimeout, attempts: defaultAttempts}
	for _, set := range options {
		set(t)
	}
	switch {
	case t.timeout <= 0:
		return nil, invalid("the timeout must be above zero, and is %s", t.timeout)
	case t.attempts < 1:
		return nil, invalid("there must be at least one attempt, not %d", t.attempts)
	case !utf8.ValidString(t.Key):
		// JSON would make two such keys one.
		return nil, invalid("the idempotency key is not UTF-8 text")
	}
	return t, nil
}

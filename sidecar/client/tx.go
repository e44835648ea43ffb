package client

import (
	"context"
	"database/sql"
	"sync"
	"time"
)

// maxTimeout is the daemon's limit, and all that a service that joins knows of the timeout.
const maxTimeout = time.Hour

// Tx is a transaction. It is safe for concurrent use, but every call must have
// returned before Commit. Once it has ended, every call fails.
type Tx struct {
	client *Client
	id     string
	joined bool
	// life ends with parent, at the timeout, and with the transaction.
	parent  context.Context
	life    context.Context
	kill    context.CancelFunc
	unwatch func() bool

	// attaching makes concurrent calls for one resource share a branch.
	attaching sync.Mutex

	// ending is held throughout a commit or an abort. It comes before a Conn's mutex.
	ending sync.Mutex
	// sent says that the daemon may have had a Commit.
	sent    bool
	receipt Receipt

	// mu is never held during I/O.
	mu sync.Mutex
	// state changes under mu, and from doomed on only under ending too.
	state state
	// err is why calls are refused, in every state but active.
	err   *Error
	calls int
	conns []*Conn
}

type state int

const (
	active   state = iota
	doomed         // it has failed, and is yet to be rolled back
	prepared       // its attached branches are prepared, or being prepared
	ended          // err has the outcome
)

// Start begins a transaction, which the caller must commit or abort. If ctx ends
// or the timeout passes before Commit, it is aborted. If its idempotency key has
// already committed, the error is [ErrCommitted].
func (c *Client) Start(ctx context.Context, options ...Option) (*Tx, error) {
	t, err := newTerms(options)
	if err != nil {
		return nil, err
	}
	tx, replayed, err := c.start(ctx, t)
	if replayed.Replayed {
		err = failure(codeFinished, "a transaction with this idempotency key has committed")
		err.ID, err.Outcome, err.Heuristic = replayed.ID, Committed, replayed.Heuristic
	}
	return tx, err.orNil()
}

// start returns one of a transaction, the receipt of a replay, and an error.
func (c *Client) start(ctx context.Context, t *terms) (*Tx, Receipt, *Error) {
	if err := checkOutside(ctx); err != nil {
		return nil, Receipt{}, err
	}
	tx := c.newTx(ctx, "", t.timeout)
	r, err := c.post(tx.life, "", &t.request)
	if err != nil {
		tx.kill()
		return nil, Receipt{}, err
	}
	if r.Replayed {
		tx.kill()
		return nil, r.receipt(), nil
	}
	tx.id = r.ID
	tx.watch()
	for i, resource := range t.Attach {
		if _, err := tx.begin(tx.life, resource, t.databases[i], r.Attached[resource]); err != nil {
			return nil, Receipt{}, tx.abort(err)
		}
	}
	return tx, Receipt{}, nil
}

func (c *Client) newTx(ctx context.Context, id string, timeout time.Duration) *Tx {
	tx := &Tx{client: c, id: id, parent: ctx}
	tx.life, tx.kill = context.WithTimeoutCause(ctx, timeout, errTimeout)
	return tx
}

// watch frees the connections of a transaction that the application has abandoned.
func (tx *Tx) watch() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.unwatch = context.AfterFunc(tx.life, func() {
		if tx.doom(interrupted(tx.life)) {
			_ = tx.abort(nil)
		}
	})
}

// ID returns the transaction's ID, which any node's daemon accepts.
func (tx *Tx) ID() string { return tx.id }

// Exec has the daemon run operations, in order, and returns a result for each.
func (tx *Tx) Exec(ctx context.Context, ops ...Op) (results []Result, _ error) {
	err := tx.use(func() *Error {
		bodies, err := encodeOps(ops)
		if err != nil {
			return err
		}
		ctx, release := tx.bind(ctx)
		defer release()
		r, err := tx.post(ctx, "ops", &request{Ops: bodies})
		if err == nil {
			results, err = decodeResults(bodies, r.Results)
		}
		return err
	})
	return results, err.orNil()
}

// Attach begins a branch on a connection from db, which must lead to the same
// database as the resource of that name at this client's daemon. The connection
// is held until the transaction ends. Attaching a resource again returns the same Conn.
func (tx *Tx) Attach(ctx context.Context, resource string, db *sql.DB) (conn *Conn, _ error) {
	tx.attaching.Lock()
	defer tx.attaching.Unlock()
	err := tx.use(func() *Error {
		for _, c := range tx.attached() {
			if c.resource == resource && c.db == db {
				conn = c
				return nil
			}
		}
		ctx, release := tx.bind(ctx)
		defer release()
		r, err := tx.post(ctx, "attach", &request{Attach: []string{resource}})
		if err == nil {
			conn, err = tx.begin(ctx, resource, db, r.Attached[resource])
		}
		return err
	})
	return conn, err.orNil()
}

func (tx *Tx) post(ctx context.Context, verb string, body *request) (*reply, *Error) {
	return tx.client.post(ctx, "/"+tx.id+"/"+verb, body)
}

// use runs one call of an active transaction, and aborts the transaction if the call fails or panics.
func (tx *Tx) use(call func() *Error) (err *Error) {
	tx.mu.Lock()
	current, refusal := tx.state, tx.err
	if current == active {
		tx.calls++
	}
	tx.mu.Unlock()
	if current == doomed {
		return tx.abort(nil)
	} else if current != active {
		return refusal
	}
	err = errPanicked
	defer func() {
		// Doomed first, so that a Commit sees either the call or its failure.
		if err != nil {
			tx.doom(err)
		}
		tx.mu.Lock()
		tx.calls--
		tx.mu.Unlock()
		if err != nil {
			err = tx.abort(nil)
		}
	}()
	if err := tx.expired(); err != nil {
		return err
	}
	return call()
}

// expired returns an error if the transaction's context has ended. It asks parent
// first, which ends a moment before life does.
func (tx *Tx) expired() *Error {
	if tx.parent.Err() != nil {
		return interrupted(tx.parent)
	} else if tx.life.Err() != nil {
		return interrupted(tx.life)
	}
	return nil
}

var errPanicked = failure(codeAborted, "the application panicked")

// bind returns a context that also ends with the transaction.
func (tx *Tx) bind(ctx context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(tx.life, cancel)
	return ctx, func() { stop(); cancel() }
}

// doom records the first failure of an active transaction, and reports whether this was it.
func (tx *Tx) doom(cause *Error) bool {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.state != active {
		return false
	}
	if expiry := tx.expired(); expiry != nil && cause.Outcome == "" {
		cause = expiry // whatever failed was cut short by it
	}
	tx.state, tx.err = doomed, cause
	return true
}

func (tx *Tx) attached() []*Conn {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.conns
}

type contextKey struct{}

// NewContext returns a context that carries tx to [Transport] and [FromContext].
// With a nil tx, it is one for work outside the transaction.
func NewContext(ctx context.Context, tx *Tx) context.Context {
	return context.WithValue(ctx, contextKey{}, tx)
}

// FromContext returns the transaction that ctx carries, or nil.
func FromContext(ctx context.Context) *Tx {
	tx, _ := ctx.Value(contextKey{}).(*Tx)
	return tx
}

// checkOutside keeps work that looks nested from committing by itself.
func checkOutside(ctx context.Context) *Error {
	if FromContext(ctx) != nil {
		return invalid("transactions do not nest: use the one from FromContext, or NewContext(ctx, nil) for a separate one")
	}
	return nil
}

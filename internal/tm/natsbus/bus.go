// Package natsbus carries messages between transaction managers over NATS.
//
// It uses these subjects:
//
//	tmd.v1.node.ADDRESS             frames for a node
//	tmd.v1.node.all                 frames for every node
//	tmd.v1.claim.ADDRESS            asks who else holds or wants an address
//	tmd.v1.answer.INSTANCE.ROUND    the answers to that
//	tmd.v1.bounce.INSTANCE.TO.rREF  the server's word that nobody listens at TO
//
// A frame is a version byte (1), the sender's 8-byte message number, the 4-byte
// size of the message, the 4-byte offset of this part, and the part. Integers
// are big-endian.
//
// A Bus takes messages only while it holds its address, and claims it anew on
// each connection. One mutex guards the claim; it is never held across a wait
// for an answer or a call of the listener's functions. The NATS client writes to
// its socket under a lock, so Send takes neither: it fills a bounded outbox,
// which one goroutine empties.
package natsbus

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/natsconn"
)

const (
	nodePrefix   = "tmd.v1.node."
	claimPrefix  = "tmd.v1.claim."
	answerPrefix = "tmd.v1.answer."
	bouncePrefix = "tmd.v1.bounce."
)

var errDisconnected = errors.New("not connected to NATS")

// Config says which NATS server a Bus uses.
type Config struct {
	// URL names a server, or several with commas between. If it is empty, a
	// server runs in this process.
	URL string
	// Listen is a host and port where other nodes reach the embedded server. If
	// it is empty, no port is opened. Beyond loopback it needs Access that
	// authenticates.
	Listen string
	// Access is what the embedded server asks of other nodes.
	Access Access
	// Options are added to those of the connection, for credentials and TLS.
	Options []nats.Option
	// StandIn makes a bus that listens at a lost node's address without claiming
	// it, so that the node can come back.
	StandIn bool
	// Logger may be nil.
	Logger hclog.Logger
}

// Bus is one node's connection to its peers. It is safe for concurrent use.
type Bus struct {
	conn     *nats.Conn
	embedded *server.Server
	log      hclog.Logger
	standIn  bool
	// instance tells buses apart, and sorts the older one first.
	instance string
	number   atomic.Uint64
	// connected wakes the keeper of the claim.
	connected chan struct{}
	ctx       context.Context
	stop      context.CancelFunc
	tasks     sync.WaitGroup

	outbox chan *outgoing
	queued atomic.Int64 // bytes in the outbox

	mu      sync.Mutex
	address string
	receive func([]byte)
	// standing is written under the mutex, and read by Send without it.
	standing atomic.Int32
	round    round
	inbox    *nats.Subscription // set while standing is holding
}

// Open connects to NATS. It succeeds while the server is out of reach, and
// keeps trying until Close.
func Open(cfg Config) (*Bus, error) {
	b := &Bus{
		log:       cmp.Or(cfg.Logger, hclog.NewNullLogger()),
		standIn:   cfg.StandIn,
		instance:  fmt.Sprintf("%016x%s", time.Now().UnixNano(), rand.Text()[:10]),
		connected: make(chan struct{}, 1),
		outbox:    make(chan *outgoing, maxQueuedCount),
	}
	b.number.Store(mathrand.Uint64()) // far from any other sender's numbers
	options := append(b.options(), cfg.Options...)
	var err error
	switch {
	case cfg.URL == "":
		b.embedded, err = embed(cfg, b.log)
		options = append(options, nats.InProcessServer(b.embedded), nats.UserInfo(cfg.Access.User, cfg.Access.Password), nats.Token(cfg.Access.Token))
	case cfg.Listen != "":
		err = errors.New("NATS has both a url and a listen address: listen is for the embedded server, which runs only without a url")
	default:
		err = natsconn.CheckURL(cfg.URL)
	}
	if err != nil {
		return nil, err
	}
	b.ctx, b.stop = context.WithCancel(context.Background())
	if b.conn, err = nats.Connect(cfg.URL, options...); err != nil {
		b.Close()
		return nil, fmt.Errorf("connecting to NATS: %w", err)
	}
	return b, nil
}

func (b *Bus) options() []nats.Option {
	up := func(*nats.Conn) {
		b.log.Debug("connected to NATS")
		select {
		case b.connected <- struct{}{}:
		default:
		}
	}
	var warned atomic.Bool
	return append(natsconn.Persistent(),
		nats.Name("tmd"),
		// Without echo, a claim that nobody else hears is answered at once by the server.
		nats.NoEcho(),
		nats.ConnectHandler(up),
		nats.ReconnectHandler(up),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			b.log.Warn("lost the connection to NATS", "error", err)
			warned.Store(false)
			b.release()
		}),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			if !warned.Swap(true) {
				b.log.Warn("cannot connect to NATS; trying until it works", "error", err)
			}
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			b.log.Warn("NATS reports an error", "error", err)
		}),
	)
}

// Close gives up the address, drops what is not yet sent, and stops the
// embedded server if there is one.
func (b *Bus) Close() {
	b.stop()
	if b.conn != nil {
		b.conn.Close()
	}
	b.tasks.Wait()
	if b.embedded != nil {
		b.embedded.Shutdown()
		b.embedded.WaitForShutdown()
	}
}

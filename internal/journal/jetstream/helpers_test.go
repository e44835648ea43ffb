package jetstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/journal/internal/journaltest"
	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

const (
	patience = time.Minute
	poll     = 5 * time.Millisecond
	dataDir  = "/data/journal"
)

var force, decision, end, content = journaltest.Force, journaltest.Decision, journaltest.End, journaltest.Content

// broker is a NATS server in this process.
type broker struct {
	*natsserver.Server
	t    testing.TB
	opts natsserver.Options
	url  string
}

func newBroker(t testing.TB, change ...func(*natsserver.Options)) *broker {
	addr := testenv.Addr(t)
	b := &broker{t: t, url: "nats://" + addr}
	b.opts = natsserver.Options{Host: "127.0.0.1", Port: port(t, addr), JetStream: true, StoreDir: t.TempDir(), NoLog: true, NoSigs: true}
	for _, f := range change {
		f(&b.opts)
	}
	b.start()
	t.Cleanup(b.stop)
	return b
}

func port(t testing.TB, addr string) int {
	n, err := strconv.Atoi(addr[strings.LastIndex(addr, ":")+1:])
	require.NoError(t, err)
	return n
}

func (b *broker) start() {
	var err error
	b.Server, err = natsserver.NewServer(b.opts.Clone())
	require.NoError(b.t, err)
	b.Start()
	require.True(b.t, b.ReadyForConnections(patience))
}

func (b *broker) stop() {
	b.Shutdown()
	b.WaitForShutdown()
}

func syncAlways(o *natsserver.Options) { o.SyncAlways = true }

// newCluster starts three servers, and returns their URLs as one.
func newCluster(t testing.TB) (brokers []*broker, url string) {
	routes := []string{testenv.Addr(t), testenv.Addr(t), testenv.Addr(t)}
	var urls []string
	for i, route := range routes {
		b := newBroker(t, syncAlways, func(o *natsserver.Options) {
			o.ServerName = fmt.Sprint("s", i)
			o.Cluster = natsserver.ClusterOpts{Name: "c", Host: "127.0.0.1", Port: port(t, route)}
			o.Routes = natsserver.RoutesFromStr("nats://" + strings.Join(routes, ",nats://"))
		})
		brokers, urls = append(brokers, b), append(urls, b.url)
	}
	return brokers, strings.Join(urls, ",")
}

// admin is an operator's connection.
func admin(t testing.TB, url string) natsjs.JetStream {
	conn, err := nats.Connect(url)
	require.NoError(t, err)
	t.Cleanup(conn.Close)
	js, err := natsjs.New(conn, natsjs.WithDefaultTimeout(patience))
	require.NoError(t, err)
	return js
}

func streamName(node string) string { return streamPrefix + txid.Address(node) }

func streamOf(t testing.TB, js natsjs.JetStream, node string) natsjs.Stream {
	s, err := js.Stream(t.Context(), streamName(node))
	require.NoError(t, err)
	return s
}

// node is a node's settings and disk. Its lease is too long to run out by accident.
type node struct {
	t      testing.TB
	opts   Options
	limits limits
	disk   *crashfs.FS
}

func newNode(t testing.TB, url, name string) *node {
	n := &node{t: t, limits: defaultLimits, disk: crashfs.New()}
	n.opts = Options{Options: journal.Options{Node: name}, Dir: dataDir, URL: url, Lease: time.Hour}
	n.limits.tick, n.limits.closing = 20*time.Millisecond, patience
	return n
}

// brief gives the node a lease that soon runs out.
func (n *node) brief() *node {
	n.opts.Lease = minLease
	return n
}

func (n *node) try() (*Journal, error) {
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	j, err := open(ctx, n.disk, n.opts, n.limits)
	if err == nil {
		n.t.Cleanup(func() { kill(j) })
	}
	return j, err
}

func (n *node) open() *Journal {
	n.t.Helper()
	j, err := n.try()
	require.NoError(n.t, err)
	return j
}

func (n *node) refuses(why string) {
	n.t.Helper()
	_, err := n.try()
	require.ErrorContains(n.t, err, why)
}

// kill stops a journal with no further word to NATS.
func kill(j *Journal) {
	j.fail(errors.New("killed"))
	_ = j.Close()
}

func awaitFailure(t *testing.T, j *Journal) error {
	t.Helper()
	select {
	case <-j.Failed():
	case <-time.After(patience):
		t.Fatal("the journal did not fail")
	}
	return j.Err()
}

// fuse is a network that dies for good at one append: just before it is sent,
// or just after, so that its reply is lost.
type fuse struct {
	after bool
	blow  func()

	mu   sync.Mutex
	left int
}

// fuseAt makes the node die at its nth append, and then calls blow.
func (n *node) fuseAt(nth int, after bool, blow func()) *fuse {
	f := &fuse{left: nth, after: after, blow: blow}
	n.opts.NATS = []nats.Option{nats.SetCustomDialer(f)}
	return f
}

func (f *fuse) blown() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.left <= 0
}

func (f *fuse) Dial(network, address string) (net.Conn, error) {
	if f.blown() {
		return nil, net.ErrClosed
	}
	conn, err := net.Dial(network, address)
	return fusedConn{conn, f}, err
}

type fusedConn struct {
	net.Conn
	*fuse
}

func (c fusedConn) Write(b []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.left -= bytes.Count(b, []byte("HPUB "+subjectPrefix)); c.left > 0 {
		return c.Conn.Write(b)
	}
	if c.after {
		_, _ = c.Conn.Write(b)
	}
	_ = c.Close()
	go c.blow()
	return 0, net.ErrClosed
}

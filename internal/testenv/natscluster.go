package testenv

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const clusterSize = 3

// Cluster is three NATS servers with JetStream, which sync every write. They do
// not tell clients of each other, so a client stays behind the proxies it was given.
type Cluster struct {
	// URL names all the servers, separated by commas.
	URL     string
	Servers []*Server
	// Routes holds, for each server of a SplittableNATSCluster, the links that
	// join it to the other two.
	Routes [][]*Link
	// Monitors holds the URL of each server's HTTP monitoring port.
	Monitors []string
}

// NATSCluster starts a cluster for this test alone, and waits until it can
// keep a stream on all three servers.
func NATSCluster(t testing.TB) *Cluster {
	t.Helper()
	return newCluster(t, false)
}

// SplittableNATSCluster is like NATSCluster, but its servers reach each other
// only through Routes.
func SplittableNATSCluster(t testing.TB) *Cluster {
	t.Helper()
	return newCluster(t, true)
}

const clusterConfig = `server_name: s%d
http: %q
jetstream { sync_interval: always }
cluster { name: test, listen: %q, advertise: %q, no_advertise: true, routes: [%s] }
`

func newCluster(t testing.TB, splittable bool) *Cluster {
	t.Helper()
	c := &Cluster{Routes: make([][]*Link, clusterSize)}
	var listen, urls []string
	for range clusterSize {
		listen = append(listen, Addr(t))
	}
	for i := range clusterSize {
		var routes []string
		for j := range clusterSize {
			if j == i {
				continue
			}
			route := "nats://" + listen[j]
			if splittable {
				link := Proxy(t, route)
				c.Routes[i], c.Routes[j] = append(c.Routes[i], link), append(c.Routes[j], link)
				route = link.URL
			}
			routes = append(routes, strconv.Quote(route))
		}
		advertise, monitor := listen[i], Addr(t)
		if splittable {
			advertise = Addr(t) // Nothing listens there, so gossip leads nobody around the links.
		}
		// sync_interval has no flag.
		file := filepath.Join(t.TempDir(), "nats.conf")
		config := fmt.Appendf(nil, clusterConfig, i, monitor, listen[i], advertise, strings.Join(routes, ", "))
		if err := os.WriteFile(file, config, 0o644); err != nil {
			t.Fatalf("testenv: %v", err)
		}
		s := freshWith(t, natsServer, setup{settings: []string{"--config", file}, loopback: true, mounts: []string{file}})
		c.Servers, c.Monitors, urls = append(c.Servers, s), append(c.Monitors, "http://"+monitor), append(urls, s.URL)
	}
	c.URL = strings.Join(urls, ",")
	c.Servers[0].must(t, "form a cluster", c.await)
	return c
}

// await returns once a stream with three replicas could be made and removed.
func (c *Cluster) await(ctx context.Context) error {
	conn, err := nats.Connect(c.URL, nats.Timeout(patience))
	if err != nil {
		return err
	}
	defer conn.Close()
	js, err := jetstream.New(conn)
	if err != nil {
		return err
	}
	const name = "testenv-probe"
	made := false
	// Until there is a leader, a request may get no answer at all.
	for wait := 250 * time.Millisecond; ; wait += 50 * time.Millisecond {
		attempt, cancel := context.WithTimeout(ctx, wait)
		if !made {
			_, err = js.CreateStream(attempt, jetstream.StreamConfig{Name: name, Replicas: clusterSize})
			made = err == nil
		}
		if made {
			err = js.DeleteStream(attempt, name)
		}
		cancel()
		if made && (err == nil || errors.Is(err, jetstream.ErrStreamNotFound)) {
			return nil
		}
		if ctx.Err() != nil {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}

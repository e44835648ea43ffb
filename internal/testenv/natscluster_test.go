package testenv

import (
	"context"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
)

// As processes, since the torture test has the containers.
func TestNATSCluster(t *testing.T) {
	t.Setenv("TMD_TEST_SERVERS", "local")
	c := NATSCluster(t)
	conn, err := nats.Connect(c.Servers[0].URL)
	require.NoError(t, err)
	defer conn.Close()
	require.Empty(t, conn.DiscoveredServers())
	js, err := jetstream.New(conn)
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "kept", Replicas: 3})
	require.NoError(t, err)

	s := c.Servers[1]
	answers := func() bool { return s.kind.ping(ctx, s.URL) == nil }
	s.Pause(t)
	require.False(t, answers())
	s.Resume(t)
	require.Eventually(t, answers, patience, 10*time.Millisecond)
	s.Kill(t)
	s.Start(t)
	require.Contains(t, s.Log(), "Starting JetStream cluster")
}

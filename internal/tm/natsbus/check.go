package natsbus

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/natsconn"
)

// Check reports why a Bus with this configuration would not reach its peers. It
// claims no address and starts no server, so it is safe beside a running node.
func Check(ctx context.Context, cfg Config) error {
	if cfg.URL == "" {
		_, err := serverOptions(cfg)
		return err
	}
	if err := natsconn.CheckURL(cfg.URL); err != nil {
		return err
	}
	quiet := nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
	conn, err := nats.Connect(cfg.URL, append([]nats.Option{nats.Name("tmd doctor"), nats.NoReconnect(), nats.Timeout(loginWait), quiet}, cfg.Options...)...)
	if err != nil {
		return fmt.Errorf("cannot connect: %w", err)
	}
	defer conn.Close()
	if !conn.HeadersSupported() {
		return errors.New("the server has no message headers, which came with NATS 2.2")
	}
	// No node has an address in capitals, so none hears these.
	for _, prefix := range []string{nodePrefix, claimPrefix, answerPrefix, bouncePrefix} {
		subject := prefix + rand.Text()
		if _, err := conn.SubscribeSync(subject); err != nil {
			return err
		}
		if err := conn.Publish(subject, nil); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, loginWait)
	defer cancel()
	if err := conn.FlushWithContext(ctx); err != nil {
		return fmt.Errorf("the server does not answer: %w", err)
	}
	return conn.LastError() // a refusal has come before the answer to the flush
}

package sidecar

import (
	"crypto/tls"
	"fmt"
	"os"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/tm/natsbus"
)

// natsLogin has at most one way to log in.
type natsLogin struct{ user, password, token, credsFile string }

// busConfig says how to reach NATS, for the bus and for a replicated journal.
// With no URL, the same keys say what the embedded server asks of other nodes.
func (c *Config) busConfig(log hclog.Logger) (natsbus.Config, error) {
	cfg, login := natsbus.Config{URL: c.natsURL, Listen: c.natsListen, Logger: log}, c.natsLogin
	var err error
	if c.natsURL == "" {
		cfg.Access = natsbus.Access{User: login.user, Password: login.password, Token: login.token}
		cfg.Access.TLS, err = c.natsTLS.forServer(tls.RequireAndVerifyClientCert)
	} else {
		cfg.Options, err = login.options(c.natsTLS)
	}
	if err != nil {
		return natsbus.Config{}, fmt.Errorf("NATS: %w", err)
	}
	return cfg, nil
}

func (l natsLogin) options(files tlsFiles) ([]nats.Option, error) {
	options := []nats.Option{nats.UserInfo(l.user, l.password), nats.Token(l.token)}
	if l.credsFile != "" {
		if err := checkCreds(l.credsFile); err != nil {
			return nil, err
		}
		options = append(options, nats.UserCredentials(l.credsFile))
	}
	secure, err := files.forClient()
	if secure != nil {
		options = append(options, nats.Secure(secure))
	}
	return options, err
}

// checkCreds stops the start. The client would retry for good, and would send
// all of a file that it cannot parse to the server.
func checkCreds(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	token, err := jwt.ParseDecoratedJWT(data)
	if err == nil {
		_, err = jwt.DecodeUserClaims(token)
	}
	if err == nil {
		_, err = jwt.ParseDecoratedUserNKey(data)
	}
	if err != nil {
		return fmt.Errorf("%s is not a credentials file, with a user's JWT and seed", path)
	}
	return nil
}

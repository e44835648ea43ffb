package main

import (
	"cmp"
	"crypto/tls"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/pemfile"
)

// clientTLS has the flags for a daemon that has TLS. Their names differ from the
// daemon's own, so that both can be set in one environment.
type clientTLS struct{ ca, cert, key string }

// asClients adds the flags for TLS to commands that call a daemon. On others
// they would do nothing, and on serve would look as if they secured it.
func (c *cli) asClients(commands ...*cobra.Command) []*cobra.Command {
	for _, cmd := range commands {
		flags := cmd.Flags()
		flags.StringVar(&c.tls.ca, "ca-cert", "", "PEM file of the authority of the daemon's certificate; also TMD_CA_CERT")
		flags.StringVar(&c.tls.cert, "client-cert", "", "PEM file with a certificate to show the daemon; also TMD_CLIENT_CERT")
		flags.StringVar(&c.tls.key, "client-key", "", "PEM file with that certificate's key; also TMD_CLIENT_KEY")
	}
	return commands
}

// load returns nil if no file is named.
func (t *clientTLS) load() (cfg *tls.Config, err error) {
	ca, cert, key := cmp.Or(t.ca, os.Getenv("TMD_CA_CERT")), cmp.Or(t.cert, os.Getenv("TMD_CLIENT_CERT")), cmp.Or(t.key, os.Getenv("TMD_CLIENT_KEY"))
	switch {
	case (cert == "") != (key == ""):
		return nil, usageError{errors.New("--client-cert and --client-key go together")}
	case ca == "" && cert == "":
		return nil, nil
	}
	cfg = &tls.Config{MinVersion: tls.VersionTLS12}
	if ca != "" {
		if cfg.RootCAs, err = pemfile.Authorities(ca); err != nil {
			return nil, err
		}
	}
	if cert != "" {
		pair, err := pemfile.KeyPair(cert, key)
		if err != nil {
			return nil, err
		}
		cfg.Certificates = []tls.Certificate{*pair}
	}
	return cfg, nil
}

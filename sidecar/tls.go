package sidecar

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync"
	"time"

	"github.com/tmd-project/tmd/internal/pemfile"
)

// tlsFiles are paths. Any may be empty.
type tlsFiles struct{ cert, key, ca string }

// rereadAfter is how soon a renewed certificate is used.
const rereadAfter = 10 * time.Second

// keyPair is a certificate that follows its files.
type keyPair struct {
	files tlsFiles

	mu     sync.Mutex
	latest *tls.Certificate
	read   time.Time
}

// get keeps to the last good pair while the files are halfway through a renewal.
func (p *keyPair) get() (*tls.Certificate, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.latest == nil || time.Since(p.read) >= rereadAfter {
		p.read = time.Now()
		if pair, err := pemfile.KeyPair(p.files.cert, p.files.key); err == nil {
			p.latest = pair
		} else if p.latest == nil {
			return nil, err
		}
	}
	return p.latest, nil
}

// load returns nil for what is not given.
func (f tlsFiles) load() (pair *keyPair, authorities *x509.CertPool, err error) {
	if f.cert != "" {
		pair = &keyPair{files: f}
		_, err = pair.get()
	}
	if f.ca != "" && err == nil {
		authorities, err = pemfile.Authorities(f.ca)
	}
	return pair, authorities, err
}

// forServer returns nil if there is no certificate. It treats clients as told if
// there are authorities.
func (f tlsFiles) forServer(clients tls.ClientAuthType) (*tls.Config, error) {
	pair, authorities, err := f.load()
	if pair == nil || err != nil {
		return nil, err
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return pair.get() }}
	if authorities != nil {
		cfg.ClientCAs, cfg.ClientAuth = authorities, clients
	}
	return cfg, nil
}

// forClient returns nil if there are no files.
func (f tlsFiles) forClient() (*tls.Config, error) {
	pair, authorities, err := f.load()
	if f == (tlsFiles{}) || err != nil {
		return nil, err
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: authorities}
	if pair != nil {
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return pair.get() }
	}
	return cfg, nil
}

// serverTLS is for the API, whose guard insists on a client's certificate.
func (c *Config) serverTLS() (*tls.Config, error) {
	cfg, err := c.apiTLS.forServer(tls.VerifyClientCertIfGiven)
	if err != nil {
		return nil, fmt.Errorf("TLS for the API: %w", err)
	}
	return cfg, nil
}

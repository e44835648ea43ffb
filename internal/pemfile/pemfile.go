// Package pemfile reads certificates and keys, for the daemon and its commands.
// Its errors name files, and never quote what they hold.
package pemfile

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
	"unicode"

	"github.com/tmd-project/tmd/internal/textfile"
)

// Authorities reads a file of one or more certificates.
func Authorities(path string) (*x509.CertPool, error) {
	text, err := read(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return pool, nil
}

// KeyPair reads a certificate, with any chain after it, and its key.
func KeyPair(certPath, keyPath string) (*tls.Certificate, error) {
	cert, err := read(certPath)
	if err != nil {
		return nil, err
	}
	key, err := read(keyPath)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s are not a PEM certificate and its unencrypted key: %w", certPath, keyPath, err)
	}
	return &pair, nil
}

// CheckPath refuses a key that was pasted in place of its file's name, which the
// error from opening it would quote.
func CheckPath(path string) error {
	if strings.Contains(path, "-----") || strings.ContainsFunc(path, unicode.IsControl) || len(path) > 1024 {
		return errors.New("give the path of a file, not what the file holds")
	}
	return nil
}

func read(path string) ([]byte, error) {
	if err := CheckPath(path); err != nil {
		return nil, err
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s is not PEM text: %w", path, err)
	}
	return text, nil
}

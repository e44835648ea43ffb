package sidecar

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

func certSettings(prefix string, c testenv.Certs) string {
	return fmt.Sprintf("%stls_cert = %q\n%[1]stls_key = %[3]q", prefix, c.Cert, c.Key)
}

// overTLS makes a call with a client's files.
func (d *daemon) overTLS(files tlsFiles, method, path string) response {
	d.t.Helper()
	secure, err := files.forClient()
	require.NoError(d.t, err)
	d.client.Transport.(*http.Transport).TLSClientConfig = secure
	return d.do(method, path, nil, func(r *http.Request) { r.URL.Scheme = "https" })
}

func TestTLS(t *testing.T) {
	t.Parallel()
	certs := testenv.NewCerts(t, time.Hour)
	d := startDaemon(t, certSettings("", certs), "max_clients = 1")
	trusting := tlsFiles{ca: certs.CA}
	held, err := net.Dial("tcp", d.addr)
	require.NoError(t, err)
	d.overTLS(trusting, http.MethodPost, transactions).fails(503, "", "limit", "max_clients")
	require.NoError(t, held.Close())
	eventually(t, func() bool { return d.overTLS(trusting, http.MethodPost, transactions).status == http.StatusCreated })
}

func TestClientCertificates(t *testing.T) {
	t.Parallel()
	own, clients := testenv.NewCerts(t, time.Hour), testenv.NewCerts(t, time.Hour)
	d := startDaemon(t, certSettings("", own), fmt.Sprintf("tls_client_ca = %q", clients.CA), `token = "s"`)
	good, none := tlsFiles{clients.Cert, clients.Key, own.CA}, tlsFiles{ca: own.CA}
	d.overTLS(good, http.MethodPost, transactions).fails(401, "", "unauthorized")
	d.overTLS(none, http.MethodGet, "/readyz").is(200, "")

	d.token = "s"
	require.Zero(t, d.post("", "").status, "plain HTTP was served")
	d.overTLS(none, http.MethodPost, transactions).fails(403, "", "forbidden", "client certificate")
	d.overTLS(none, http.MethodGet, backupPath).fails(403, "", "forbidden", "client certificate")
	require.Zero(t, d.overTLS(tlsFiles{own.Cert, own.Key, own.CA}, http.MethodPost, transactions).status, "another authority was trusted")
	require.Empty(t, d.overTLS(good, http.MethodGet, transactions).is(200, "").Transactions)
	d.overTLS(good, http.MethodPost, transactions).is(201, "undecided")
}

func TestBadTLSFilesStopTheStart(t *testing.T) {
	t.Parallel()
	a, b := testenv.NewCerts(t, time.Hour), testenv.NewCerts(t, time.Hour)
	for want, settings := range map[string]string{
		"TLS for the API: open":     certSettings("", testenv.Certs{Cert: a.Cert, Key: a.Key + ".missing"}),
		"does not match":            certSettings("", testenv.Certs{Cert: a.Cert, Key: b.Key}),
		"may have been switched":    certSettings("", testenv.Certs{Cert: a.Key, Key: a.Cert}),
		"holds no PEM certificate":  certSettings("", a) + fmt.Sprintf("\ntls_client_ca = %q", a.Key),
		"NATS: open":                "nats.listen = '127.0.0.1:0'\n" + certSettings("nats.", testenv.Certs{Cert: a.Cert, Key: a.Key + ".missing"}),
		"is not a credentials file": fmt.Sprintf("nats = {url = %q, creds_file = %q}", testenv.Addr(t), a.Key),
	} {
		require.ErrorContains(t, newDaemon(t, settings).start(), want)
	}
}

func TestRenewedCertificateIsUsed(t *testing.T) {
	old, renewed := testenv.NewCerts(t, time.Hour), testenv.NewCerts(t, 2*time.Hour)
	synctest.Test(t, func(t *testing.T) {
		pair := &keyPair{files: tlsFiles{cert: old.Cert, key: old.Key}}
		expiry := func() time.Time {
			time.Sleep(rereadAfter)
			cert, err := pair.get()
			require.NoError(t, err)
			return cert.Leaf.NotAfter
		}
		first := expiry()
		require.NoError(t, os.Rename(renewed.Cert, old.Cert))
		require.Equal(t, first, expiry(), "the key is still the old one")
		require.NoError(t, os.Rename(renewed.Key, old.Key))
		require.True(t, expiry().After(first))
	})
}

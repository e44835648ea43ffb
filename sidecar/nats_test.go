package sidecar

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

const acrossNodes = `{"commit": true, "ops": [{"resource": "a", "put": "k", "value": 1}, {"resource": "hub/a", "put": "k", "value": 2}]}`

func (d *daemon) reachesHub() {
	d.t.Helper()
	eventually(d.t, func() bool { return d.post("", acrossNodes).Outcome == "committed" })
}

func (d *daemon) isShutOut() {
	d.t.Helper()
	eventually(d.t, func() bool { return strings.Contains(d.logText(), "cannot connect to NATS") })
	d.post("", `{"timeout": "100ms",`+acrossNodes[1:]).is(409, "aborted")
	d.stop()
}

func TestEmbeddedNATSAuthenticates(t *testing.T) {
	t.Parallel()
	certs, others := testenv.NewCerts(t, time.Hour), testenv.NewCerts(t, time.Hour)
	trust := fmt.Sprintf("nats.tls_ca = %q\n", certs.CA)
	const user, token = "nats.user = 'u'\nnats.password = 'secret'\n", "nats.token = 'secret'\n"
	for name, c := range map[string]struct {
		hub, right string
		wrong      []string
	}{
		"password": {user, user, []string{"", "nats.user = 'u'\nnats.password = 'wrong-secret'"}},
		// The last insists on TLS, which this server lacks.
		"token":         {token, token, []string{"", "nats.token = 'wrong-secret'", token + trust}},
		"token and TLS": {token + certSettings("nats.", certs), token + trust, []string{trust, token + fmt.Sprintf("nats.tls_ca = %q", others.CA)}},
		"certificates":  {trust + certSettings("nats.", certs), trust + certSettings("nats.", certs), []string{trust, trust + certSettings("nats.", others)}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			addr := testenv.Addr(t)
			start := func(settings ...string) *daemon {
				d := startDaemon(t, append(settings, "log_level = 'trace'")...)
				t.Cleanup(func() { require.NotContains(t, d.logText(), "secret") })
				return d
			}
			hub := start("node = 'hub'", fmt.Sprintf("nats.listen = %q", addr), c.hub)
			url := fmt.Sprintf("nats.url = %q", addr)
			for _, wrong := range c.wrong {
				start(url, wrong).isShutOut()
			}
			require.Empty(t, hub.a.value("k"))
			start(url, c.right).reachesHub()
			eventually(t, func() bool { return hub.a.value("k") == "2" })
		})
	}
}

func TestEmbeddedNATSIsNotLeftOpen(t *testing.T) {
	t.Parallel()
	certs := testenv.NewCerts(t, time.Hour)
	for _, more := range []string{"", certSettings("nats.", certs)} {
		require.ErrorContains(t, newDaemon(t, "nats.listen = '0.0.0.0:0'", more).start(), "without authentication")
	}
}

// runNATS starts a server in this process, and returns its URL.
func runNATS(t *testing.T, opts *server.Options) string {
	t.Helper()
	opts.Host, opts.Port, opts.NoSigs = "127.0.0.1", server.RANDOM_PORT, true
	s, err := server.NewServer(opts)
	require.NoError(t, err)
	s.Start()
	t.Cleanup(s.Shutdown)
	require.True(t, s.ReadyForConnections(patience))
	return s.ClientURL()
}

func TestNATSCredentialsFile(t *testing.T) {
	t.Parallel()
	newKey := func(kind nkeys.PrefixByte) (nkeys.KeyPair, string) {
		pair, err := nkeys.CreatePair(kind)
		require.NoError(t, err)
		public, err := pair.PublicKey()
		require.NoError(t, err)
		return pair, public
	}
	operator, operatorID := newKey(nkeys.PrefixByteOperator)
	account, accountID := newKey(nkeys.PrefixByteAccount)
	user, userID := newKey(nkeys.PrefixByteUser)
	accountJWT, err := jwt.NewAccountClaims(accountID).Encode(operator)
	require.NoError(t, err)
	userJWT, err := jwt.NewUserClaims(userID).Encode(account)
	require.NoError(t, err)
	seed, err := user.Seed()
	require.NoError(t, err)
	creds, err := jwt.FormatUserConfig(userJWT, seed)
	require.NoError(t, err)
	accounts := &server.MemAccResolver{}
	require.NoError(t, accounts.Store(accountID, accountJWT))

	url := fmt.Sprintf("nats.url = %q", runNATS(t, &server.Options{TrustedKeys: []string{operatorID}, AccountResolver: accounts}))
	login := fmt.Sprintf("nats.creds_file = %q", writeConfig(t, string(creds)))
	startDaemon(t, "node = 'hub'", url, login)
	startDaemon(t, url).isShutOut()
	d := startDaemon(t, url, login, "log_level = 'trace'")
	d.reachesHub()
	require.NotContains(t, d.logText(), string(seed))
}

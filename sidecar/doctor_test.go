package sidecar

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

// examine returns one check's findings, a line each.
func (d *daemon) examine(check string) string {
	var lines []string
	for _, f := range Doctor(d.t.Context(), d.cfg, d.adapters...) {
		require.NotContains(d.t, f.Detail+f.Fix, "hunter2")
		require.Equal(d.t, f.Status == "ok", f.Fix == "", f)
		if f.Check == check {
			lines = append(lines, f.Status+": "+f.Detail+"; "+f.Fix)
		}
	}
	return strings.Join(lines, "\n")
}

func TestDoctorChecksNATS(t *testing.T) {
	t.Parallel()
	only := func(subject string) *server.SubjectPermission {
		return &server.SubjectPermission{Allow: []string{subject}}
	}
	url := runNATS(t, &server.Options{Users: []*server.User{
		{Username: "node", Password: "hunter2", Permissions: &server.Permissions{Publish: only("tmd.v1.>"), Subscribe: only("tmd.v1.>")}},
		{Username: "mute", Password: "hunter2", Permissions: &server.Permissions{Publish: only("tmd.v1.node.>")}},
		{Username: "deaf", Password: "hunter2", Permissions: &server.Permissions{Subscribe: only("other.>")}},
	}})
	certs := testenv.NewCerts(t, 30*24*time.Hour)
	serverTLS, err := tlsFiles{certs.Cert, certs.Key, certs.CA}.forServer(tls.RequireAndVerifyClientCert)
	require.NoError(t, err)
	secure := fmt.Sprintf("nats.url = %q\n", runNATS(t, &server.Options{TLSConfig: serverTLS, TLSTimeout: patience.Seconds()}))
	trust := fmt.Sprintf("nats.tls_ca = %q\n", certs.CA)
	as := func(user string) string {
		return fmt.Sprintf("nats.url = %q\nnats.user = %q\nnats.password = 'hunter2'\n", url, user)
	}
	for settings, want := range map[string]string{
		as("node"):         "^ok: ",
		as("nobody"):       "^fault: .*give the login",
		as("mute"):         "^fault: .*Publish.*allow this user",
		as("deaf"):         "^fault: .*Subscription.*allow this user",
		as("node") + trust: "^fault: .*turn TLS on",
		secure:             "^fault: .*set nats.tls_ca",
		secure + trust + certSettings("nats.", certs):           "^ok: ",
		"nats.url = 'nats://u:hunter2@" + testenv.Addr(t) + "'": "^fault: cannot connect.*start a NATS server",
	} {
		require.Regexp(t, want, newDaemon(t, settings).examine("nats"), settings)
	}
}

// The permissions are those that the manual gives.
func TestDoctorChecksJetStream(t *testing.T) {
	t.Parallel()
	permissions := &server.Permissions{
		Publish:   &server.SubjectPermission{Allow: []string{"tmd.v1.>", "$JS.API.>"}},
		Subscribe: &server.SubjectPermission{Allow: []string{"tmd.v1.>", "_INBOX.>"}},
	}
	on := func(jetStream bool) *daemon {
		url := runNATS(t, &server.Options{
			JetStream: jetStream, StoreDir: t.TempDir(), Users: []*server.User{{Username: "node", Password: "hunter2", Permissions: permissions}},
		})
		return newDaemon(t, fmt.Sprintf("journal = 'nats'\nlease = '1m'\nnats = {url = %q, user = 'node', password = 'hunter2'}", url))
	}
	require.Regexp(t, `^fault: .*"jetstream" block[^\n]*$`, on(false).examine("journal"))
	require.Empty(t, newDaemon(t).examine("journal"))

	d := on(true)
	require.Regexp(t, "^ok: .*\nwarning: NATS is a single server.*\nwarning: .*sync_interval", d.examine("journal"))
	require.NoError(t, d.start())
	require.Regexp(t, "^ok: .*\nwarning: .* 1 of the 3 replicas", d.examine("journal"))
	d.post("", twoStores("")).is(200, "committed")
	d.stop()
	require.NoError(t, d.wait())
	require.NoError(t, d.start()) // it reads the journal back
	require.NotContains(t, d.logText(), "Permissions Violation")
}

func TestDoctorChecksCertificates(t *testing.T) {
	t.Parallel()
	for life, want := range map[time.Duration]string{-time.Hour: "^fault: .* expired on", time.Hour: "\nwarning: .* expires on", 30 * 24 * time.Hour: "^ok: .*$"} {
		require.Regexp(t, want, newDaemon(t, certSettings("", testenv.NewCerts(t, life))).examine("api"))
	}
}

func TestDoctorWarnsOfAnExposedAPI(t *testing.T) {
	var f findings
	(&Config{token: "short"}).checkExposure(&f)
	require.Regexp(t, "without TLS.*fewer than 16", fmt.Sprint(f.all))
	f = findings{}
	(&Config{token: strings.Repeat("x", 16), apiTLS: tlsFiles{cert: "c"}}).checkExposure(&f)
	require.Empty(t, f.all)
}

func TestSecretsWrittenOut(t *testing.T) {
	for text, want := range map[string]bool{
		"token = 'x'": true, "token = '${X}'": false, "nats.password = 'x'": true, "node = 'x'": false,
		"nats.url = 'nats://x@h:1'": true, "nats.url = 'nats://${X}@h:1'": false, "nats.url = 'nats://h:1'": false,
		"resources.a.url = 'postgres://u:x@h:1/d'": true, "resources.a.url = 'postgres://u:${X}@h:1/d'": false,
		"resources.a.url = 'postgres://u@h:1/d'": false, "resources.a.url = 'host=h password=x'": true,
	} {
		entries, err := readConfigFile(writeConfig(t, text))
		require.NoError(t, err)
		require.Equal(t, want, entries[0].holdsSecret(), text)
	}
}

func TestPathsInFixesStayOneWord(t *testing.T) {
	for path, want := range map[string]string{"/var/tmd-1": "/var/tmd-1", "-rf": "./-rf", "a b; it's": `'a b; it'\''s'`} {
		require.Equal(t, want, shellWord(path))
	}
}

package sidecar

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTokens(t *testing.T) {
	t.Parallel()
	const user, admin = `token = "user-secret"`, `admin_token = "admin-secret"`
	for name, c := range map[string]struct {
		settings []string
		// may says what each token opens: the users' routes, and the admins'.
		may map[string][2]bool
	}{
		"none":  {nil, map[string][2]bool{"": {true, true}, "wrong-secret": {true, true}}},
		"user":  {[]string{user}, map[string][2]bool{"": {}, "user-secre": {}, "user-secret2": {}, "user-secret": {true, true}}},
		"admin": {[]string{admin}, map[string][2]bool{"": {true, false}, "admin-secret": {true, true}}},
		"both":  {[]string{user, admin}, map[string][2]bool{"": {}, "user-secret": {true, false}, "admin-secret": {true, true}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := startDaemon(t, append(c.settings, `log_level = "trace"`)...)
			check := func(r response, open bool) {
				t.Helper()
				require.NotZero(t, r.status, r.text)
				require.Equal(t, open, r.status != http.StatusUnauthorized, "token %q: %s", d.token, r.text)
				require.Equal(t, open, r.Error.Code != "unauthorized" || r.header.Get("WWW-Authenticate") != "Bearer")
				require.NotContains(t, r.text, "secret")
			}
			for token, may := range c.may {
				d.token = token
				check(d.get("/healthz"), true)
				check(d.get("/readyz"), true)
				for _, path := range []string{"/v1/indoubt", transactions, transactions + "/x"} {
					check(d.get(path), may[0])
				}
				for _, path := range []string{"", "/x/ops", "/x/commit", "/x/abort"} {
					check(d.post(path, ""), may[0])
				}
				check(d.post("/x/forget", ""), may[1])
				check(d.get(backupPath), may[1])
			}
			require.NotContains(t, d.logText(), "secret")
		})
	}
}

func TestRefusedCallerChangesNothing(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, `token = "s"`)
	d.token = "s"
	id := d.begin()
	d.token = ""
	d.post(id+"/abort", "").fails(401, "unknown", "unauthorized")
	d.post(id+"/ops", "{").fails(401, "unknown", "unauthorized")
	d.do(http.MethodGet, transactions+id, nil, header("Authorization", "Basic s")).is(401, "unknown")
	d.do(http.MethodGet, transactions+id, nil, header("Authorization", "bearer  s")).is(200, "undecided")
}

// host changes only the header: the request still goes to the test's node.
func host(name string) func(*http.Request) { return func(r *http.Request) { r.Host = name } }

func TestHostCheck(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, `admin_token = "s"`)
	for _, name := range []string{"rebound.example", "rebound.example:7420", "localhost.example", "127.0.0.1.example:7420"} {
		d.do(http.MethodGet, transactions, nil, host(name)).fails(403, "", "forbidden", "Host")
		d.do(http.MethodPost, transactions, nil, host(name), header("Origin", "http://"+name)).fails(403, "", "forbidden", "Host")
	}
	for _, name := range []string{"localhost", "LocalHost:7420", d.addr, "[::1]:7420"} {
		d.do(http.MethodGet, transactions, nil, host(name)).is(200, "").says(`{"transactions": []}`)
	}

	d = startDaemon(t, `token = "s"`)
	d.token = "s"
	d.do(http.MethodGet, transactions, nil, host("tmd.example")).is(200, "")
}

func TestOtherSitesAreRefused(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	d.do(http.MethodPost, transactions, nil, header("Origin", "http://other.example")).fails(403, "", "forbidden")
	d.do(http.MethodPost, transactions, nil, header("Sec-Fetch-Site", "cross-site")).fails(403, "", "forbidden")
	d.do(http.MethodPost, transactions, nil, header("Origin", "http://localhost")).is(201, "undecided")
	d.do(http.MethodGet, backupPath, nil, header("Sec-Fetch-Site", "cross-site")).fails(403, "", "forbidden")
	d.do(http.MethodPost, transactions, nil, header("Origin", "null")).fails(403, "", "forbidden")
	// This is what curl -d sends.
	d.do(http.MethodPost, transactions, nil, header("Content-Type", "application/x-www-form-urlencoded")).is(201, "undecided")
}

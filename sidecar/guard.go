package sidecar

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/url"
	"strings"
)

// access says who may use a route.
type access int

const (
	anyone access = iota
	users
	admins
)

// guard keeps out callers who lack a token, and pages in a user's browser.
type guard struct {
	token, adminToken string
	// checkHost is set where neither a token nor a socket's mode keeps out a page
	// whose own name has been pointed at loopback. The browser takes such a page
	// for the API's own, so only Host gives it away.
	checkHost  bool
	listenHost string
	// needCert is checked here, not in the handshake, so that probes need no
	// certificate and a caller who lacks one is told so.
	needCert bool
	origins  *http.CrossOriginProtection
}

func newGuard(cfg *Config) guard {
	return guard{
		token: cfg.token, adminToken: cfg.adminToken,
		checkHost:  cfg.token == "" && !strings.HasPrefix(cfg.listen, unixScheme),
		listenHost: hostOf(cfg.listen),
		needCert:   cfg.apiTLS.ca != "",
		origins:    http.NewCrossOriginProtection(),
	}
}

func (g guard) protect(a access, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch lacking := g.lacking(a, r); {
		case g.checkHost && !g.ownHost(hostOf(r.Host)):
			refuse(w, r, http.StatusForbidden, codeForbidden, "the Host header must be localhost or an IP address, unless the node has a token")
		case g.origins.Check(r) != nil, a == admins && fromOtherSite(r):
			refuse(w, r, http.StatusForbidden, codeForbidden, "requests from other sites' pages are refused")
		case g.needCert && a != anyone && (r.TLS == nil || len(r.TLS.VerifiedChains) == 0):
			refuse(w, r, http.StatusForbidden, codeForbidden, "this call needs a client certificate from an authority in the node's tls_client_ca")
		case lacking != "":
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, r, http.StatusUnauthorized, codeUnauthorized, "this call needs the node's "+lacking+" as its bearer token")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// fromOtherSite also catches a GET, which the check of origins takes for
// harmless, though one starts a backup.
func fromOtherSite(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return site == "cross-site" || site == "same-site"
}

// lacking returns the key of the token that a request needs and does not have.
func (g guard) lacking(a access, r *http.Request) string {
	switch {
	case a == anyone, bears(r, g.adminToken):
		return ""
	case a == admins && g.adminToken != "":
		return "admin_token"
	case g.token != "" && !bears(r, g.token):
		return "token"
	default:
		return ""
	}
}

// bears compares digests, so that the time taken does not tell even the length.
func bears(r *http.Request, token string) bool {
	scheme, offered, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if token == "" || !strings.EqualFold(scheme, "Bearer") {
		return false
	}
	got, want := sha256.Sum256([]byte(strings.TrimSpace(offered))), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

// ownHost reports whether nobody else's DNS can stand behind a host. A browser
// never sends an empty one.
func (g guard) ownHost(host string) bool {
	return host == "" || host == "localhost" || host == g.listenHost || net.ParseIP(host) != nil
}

func hostOf(address string) string {
	return strings.ToLower((&url.URL{Host: address}).Hostname())
}

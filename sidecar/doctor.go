package sidecar

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/journal/jetstream"
	"github.com/tmd-project/tmd/internal/pemfile"
	"github.com/tmd-project/tmd/internal/tm/natsbus"
	"github.com/tmd-project/tmd/xa"
)

const (
	// checkWait bounds the check of one server.
	checkWait = 30 * time.Second
	// shortToken is the length below which a token might be guessed.
	shortToken = 16
	// renewWithin is how long before a certificate's end Doctor warns.
	renewWithin = 7 * 24 * time.Hour
)

// Finding is one thing that Doctor found. It holds no secret.
type Finding struct {
	// Check is "config", "api", "data_dir", "nats", "journal" or "resources.NAME".
	Check string `json:"check"`
	// Status is "ok", "warning" or "fault".
	Status string `json:"status"`
	Detail string `json:"detail"`
	// Fix is set unless the status is "ok".
	Fix string `json:"fix,omitempty"`
}

// findings are those of one check.
type findings struct {
	check string
	all   []Finding
}

func (f *findings) warn(fix, format string, args ...any) {
	f.all = append(f.all, Finding{f.check, "warning", fmt.Sprintf(format, args...), fix})
}

func (f *findings) fault(fix string, err error) {
	f.all = append(f.all, Finding{f.check, "fault", err.Error(), fix})
}

// pass says what worked, unless something did not.
func (f *findings) pass(format string, args ...any) {
	if !slices.ContainsFunc(f.all, func(f Finding) bool { return f.Status == "fault" }) {
		f.all = slices.Insert(f.all, 0, Finding{Check: f.check, Status: "ok", Detail: fmt.Sprintf(format, args...)})
	}
}

// Doctor checks what Serve would need: the configuration, the data directory,
// NATS and each resource. It commits no transaction, and takes none of the node's
// locks, ports or names, so the node may be running, or may start meanwhile.
func Doctor(ctx context.Context, cfg *Config, adapters ...xa.Adapter) []Finding {
	if slices.ContainsFunc(adapters, isPageStore) {
		cfg = cfg.withDefaultStore()
	}
	var checks []*findings
	var running sync.WaitGroup
	run := func(name string, check func(context.Context, *findings)) {
		f := &findings{check: name}
		checks = append(checks, f)
		running.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, checkWait)
			defer cancel()
			check(ctx, f)
		})
	}
	chosen, unfit := cfg.chooseAdapters(adapters)
	run("config", func(_ context.Context, f *findings) { cfg.checkFile(f, unfit) })
	run("api", cfg.checkAPI)
	run("data_dir", cfg.checkDataDir)
	run("nats", cfg.checkNATS)
	if cfg.journal == "nats" {
		run("journal", cfg.checkJetStream)
	}
	for _, name := range slices.Sorted(maps.Keys(chosen)) {
		run("resources."+name, func(ctx context.Context, f *findings) { cfg.checkResource(ctx, f, name, chosen[name]) })
	}
	running.Wait()
	var all []Finding
	for _, f := range checks {
		all = append(all, f.all...)
	}
	return all
}

var (
	passwordInURL = regexp.MustCompile(`:[^/@]+@|password=[^&\s]`)
	// A NATS URL with no password has a token in the user's place.
	tokenInURL = regexp.MustCompile(`//[^/:@]+@`)
)

// holdsSecret reports whether a secret is written out in the file.
func (e entry) holdsSecret() bool {
	literal := reference.ReplaceAllString(e.value, "")
	switch e.path[len(e.path)-1] {
	case "token", "admin_token", "password":
		return literal != ""
	case "url":
		return passwordInURL.MatchString(literal) || (e.path[0] == "nats" && tokenInURL.MatchString(literal))
	}
	return false
}

func (c *Config) checkFile(f *findings, unfit error) {
	if unfit != nil {
		f.fault("correct that line; no resource is checked until then", unfit)
	}
	if c.file == "" {
		f.pass("no file is given, so the defaults and TMD_ variables apply")
		return
	}
	// A pipe cannot be read again.
	if info, err := os.Stat(c.file); err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o004 != 0 {
		entries, _ := readConfigFile(c.file) // it has just been loaded
		if i := slices.IndexFunc(entries, entry.holdsSecret); i >= 0 {
			f.warn("run chmod o-r "+shellWord(c.file)+", or take the secret from the environment with ${NAME}",
				"%s: %s holds a secret, and every user can read the file", entries[i].where, entries[i].key())
		}
	}
	f.pass("%s is valid", c.file)
}

func (c *Config) checkAPI(ctx context.Context, f *findings) {
	if c.adminToken != "" && c.adminToken == c.token {
		f.warn("give admin_token a value of its own", "admin_token is the same as token, so every caller can resolve and forget")
	}
	if _, err := c.serverTLS(); err != nil {
		f.fault("correct tls_cert, tls_key or tls_client_ca, and let the node's user read the files", err)
	} else {
		checkCertificate(f, c.apiTLS)
	}
	network, address := "unix", strings.TrimPrefix(c.listen, unixScheme)
	if address != c.listen {
		if err := checkSocketPath(address); err != nil {
			f.fault("give listen another path, or make the directory", err)
			return
		}
	} else {
		addr, err := c.tcpAddress()
		if err != nil {
			f.fault("listen on 127.0.0.1, or on another address of this host with a token", err)
			return
		}
		network, address = "tcp", addr.String()
		if !addr.IP.IsLoopback() {
			c.checkExposure(f)
		}
	}
	// To bind the address, even for a moment, could stop a node that is starting.
	state := "nothing listens there now"
	if conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, network, address); err == nil {
		_ = conn.Close()
		state = "a process listens there now"
	}
	f.pass("the address is %s; %s", c.listen, state)
}

func (c *Config) checkExposure(f *findings) {
	if c.apiTLS.cert == "" {
		f.warn("set tls_cert and tls_key, unless the network is private", "the API is open to other hosts without TLS, so tokens and data travel in the clear")
	}
	if len(c.token) < shortToken || (c.adminToken != "" && len(c.adminToken) < shortToken) {
		f.warn("make one with: openssl rand -hex 24", "the API is open to other hosts, and a token has fewer than %d characters", shortToken)
	}
}

// checkCertificate takes files that are known to load.
func checkCertificate(f *findings, files tlsFiles) {
	if files.cert == "" {
		return
	}
	const fix = "replace the certificate and its key; a running node takes them up by itself"
	switch pair, err := pemfile.KeyPair(files.cert, files.key); {
	case err != nil:
		f.fault(fix, err)
	case time.Now().After(pair.Leaf.NotAfter):
		f.fault(fix, fmt.Errorf("%s expired on %s", files.cert, pair.Leaf.NotAfter.Format(time.DateOnly)))
	case time.Until(pair.Leaf.NotAfter) < renewWithin:
		f.warn(fix, "%s expires on %s", files.cert, pair.Leaf.NotAfter.Format(time.DateOnly))
	}
}

func (c *Config) checkNATS(ctx context.Context, f *findings) {
	bus, err := c.busConfig(hclog.NewNullLogger())
	if err != nil {
		f.fault("correct the paths under [nats], and let the node's user read the files", err)
		return
	}
	checkCertificate(f, c.natsTLS)
	switch err := natsbus.Check(ctx, bus); {
	case err != nil:
		f.fault(c.natsFix(err), err)
	case c.natsURL != "":
		f.pass("the server lets this node publish and subscribe under tmd.v1")
	case c.natsListen != "":
		f.pass("the server is embedded, and other nodes reach it at %s", c.natsListen)
	default:
		f.pass("the server is embedded and has no port, so this node works alone")
	}
}

func (c *Config) natsFix(err error) string {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case c.natsURL == "":
		return "set nats.token, or listen on 127.0.0.1"
	case errors.Is(err, nats.ErrAuthorization), errors.Is(err, nats.ErrAuthExpired), errors.Is(err, nats.ErrAuthRevoked):
		return "give the login that the server asks for: nats.token, nats.user and nats.password, or nats.creds_file"
	case errors.Is(err, nats.ErrPermissionViolation):
		return `on the server, allow this user to publish and subscribe to "tmd.v1.>"`
	case untrusted:
		return "set nats.tls_ca to the authority of the server's certificate, and name the server as that certificate does"
	case errors.Is(err, nats.ErrSecureConnWanted):
		return "turn TLS on at the server, or take the tls_ keys and tls:// out of [nats]"
	case errors.Is(err, nats.ErrTLS), strings.Contains(err.Error(), "tls:"):
		return "set nats.tls_cert and nats.tls_key to a certificate that the server trusts"
	default:
		return "start a NATS server of version 2.2 or later, or correct nats.url"
	}
}

func (c *Config) checkJetStream(ctx context.Context, f *findings) {
	opts, err := c.journalOptions(hclog.NewNullLogger())
	if err != nil {
		f.fault("mend [nats] first", err)
		return
	}
	for _, found := range jetstream.Check(ctx, opts) {
		if found.Fatal {
			f.fault(found.Fix, errors.New(found.Problem))
		} else {
			f.warn(found.Fix, "%s", found.Problem)
		}
	}
	f.pass("JetStream answers, and can keep the journal")
}

var plainWord = regexp.MustCompile(`^[\w./][\w./-]*$`)

// shellWord makes a path safe to paste into a shell.
func shellWord(path string) string {
	if strings.HasPrefix(path, "-") {
		path = "./" + path
	}
	if plainWord.MatchString(path) {
		return path
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}

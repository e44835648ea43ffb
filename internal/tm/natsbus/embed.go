package natsbus

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats-server/v2/server"
)

// Access is a user with a password, or a token, and optionally TLS.
type Access struct {
	User, Password, Token string
	TLS                   *tls.Config
}

func (a Access) checksCertificates() bool {
	return a.TLS != nil && a.TLS.ClientAuth == tls.RequireAndVerifyClientCert
}

func (a Access) authenticates() bool {
	if a.User != "" {
		return a.Password != "" || a.checksCertificates()
	}
	return a.Token != "" || a.checksCertificates()
}

func serverOptions(cfg Config) (*server.Options, error) {
	opts := &server.Options{DontListen: cfg.Listen == "", NoSigs: true, MaxPending: maxPartial}
	if cfg.Listen == "" {
		return opts, nil
	}
	host, port, err := net.SplitHostPort(cfg.Listen)
	number, portErr := strconv.ParseUint(port, 10, 16)
	if err != nil || portErr != nil {
		return nil, errors.New("the NATS listen address is not a host and port, such as 127.0.0.1:7422")
	}
	a := cfg.Access
	if host != "localhost" && !net.ParseIP(host).IsLoopback() && !a.authenticates() {
		return nil, fmt.Errorf("without authentication the embedded NATS server listens only on loopback, not on %q: "+
			"give it a token, a user and password, or an authority for client certificates", host)
	}
	opts.Host, opts.Port = host, cmp.Or(int(number), server.RANDOM_PORT)
	opts.Username, opts.Password, opts.Authorization = a.User, a.Password, a.Token
	opts.TLSConfig, opts.TLSVerify = a.TLS, a.checksCertificates()
	// The defaults, of 2 seconds, can lock out a busy node's own connection.
	opts.AuthTimeout, opts.TLSTimeout = loginWait.Seconds(), loginWait.Seconds()
	return opts, nil
}

const loginWait = 10 * time.Second

// embed starts a server in this process.
func embed(cfg Config, log hclog.Logger) (*server.Server, error) {
	opts, err := serverOptions(cfg)
	if err != nil {
		return nil, err
	}
	s, err := server.NewServer(opts)
	if err != nil {
		return nil, fmt.Errorf("embedded NATS server: %w", err)
	}
	logger := serverLog{log: log, fatal: make(chan error, 1)}
	s.SetLogger(logger, false, false)
	s.Start()
	for deadline := time.Now().Add(30 * time.Second); err == nil && !s.ReadyForConnections(50*time.Millisecond); {
		select {
		case err = <-logger.fatal:
		default:
			if time.Now().After(deadline) {
				err = errors.New("it did not start in 30 seconds")
			}
		}
	}
	if err != nil {
		s.Shutdown()
		return nil, fmt.Errorf("embedded NATS server: %w", err)
	}
	if cfg.Listen != "" {
		log.Info("the embedded NATS server takes connections", "url", s.ClientURL())
	}
	return s, nil
}

// serverLog passes the server's log to hclog, and its first fatal error to embed.
type serverLog struct {
	log   hclog.Logger
	fatal chan error
}

func (l serverLog) write(level hclog.Level, format string, args []any) {
	l.log.Log(level, "embedded NATS server", "says", hclog.Quote(fmt.Sprintf(format, args...)))
}

func (l serverLog) Tracef(format string, args ...any)  { l.write(hclog.Trace, format, args) }
func (l serverLog) Debugf(format string, args ...any)  { l.write(hclog.Trace, format, args) }
func (l serverLog) Noticef(format string, args ...any) { l.write(hclog.Debug, format, args) }
func (l serverLog) Errorf(format string, args ...any)  { l.write(hclog.Error, format, args) }

func (l serverLog) Warnf(format string, args ...any) {
	// Its advice to hash the password is of no use: this node logs in with it too.
	if !strings.HasPrefix(format, "Plaintext passwords") {
		l.write(hclog.Warn, format, args)
	}
}

func (l serverLog) Fatalf(format string, args ...any) {
	l.write(hclog.Error, format, args)
	select {
	case l.fatal <- fmt.Errorf(format, args...):
	default:
	}
}

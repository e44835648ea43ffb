package natsbus

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats-server/v2/server"
)

// embed starts a server in this process.
func embed(listen string, log hclog.Logger) (*server.Server, error) {
	opts := &server.Options{DontListen: listen == "", NoSigs: true, MaxPending: maxPartial}
	if listen != "" {
		host, port, err := net.SplitHostPort(listen)
		number, portErr := strconv.ParseUint(port, 10, 16)
		if err != nil || portErr != nil {
			return nil, errors.New("the NATS listen address is not a host and port, such as 127.0.0.1:7422")
		}
		if host != "localhost" && !net.ParseIP(host).IsLoopback() {
			return nil, fmt.Errorf("the embedded NATS server has no authentication, so it listens only on loopback, not on %q: "+
				"for nodes on several hosts, give the url of a NATS server", host)
		}
		opts.Host, opts.Port = host, cmp.Or(int(number), server.RANDOM_PORT)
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
	if listen != "" {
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
func (l serverLog) Warnf(format string, args ...any)   { l.write(hclog.Warn, format, args) }
func (l serverLog) Errorf(format string, args ...any)  { l.write(hclog.Error, format, args) }

func (l serverLog) Fatalf(format string, args ...any) {
	l.write(hclog.Error, format, args)
	select {
	case l.fatal <- fmt.Errorf(format, args...):
	default:
	}
}

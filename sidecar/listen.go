package sidecar

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
)

const (
	unixScheme = "unix://"
	// headerWait bounds a TLS handshake, and the reading of a request's headers.
	headerWait = 10 * time.Second
	idleWait   = 5 * time.Minute
	maxHeader  = 64 << 10
)

func newServer(requests context.Context, handler http.Handler, log hclog.Logger) *http.Server {
	return &http.Server{
		Handler:           handler,
		BaseContext:       func(net.Listener) context.Context { return requests },
		ReadHeaderTimeout: headerWait,
		IdleTimeout:       idleWait,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn}),
	}
}

func (c *Config) openListener() (net.Listener, error) {
	secure, err := c.serverTLS()
	if err != nil {
		return nil, err
	}
	l, err := c.bind()
	if err != nil {
		return nil, err
	}
	return newGate(l, c.clientLimit(), secure), nil
}

func (c *Config) bind() (net.Listener, error) {
	if path, ok := strings.CutPrefix(c.listen, unixScheme); ok {
		return listenUnix(path)
	}
	addr, err := c.tcpAddress()
	if err != nil {
		return nil, err
	}
	return net.Listen("tcp", addr.String())
}

// tcpAddress resolves listen, and refuses to be open to other hosts without a token.
func (c *Config) tcpAddress() (*net.TCPAddr, error) {
	addr, err := net.ResolveTCPAddr("tcp", c.listen)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	if !addr.IP.IsLoopback() && c.token == "" {
		return nil, fmt.Errorf("listen = %q is open to other hosts, so token must be set", c.listen)
	}
	return addr, nil
}

// umask guards the process's file mode mask.
var umask sync.Mutex

// listenUnix makes a socket that only its owner can use, in place of any that a
// dead process left.
func listenUnix(path string) (net.Listener, error) {
	if err := checkSocketPath(path); err != nil {
		return nil, err
	}
	if conn, err := net.Dial("unix", path); err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if this fails, so does Listen
	}
	// A chmod afterwards would leave a moment in which anyone could connect.
	umask.Lock()
	defer umask.Unlock()
	defer syscall.Umask(syscall.Umask(0o077))
	return net.Listen("unix", path)
}

func checkSocketPath(path string) error {
	if limit := len(syscall.RawSockaddrUnix{}.Path) - 1; len(path) > limit {
		return fmt.Errorf("listen: the socket's path is over this system's limit of %d bytes", limit)
	}
	// Linux takes such a name for an abstract socket, which has no owner or mode.
	if strings.HasPrefix(path, "@") || strings.Contains(path, "\x00") {
		return errors.New("listen: any user can reach an abstract socket, so give the path of a file")
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("listen: %s exists and is not a socket", path)
	}
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return fmt.Errorf("listen: the socket's directory: %w", err)
	}
	return nil
}

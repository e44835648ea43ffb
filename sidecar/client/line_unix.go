//go:build linux || darwin

package client

import (
	"errors"
	"net"
	"syscall"
)

const canPeek = true

// quiet reports whether the other end has neither spoken nor hung up.
func quiet(c net.Conn) (silent bool) {
	raw, err := c.(syscall.Conn).SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) {
		_, err := syscall.Read(int(fd), make([]byte, 1)) // Go's sockets do not block
		silent = errors.Is(err, syscall.EAGAIN)
	}) == nil && silent
}

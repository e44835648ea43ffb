//go:build !linux || !(amd64 || arm64) || race

package socket

import (
	"net"
	"syscall"
)

// Direct returns c as it is.
func Direct(c net.Conn) net.Conn { return c }

func peek(fd uintptr) error {
	_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
	return err
}

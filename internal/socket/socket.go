// Package socket makes the small reads and writes of a busy daemon cheaper.
//
// Go's sockets never block in the kernel, yet each call is announced to the
// scheduler as if it might. That wakes the runtime's monitor thread and can hand
// the processor to another thread, which costs more than the call. On Linux,
// [Direct] leaves the announcement out. Waits, deadlines and Close still go
// through the runtime's poller.
//
// Under the race detector the calls are the ordinary ones, since it learns from
// them that a write happens before the read that receives it.
package socket

import (
	"errors"
	"net"
	"syscall"
)

// Quiet reports whether the other end has neither spoken nor hung up. It consumes nothing.
func Quiet(c net.Conn) (silent bool) {
	s, ok := c.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := s.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) { silent = errors.Is(peek(fd), syscall.EAGAIN) }) == nil && silent
}

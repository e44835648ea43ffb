//go:build linux && (amd64 || arm64) && !race

package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"
)

// maxDirect bounds one call, which the garbage collector may have to wait for.
const maxDirect = 64 << 10

// Direct returns c with cheaper reads and writes, if it is a TCP or Unix socket.
func Direct(c net.Conn) net.Conn {
	s, ok := c.(stream)
	if !ok {
		return c
	}
	raw, err := s.SyscallConn()
	if err != nil {
		return c
	}
	d := &direct{stream: s, raw: raw, in: transfer{trap: syscall.SYS_READ}, out: transfer{trap: syscall.SYS_WRITE}}
	d.in.attempt, d.out.attempt = d.in.try, d.out.try
	return d
}

type stream interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

type direct struct {
	stream
	raw     syscall.RawConn
	in, out transfer
}

// transfer is the call in progress in one direction.
type transfer struct {
	trap uintptr
	// attempt is try, bound once so that a call allocates nothing.
	attempt func(fd uintptr) bool

	mu    sync.Mutex
	data  []byte
	moved int
	errno syscall.Errno
}

// try returns false to be called again when the socket is ready.
func (t *transfer) try(fd uintptr) bool {
	for {
		n, _, errno := syscall.RawSyscall(t.trap, fd, uintptr(unsafe.Pointer(&t.data[0])), uintptr(len(t.data)))
		if errno != syscall.EINTR {
			t.moved, t.errno = int(n), errno
			return errno != syscall.EAGAIN
		}
	}
}

// move makes one call that moves something, for a caller who holds t.mu.
func (d *direct) move(op string, t *transfer, when func(func(uintptr) bool) error, data []byte) (int, error) {
	t.data = data[:min(len(data), maxDirect)]
	err := when(t.attempt)
	t.data = nil
	switch {
	case err != nil:
		err = errors.Unwrap(err)
	case t.errno != 0:
		err = os.NewSyscallError(op, t.errno)
	default:
		return t.moved, nil
	}
	local := d.LocalAddr()
	return 0, &net.OpError{Op: op, Net: local.Network(), Source: local, Addr: d.RemoteAddr(), Err: err}
}

func (d *direct) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	d.in.mu.Lock()
	defer d.in.mu.Unlock()
	n, err := d.move("read", &d.in, d.raw.Read, p)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (d *direct) Write(p []byte) (written int, err error) {
	d.out.mu.Lock()
	defer d.out.mu.Unlock()
	for written < len(p) && err == nil {
		var n int
		n, err = d.move("write", &d.out, d.raw.Write, p[written:])
		written += n
	}
	return written, err
}

func peek(fd uintptr) error {
	var b byte
	if _, _, errno := syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&b)), 1, syscall.MSG_PEEK|syscall.MSG_DONTWAIT, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

package testenv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"syscall"
	"testing"
)

// Ports come from below the range that Linux and macOS hand to outgoing
// connections, so none is taken while its server is down.
const firstPort, portCount = 20000, 12000

// reservation claims a TCP port by holding the UDP port of the same number: a
// lock that all test binaries see, and that the kernel drops when one dies.
type reservation struct {
	number int
	lock   net.PacketConn
}

func (r *reservation) addr() string { return fmt.Sprintf("127.0.0.1:%d", r.number) }

func (r *reservation) release() { _ = r.lock.Close() }

func reservePort() (*reservation, error) {
	var err error
	for range 100 {
		r := &reservation{number: firstPort + rand.IntN(portCount)}
		if r.lock, err = net.ListenPacket("udp", r.addr()); err != nil {
			continue
		}
		if err = portIsFree(r.number); err == nil {
			return r, nil
		}
		r.release()
	}
	return nil, fmt.Errorf("no free port: %w", err)
}

// portIsFree binds the port for a moment. It holds off forks meanwhile, since a
// child would keep the socket, and so the port, until it had called exec.
func portIsFree(port int) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	err = syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}})
	return errors.Join(err, syscall.Close(fd))
}

// Addr returns a free "127.0.0.1:port" that no other test gets until this one
// ends, so a program can be restarted on it.
func Addr(t testing.TB) string {
	t.Helper()
	r, err := reservePort()
	if err != nil {
		t.Fatalf("testenv: %v", err)
	}
	t.Cleanup(r.release)
	return r.addr()
}

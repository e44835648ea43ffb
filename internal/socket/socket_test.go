package socket

import (
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// pair returns the ends of a connection: ours has been through Direct.
func pair(t *testing.T, network string) (ours, theirs net.Conn) {
	address := "127.0.0.1:0"
	if network == "unix" {
		address = filepath.Join(t.TempDir(), "s")
	}
	l, err := net.Listen(network, address)
	require.NoError(t, err)
	defer func() { _ = l.Close() }()
	ours, err = net.Dial(network, l.Addr().String())
	require.NoError(t, err)
	theirs, err = l.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = ours.Close(), theirs.Close() })
	return Direct(ours), theirs
}

func TestMoreThanTheBuffersHold(t *testing.T) {
	for _, network := range []string{"tcp", "unix"} {
		ours, echo := pair(t, network)
		go func() { _, _ = io.Copy(echo, echo); _ = echo.Close() }()
		sent := make([]byte, 16<<20+1)
		_, _ = rand.Read(sent)
		go func() {
			n, err := ours.Write(sent)
			assert.NoError(t, err)
			assert.Equal(t, len(sent), n)
			assert.NoError(t, ours.(interface{ CloseWrite() error }).CloseWrite())
		}()
		got, err := io.ReadAll(ours)
		require.NoError(t, err)
		require.True(t, string(sent) == string(got), "%s: the %d bytes that came back differ", network, len(got))
	}
}

// Drivers and net/http tell a timeout, a closed socket and a reset apart.
func TestErrorsAreTheUsualOnes(t *testing.T) {
	one := make([]byte, 1)
	ours, theirs := pair(t, "tcp")
	require.NoError(t, ours.SetDeadline(time.Now().Add(10*time.Millisecond)))
	_, err := ours.Read(one)
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	op, _ := errors.AsType[*net.OpError](err)
	require.True(t, op.Timeout())
	require.Equal(t, "read", op.Op)

	require.NoError(t, ours.SetDeadline(time.Now().Add(200*time.Millisecond)))
	n, err := ours.Write(make([]byte, 64<<20))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	require.NoError(t, ours.Close())
	arrived, err := io.Copy(io.Discard, theirs)
	require.NoError(t, err)
	require.EqualValues(t, n, arrived, "a write that fails still counts what it sent")
	_, err = ours.Read(one)
	require.ErrorIs(t, err, net.ErrClosed)

	ours, theirs = pair(t, "tcp")
	require.NoError(t, theirs.(*net.TCPConn).SetLinger(0))
	require.NoError(t, theirs.Close())
	_, err = ours.Read(one)
	require.ErrorIs(t, err, syscall.ECONNRESET)
	_, err = ours.Write(one)
	require.ErrorIs(t, err, syscall.EPIPE)
}

func TestCloseEndsARead(t *testing.T) {
	ours, _ := pair(t, "tcp")
	time.AfterFunc(10*time.Millisecond, func() { _ = ours.Close() })
	_, err := ours.Read(make([]byte, 1))
	require.ErrorIs(t, err, net.ErrClosed)
}

func TestQuiet(t *testing.T) {
	ours, theirs := pair(t, "unix")
	require.True(t, Quiet(ours))
	_, err := theirs.Write([]byte("x"))
	require.NoError(t, err)
	require.False(t, Quiet(ours))
	_, err = io.ReadFull(ours, make([]byte, 1))
	require.NoError(t, err, "the byte is still there")
	require.True(t, Quiet(ours))
	require.NoError(t, theirs.Close())
	require.False(t, Quiet(ours))
}

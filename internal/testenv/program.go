package testenv

import (
	"bytes"
	"context"
	"os/exec"
	"sync"
	"syscall"
	"testing"
)

// Program runs a static binary as a server: in an empty container that shares
// this machine's network and the directory dir, or else as a process. It has no
// URL, and neither this nor Start waits for it to answer. It may end by itself,
// and Kill, Pause, Resume and Signal then do nothing.
func Program(t testing.TB, binary, dir string, args ...string) *Server {
	t.Helper()
	return freshWith(t, &kind{
		name:    "program",
		program: binary,
		quit:    syscall.SIGKILL,
		args:    func(string, int, string, []string) []string { return args },
		url:     func(string) string { return "" },
		ping:    func(context.Context, string) error { return nil },
	}, setup{loopback: true, mounts: []string{binary, dir}})
}

// emptyImage serves every program, so that no build leaves an image behind.
var emptyImage = sync.OnceValues(func() (string, error) {
	const tag = "tmd-testenv:empty"
	return tag, exclusively("image-empty", func(string) error {
		if haveImage(tag) {
			return nil
		}
		cmd := exec.Command("docker", "import", "-", tag)
		cmd.Stdin = bytes.NewReader(make([]byte, 1024)) // a tar archive of nothing
		_, err := output(cmd)
		return err
	})
})

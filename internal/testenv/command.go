package testenv

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// nobody is the user and group of servers started by root, which PostgreSQL
// refuses to run as, and of servers in built images.
const nobody = 65534

// serverCommand is a command that runs in dir as the servers' user.
func serverCommand(dir, binary string, args ...string) *exec.Cmd {
	cmd := exec.Command(binary, args...)
	cmd.Dir = dir
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}

// handOver gives a file or a tree to the servers' user.
func handOver(root string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, nobody, nobody)
	})
}

// output runs cmd and returns what it printed. An error holds its standard error.
func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), err
}

// Watchdog runs a shell script with args if the test binary dies, by a panic, a
// timeout or a signal, before dismiss is called. It stands in for
// testcontainers' reaper, which needs a registry and knows only containers.
func Watchdog(script string, args ...string) (dismiss func(), err error) {
	cmd := exec.Command("sh", append([]string{"-c", "read -r _ && exit; " + script, "watchdog"}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Out of reach of the terminal's interrupt.
	pipe, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return func() {
		// Either fails only if the watchdog is gone already.
		_, _ = pipe.Write([]byte("\n"))
		_ = cmd.Wait()
	}, nil
}

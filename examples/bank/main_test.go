package main

import (
	"bufio"
	"context"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// With BANK_AS_MAIN, the test binary is the example.
func TestMain(m *testing.M) {
	if os.Getenv("BANK_AS_MAIN") != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// example is the program, with a temporary directory that it must leave empty.
func example(t *testing.T) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	cmd, tmp := exec.Command(self), t.TempDir()
	cmd.Env = append(os.Environ(), "BANK_AS_MAIN=1", "GORACE=atexit_sleep_ms=0", "TMPDIR="+tmp, "TMD_TOKEN=the-user's-own")
	t.Cleanup(func() {
		left, err := os.ReadDir(tmp)
		require.NoError(t, err)
		require.Empty(t, left)
	})
	return cmd
}

func TestOutputIsAsInTheREADME(t *testing.T) {
	out, err := example(t).CombinedOutput()
	require.NoError(t, err, "%s", out)
	readme, err := os.ReadFile("../../README.md")
	require.NoError(t, err)
	_, shown, _ := strings.Cut(string(readme), "$ go run ./examples/bank\n")
	shown, _, _ = strings.Cut(shown, "```")
	id := regexp.MustCompile(`in doubt: \S+`)
	require.Equal(t, id.ReplaceAllString(shown, "in doubt: ID"), id.ReplaceAllString(string(out), "in doubt: ID"))
	require.Contains(t, string(out), "the books balance\n")
}

func TestInterrupt(t *testing.T) {
	cmd := example(t)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	_, err = bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	require.NoError(t, cmd.Process.Signal(os.Interrupt))
	require.EqualError(t, cmd.Wait(), "exit status 1")
	require.Contains(t, stderr.String(), "bank: interrupt")
}

// onLine acts between two steps of the story.
type onLine func(string)

func (f onLine) Write(line []byte) (int, error) {
	f(string(line))
	return len(line), nil
}

func TestFailsIfTheBooksDoNotBalance(t *testing.T) {
	defer log.SetOutput(os.Stderr)
	var nodes []*node
	err := withNodes(t.Context(), func(ctx context.Context, a, b *node) error {
		nodes = []*node{a, b}
		log.SetOutput(onLine(func(line string) {
			if strings.Contains(line, "in doubt") {
				require.NoError(t, os.RemoveAll(filepath.Join(a.dir, "a-data", "resources")))
				require.NoError(t, os.RemoveAll(filepath.Join(a.dir, "a-data", "used")))
			}
		}))
		return story(ctx, a, b)
	})
	require.ErrorContains(t, err, `the books do not balance: alice has "" and bob "135"`)
	for _, n := range nodes {
		require.NoDirExists(t, n.dir)
		_, err := net.Dial("tcp", n.addr)
		require.Error(t, err, "node %s still runs", n.name)
	}
}

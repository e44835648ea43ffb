package integration

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

func runOK(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := outputOf(cmd, "")
	require.NoError(t, err, "%s:\n%s", cmd, out)
	return strings.TrimSpace(out)
}

// serveWith starts a daemon. Stop, or the test's end, checks that it stops cleanly.
func serveWith(t *testing.T, cmd *exec.Cmd) (stop func()) {
	t.Helper()
	var log syncBuffer
	cmd.Stderr = &log
	must(t, cmd.Start())
	dismiss, err := testenv.Watchdog(`kill -9 "$1"`, strconv.Itoa(cmd.Process.Pid))
	must(t, err)
	stop = sync.OnceFunc(func() {
		defer dismiss()
		_ = cmd.Process.Signal(syscall.SIGTERM) // Wait tells if it had died.
		if err := cmd.Wait(); err != nil {
			t.Errorf("the daemon ended with %v:\n%s", err, log.String())
		}
	})
	t.Cleanup(stop)
	return stop
}

// awaitDeposit waits for a daemon, commits one deposit there, and returns the output.
func awaitDeposit(t *testing.T, tmd func(args ...string) *exec.Cmd) string {
	t.Helper()
	eventually(t, func() error {
		out, err := outputOf(tmd("list"), "")
		return unless(err == nil, "%s", out)
	})
	out, err := outputOf(tmd("run"), deposit)
	require.NoError(t, err, out)
	require.Contains(t, out, committed)
	return out
}

// worksAlone runs a binary in an empty directory, with nothing of the test's
// environment, and returns its version.
func worksAlone(t *testing.T, binary string) string {
	t.Helper()
	dir := t.TempDir()
	tmd := func(args ...string) *exec.Cmd {
		cmd := exec.Command(binary, append(args, "--addr", "unix://s")...)
		cmd.Dir, cmd.Env = dir, []string{}
		return cmd
	}
	serveWith(t, tmd("serve"))
	require.Contains(t, awaitDeposit(t, tmd), `{"value":"5"}`)
	return runOK(t, tmd("version"))
}

// release runs make dist for one system, and returns the unpacked archive.
func release(t *testing.T, system string) string {
	t.Helper()
	dist, name := t.TempDir(), "tmd_v1.2.3_"+system+"_"+runtime.GOARCH
	runOK(t, exec.Command("make", "-C", "..", "dist", "VERSION=v1.2.3", "DIST_FLAGS=", "DIST="+dist, "PLATFORMS="+system+"/"+runtime.GOARCH))
	archive, err := os.ReadFile(filepath.Join(dist, name+".tar.gz"))
	must(t, err)
	sums, err := os.ReadFile(filepath.Join(dist, "SHA256SUMS"))
	must(t, err)
	require.Equal(t, fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256(archive), name), string(sums))
	runOK(t, exec.Command("tar", "-C", dist, "-xzf", filepath.Join(dist, name+".tar.gz")))
	return filepath.Join(dist, name)
}

// Each build here reuses the cache of CGO_ENABLED=0 go build ./..., and they run
// in turn, so that without one the first fills it for the others.
func TestInstall(t *testing.T) {
	t.Parallel()
	unpacked := release(t, runtime.GOOS)
	t.Run("archive", func(t *testing.T) { require.Equal(t, "tmd v1.2.3", worksAlone(t, filepath.Join(unpacked, "tmd"))) })
	t.Run("image", func(t *testing.T) {
		if runtime.GOOS != "linux" {
			unpacked = release(t, "linux")
		}
		testImage(t, unpacked)
	})
	t.Run("git", testInstallFromGit)
}

// The image has no libraries, so this also shows that the binary is static.
func testImage(t *testing.T, unpacked string) {
	_, err := exec.LookPath("docker")
	require.NoError(t, err, "install Docker")
	name := "tmd-test-image-" + strings.ToLower(rand.Text()[:12])
	const remove = `docker rm --force --volumes "$1"; docker rmi "$1"; docker volume rm "$1"`
	dismiss, err := testenv.Watchdog(remove, name)
	must(t, err)
	t.Cleanup(func() {
		_ = exec.Command("sh", "-c", remove, "sh", name).Run() // some of them may never have been made
		dismiss()
	})
	docker := func(args ...string) *exec.Cmd { return exec.Command("docker", args...) }
	runOK(t, docker("build", "--force-rm", "-f", filepath.Join(unpacked, "deploy/Dockerfile"), "-t", name, unpacked))

	confined := []string{"run", "--name", name, "--network", "none", "--read-only", "--cap-drop", "ALL", "--volume", name + ":/data"}
	out, err := outputOf(docker(slices.Concat(confined, []string{"--rm", name})...), "")
	require.Error(t, err)
	require.Contains(t, out, "token must be set")

	tmd := func(args ...string) *exec.Cmd { return docker(append([]string{"exec", "-i", name, "tmd"}, args...)...) }
	for _, balance := range []string{`{"value":"5"}`, `{"value":"10"}`} { // the second container finds the first one's data
		runOK(t, docker(slices.Concat(confined, []string{"--detach", "--env", "TMD_TOKEN=" + testenv.Password, name})...))
		require.Contains(t, awaitDeposit(t, tmd), balance)
		runOK(t, docker("stop", "--time", "60", name))
		require.Equal(t, "65532:65532 0", runOK(t, docker("container", "inspect", "--format", "{{.Config.User}} {{.State.ExitCode}}", name)))
		runOK(t, docker("rm", name))
	}
}

// The module's URL leads to a repository of the checkout's files, and all else
// comes from the module cache. A cache of its own would have Go compile every
// dependency again, so the test takes its leavings out of the real one.
func testInstallFromGit(t *testing.T) {
	const module = "github.com/tmd-project/tmd"
	repo, bin := t.TempDir(), t.TempDir()
	git := func(args ...string) string {
		cmd := exec.Command("git", append([]string{"--git-dir", repo, "-c", "user.name=test", "-c", "user.email=test@example.com"}, args...)...)
		// With fixed dates the same files give the same version, whose build is cached.
		cmd.Dir, cmd.Env = "..", append(os.Environ(), "GIT_CONFIG_GLOBAL=/dev/null", "GIT_INDEX_FILE="+filepath.Join(repo, "index"),
			"GIT_AUTHOR_DATE=2020-01-01T00:00:00Z", "GIT_COMMITTER_DATE=2020-01-01T00:00:00Z")
		return runOK(t, cmd)
	}
	git("init", "--bare", "--initial-branch=main")
	git("--work-tree=.", "add", "--all")
	git("--work-tree=.", "commit", "--message=test")
	version := "v0.0.0-20200101000000-" + git("rev-parse", "HEAD")[:12]

	runOK(t, exec.Command("go", "mod", "graph")) // it fetches the go.mod files that only an install reads
	cache := runOK(t, exec.Command("go", "env", "GOMODCACHE"))
	t.Cleanup(func() {
		for _, pattern := range []string{
			module + "@" + version, "cache/download/" + module + "/@v/" + version + ".*", "cache/download/" + module + "/@v/list",
			fmt.Sprintf("cache/vcs/%x*", sha256.Sum256([]byte("git3:https://"+module))),
		} {
			paths, err := filepath.Glob(filepath.Join(cache, pattern))
			must(t, err)
			require.NotEmpty(t, paths, pattern)
			for _, path := range paths {
				must(t, os.RemoveAll(path))
			}
		}
	})
	// Only the module's own packages are compiled again, in their new place, and need not be fast.
	install := exec.Command("go", "install", "-modcacherw", "-gcflags="+module+"/...=-N -l -dwarf=false", "-ldflags=-s", module+"/cmd/tmd@main")
	install.Dir, install.Env = bin, append(os.Environ(), "GOBIN="+bin, "CGO_ENABLED=0",
		"GOPROXY=file://"+cache+"/cache/download", "GONOPROXY="+module, "GOSUMDB=off", "GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+repo+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module)
	runOK(t, install)
	require.Equal(t, "tmd "+version, worksAlone(t, filepath.Join(bin, "tmd")))
}

package integration

import (
	"fmt"
	"io/fs"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

// deposit is input for tmd run, on a page store named "store".
const deposit = `{"ops": [{"resource": "store", "op": "add", "table": "accounts", "key": "alice", "delta": 5}]}`

func outputOf(cmd *exec.Cmd, input string) (string, error) {
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestCommandsOverTLS(t *testing.T) {
	t.Parallel()
	own, clients := testenv.NewCerts(t, time.Hour), testenv.NewCerts(t, time.Hour)
	n := newNode(t, "a", "")
	n.settings = []string{fmt.Sprintf("token = %q", testenv.Password)} // launch would log a variable
	n.launch("TMD_TLS_CERT="+own.Cert, "TMD_TLS_KEY="+own.Key, "TMD_TLS_CLIENT_CA="+clients.CA)
	n.awaitLog("ready:")
	run := func(env []string, flags ...string) (string, error) {
		cmd := n.command(append([]string{"run", "--addr", n.addr, "--token", testenv.Password}, flags...)...)
		cmd.Env = append(cmd.Env, env...)
		return outputOf(cmd, deposit)
	}
	for want, flags := range map[string][]string{
		"takes only TLS, so nothing was done":   nil,
		"is not trusted, so nothing was sent":   {"--ca-cert", clients.CA},
		"needs a client certificate":            {"--ca-cert", own.CA},
		"go together":                           {"--client-cert", clients.Cert},
		"which has no TLS":                      {"--ca-cert", own.CA, "--addr", "http://" + n.addr},
		"the path of a file, not what the file": {"--client-cert", clients.Cert, "--client-key", "-----BEGIN " + testenv.Password},
	} {
		out, err := run(nil, flags...)
		require.Error(t, err, out)
		require.Contains(t, out, want)
		require.NotContains(t, out, testenv.Password)
	}
	out, err := run(nil, "--ca-cert", own.CA, "--client-cert", clients.Cert, "--client-key", clients.Key)
	require.NoError(t, err, out)
	out, err = run([]string{"TMD_CA_CERT=" + own.CA, "TMD_CLIENT_CERT=" + clients.Cert, "TMD_CLIENT_KEY=" + clients.Key})
	require.NoError(t, err, out)
	require.Contains(t, out, `{"value":"10"}`)
}

func TestDataFilesAreOwnerOnly(t *testing.T) {
	t.Parallel()
	n := newNode(t, "a", "")
	// The loosest mask leaves every mode as tmd asks for it.
	loose := func(args ...string) *exec.Cmd {
		cmd := n.command(args...)
		shell := exec.Command("sh", append([]string{"-c", `umask 0 && exec "$0" "$@"`}, cmd.Args...)...)
		shell.Dir, shell.Env = cmd.Dir, append(cmd.Environ(), "TMD_LISTEN=unix://s", "TMD_ADDR=unix://s")
		return shell
	}
	seen := map[string]bool{}
	check := func() {
		must(t, filepath.Walk(n.dir, func(path string, info fs.FileInfo, err error) error {
			if err != nil {
				return nil //nolint:nilerr // a running node removes files
			}
			seen[strings.TrimPrefix(path, n.dir+"/")] = true
			return unless(info.Mode().Perm()&0o077 == 0, "%s has mode %v", path, info.Mode())
		}))
	}
	stop := serveWith(t, loose("serve"))
	awaitDeposit(t, loose)
	runOK(t, loose("store", "backup", "backup"))
	check()
	stop()
	runOK(t, loose("store", "restore", "backup", "--data-dir", "restored"))
	check()
	for _, path := range []string{"s", "backup", "tmd-data/journal/snapshot", "tmd-data/resources/store/pages", "restored/resources/store/pages"} {
		require.True(t, seen[path], path)
	}
}

// Every secret here is testenv.Password, which no node may log.
func TestSecretsAreNeverShown(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, orders, _ := c.postgresBanks(oneNode)
		a.natsURL = strings.Replace(a.natsURL, "//", "//user:"+testenv.Password+"@", 1)
		a.settings = []string{`log_level = "trace"`, fmt.Sprintf("admin_token = %q", testenv.Password)}
		c.start()
		tr := c.transfer().begin()
		trap := orders.link.On(commitSQL, testenv.Hold)
		commit := inBackground(tr.commit)
		trap.Wait(t)
		orders.link.Cut()
		shown := []string{commit().want(t, http.StatusOK, committed).text, c.transfer().run().wantRetryable(t).text}
		for _, path := range []string{"/v1/transactions", "/v1/indoubt", "/v1/transactions/" + tr.id, "/v1/nodes", "/v1/locks", "/readyz"} {
			shown = append(shown, a.get(path).text)
		}
		for _, args := range [][]string{{"indoubt"}, {"nodes"}, {"show", tr.id}, {"forget", tr.id}, {"serve", "--help"}, {"doctor", "--config", "tmd.toml"}} {
			cmd := a.command(args...)
			cmd.Env = append(cmd.Env, "TMD_ADDR="+a.addr, "TMD_ADMIN_TOKEN="+testenv.Password)
			out, _ := outputOf(cmd, "") // some fail, which is when secrets tend to show
			shown = append(shown, out)
		}
		all := strings.Join(shown, "\n")
		require.Contains(t, all, "cannot connect to PostgreSQL")
		require.NotContains(t, all, testenv.Password)

		orders.link.Restore()
		c.settle()
		files, err := readFiles(filepath.Join(a.dataDir, "journal"))
		must(t, err)
		require.NotEmpty(t, files)
		for name, data := range files {
			must(t, unless(!strings.Contains(string(data), testenv.Password), "%s holds a secret", name))
		}
	})
}

package integration

import (
	"database/sql"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
	"github.com/tmd-project/tmd/sidecar/client"
)

// exampleCommand is a program with these variables, and none of the test's but its PATH.
func exampleCommand(env []string, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, env...)
	return cmd
}

func TestCurlExample(t *testing.T) {
	scenario(t, func(c *cluster) {
		a := c.node("a")
		c.start()
		out, err := exampleCommand([]string{"TMD_ADDR=" + a.addr}, "../examples/curl/transfer.sh").CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Equal(t, "alice pays bob 30: committed\nalice pays bob 500: aborted, expectation_failed\nalice has 70\nbob has 130\n", string(out))
	})
}

func TestPythonExample(t *testing.T) {
	t.Parallel()
	c := &cluster{t: t}
	a, _, orders, billing := c.postgresBanks(oneNode)
	c.start()
	orders.exec("update accounts set balance = 100 where id = 1")
	transfer := func(amount string) (string, error) {
		env := []string{"TMD_ADDR=" + a.addr, "ORDERS_URL=" + orders.direct, "BILLING_URL=" + billing.direct}
		out, err := exampleCommand(env, "/usr/bin/python3", "../examples/python/transfer.py", "1", amount).CombinedOutput()
		return string(out), err
	}
	out, err := transfer("30")
	require.NoError(t, err, out)
	require.Equal(t, "committed\n", out)
	out, err = transfer("80")
	require.Error(t, err)
	require.Equal(t, "aborted: account 1 is missing, or would be overdrawn\n", out)
	c.settle()
	require.Equal(t, []string{"70"}, orders.column("select balance from accounts where id = 1"))
	require.Equal(t, []string{"30"}, billing.column("select balance from accounts where id = 1"))
}

// serveInBackground runs a program until the test ends, and waits until it listens at addr.
func serveInBackground(t *testing.T, cmd *exec.Cmd, addr string) {
	t.Helper()
	var output syncBuffer
	cmd.Stdout, cmd.Stderr = &output, &output
	require.NoError(t, cmd.Start())
	dismiss, err := testenv.Watchdog(`kill -9 "$1"`, strconv.Itoa(cmd.Process.Pid))
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if err == nil {
			dismiss()
		}
	})
	require.NoError(t, err)
	eventually(t, func() error {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			return conn.Close()
		}
		return unless(false, "%v does not listen: %s", cmd.Args, &output)
	})
}

// It runs the example's own configuration files and the session in its README, on other ports.
func TestShopExample(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	out, err := exec.Command("go", "build", "-ldflags=-w", "-o", dir, "../examples/shop").CombinedOutput()
	require.NoError(t, err, "%s", out)
	daemon, err := daemonBinary(t)
	require.NoError(t, err)
	var pairs []string
	for _, port := range []string{"7420", "7421", "7422", "7423", "8080", "8081", "8082"} {
		pairs = append(pairs, "127.0.0.1:"+port, testenv.Addr(t))
	}
	move := strings.NewReplacer(pairs...).Replace
	read := func(name string) string {
		text, err := os.ReadFile("../examples/shop/" + name)
		require.NoError(t, err)
		return move(string(text))
	}
	database := testenv.SecondPostgres(t).NewDatabase(t)
	env := []string{"ORDERS_URL=" + database, "STOCK_URL=" + testenv.SharedRedis(t).NewDatabase(t)}
	sidecars := map[string]*client.Client{}
	for i, name := range []string{"orders", "inventory", "billing"} {
		sidecar, service := move("127.0.0.1:742"+strconv.Itoa(i)), move("127.0.0.1:808"+strconv.Itoa(i))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name+".toml"), []byte(read(name+".toml")), 0o600))
		cmd := exampleCommand(env, daemon, "serve", "--config", name+".toml")
		cmd.Dir = dir
		serveInBackground(t, cmd, sidecar)
		serveInBackground(t, exampleCommand(env, filepath.Join(dir, "shop"), "-listen", service, "-tmd", sidecar,
			"-inventory", move("http://127.0.0.1:8081"), "-billing", move("http://127.0.0.1:8082"), name), service)
		sidecars[name], err = client.New(client.Config{Addr: sidecar})
		require.NoError(t, err)
		_, err = sidecars[name].Do(t.Context(), nil) // it is answered once the node is ready
		require.NoError(t, err)
	}

	_, session, _ := strings.Cut(read("README.md"), "```console\n$ ")
	session, _, _ = strings.Cut(session, "```")
	steps := strings.Split(session, "$ ")
	require.Len(t, steps, 5)
	for _, step := range steps {
		command, want, _ := strings.Cut(step, "\n")
		got, err := exampleCommand(nil, "sh", "-c", command).Output()
		require.NoError(t, err, command)
		require.Equal(t, want, string(got), command)
	}

	var orders sql.NullString
	require.NoError(t, openPool(t, "postgres", database).QueryRow("select string_agg(count || ' ' || item, ',') from orders").Scan(&orders))
	require.Equal(t, "2 tea", orders.String)
	stock, err := sidecars["inventory"].Do(t.Context(), []client.Op{client.Redis("stock", "GET", "stock:tea")})
	require.NoError(t, err)
	require.Equal(t, "3", stock.Results[0].Value)
	card, err := sidecars["billing"].Do(t.Context(), []client.Op{client.Get("store", "cards", "alice")})
	require.NoError(t, err)
	require.Equal(t, "10", card.Results[0].Value)
}

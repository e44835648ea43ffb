package integration

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

// operate runs a tmd command as a person would, and returns all that it printed.
func (n *node) operate(status int, answer string, args ...string) string {
	n.t.Helper()
	cmd := n.command(append(args, "--addr", n.addr)...)
	cmd.Stdin = strings.NewReader(answer)
	out, err := cmd.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		must(n.t, err)
	}
	require.Equal(n.t, status, cmd.ProcessState.ExitCode(), "tmd %q:\n%s", args, out)
	return string(out)
}

// awaitOutput repeats a command until it prints all these texts.
func (n *node) awaitOutput(args []string, texts ...string) (out string) {
	n.t.Helper()
	eventually(n.t, func() error {
		out = n.operate(0, "", args...)
		missing := slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(out, text) })
		return unless(!missing, "tmd %q does not print %q, but:\n%s", args, texts, out)
	})
	return out
}

// keepApart starts a node with NATS embedded, for this cluster alone. On the shared
// server, each roll call would wait for the nodes that other tests have killed.
func (c *cluster) keepApart(host *node) {
	c.t.Helper()
	addr := testenv.Addr(c.t)
	for _, n := range c.nodes {
		n.natsURL = "nats://" + addr
	}
	host.natsURL, host.natsListen = "", addr
	host.start()
}

// strand runs a transfer whose coordinator dies at that point, once the other node is prepared.
func (c *cluster) strand(a *node, point string) *transfer {
	c.t.Helper()
	a.startToCrashAt(point)
	c.start()
	tr := c.transfer()
	tr.id = a.begin(request{Timeout: "10m", Label: "order 1041", Ops: tr.ops()})
	tr.commit().want(c.t, 0, noReply)
	a.awaitCrash()
	return tr
}

func TestResolveWithTheCoordinatorDown(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b := twoNodes(c, &pageStore{}, sharedPostgres(t, 1))
		c.keepApart(b)
		tr := c.strand(a, "after-decision")

		// The operator is woken by this write, which hangs.
		waiter := inBackground(func() reply {
			return b.post("", request{Timeout: "10m", Commit: true, Ops: tr.to.at(b, op{"sql": "update accounts set balance = balance"})})
		})
		out := b.awaitOutput([]string{"locks"}, tr.id)
		require.Regexp(t, `holder +`+tr.id+`\nblocks +1 other\nlabel +order 1041`, out)
		require.Regexp(t, `why .*its coordinator, node `+a.name+`, does not answer\nsafe +start node `+a.name, out)
		require.Regexp(t, `(?s)`+tr.id+` +`+b.name+` +prepared .*No answer came from: `+a.name+`\n`, b.operate(0, "", "indoubt", "--all-nodes"))
		require.Regexp(t, `\n`+a.name+` +no answer`, b.operate(0, "", "nodes"))

		// The dead node's disk has the answer.
		require.Regexp(t, ` commit +`+tr.id+` +committed `, a.operate(0, "", "journal", "dump", "--data-dir", a.dataDir))
		resolve := []string{"resolve", tr.id, "--commit", "--reason", "its journal has the commit"}
		require.Contains(t, b.operate(1, "", resolve...), "pass --yes")
		tr.to.wantPrepared(1)
		require.Contains(t, b.operate(0, "yes\n", resolve...), "No node that answered knows the outcome")
		waiter().wantCommitted(t)
		require.True(t, tr.to.has(tr))

		b.restart()
		require.Regexp(t, `resolution +committed .*\nreason +its journal has the commit`, b.operate(0, "", "show", tr.id))

		// The coordinator agrees, so the audit finds nothing listed.
		a.start()
		tr.outcome = committed
	})
}

func TestResolveAgainstTheCoordinator(t *testing.T) {
	t.Parallel()
	for point, flag := range map[string]string{"after-decision": "--abort", "after-prepare": "--commit"} {
		t.Run(point, func(t *testing.T) {
			t.Parallel()
			c := &cluster{t: t} // the audit would object: the transfer is split
			a, b := c.pageStoreBanks(twoNodes)
			c.keepApart(b)
			tr := c.strand(a, point)
			b.operate(0, "", "resolve", tr.id, flag, "--reason", "a wrong guess", "--yes")
			tr.to.awaitPrepared(0)

			a.start()
			for _, n := range c.nodes {
				n.awaitOutput([]string{"indoubt"}, tr.id, tr.to.nameAt(n)+":heuristic")
				n.awaitOutput([]string{"show", tr.id}, "a wrong guess", "mend that data")
			}
			tr.from.awaitPrepared(0)
			require.Equal(t, flag == "--commit", tr.to.has(tr))
			require.Equal(t, flag == "--abort", tr.from.has(tr))

			// The subordinate repeats its report until it has been heard.
			eventually(t, func() error {
				r := b.status(tr.id)
				return unless(r.status == http.StatusOK && !strings.Contains(r.text, `"resolution"`), "still resolved: %v", r)
			})
			for _, n := range c.nodes {
				n.operate(0, "", "forget", tr.id)
			}
			c.settle()
		})
	}
}

func TestResolveRefusesWhatIsKnownToBeWrong(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, b, _, _ := c.postgresBanks(twoNodes)
		c.keepApart(a)
		b.startToCrashAt("subordinate-after-vote")
		tr := c.transfer().begin()
		tr.commit().wantCommitted(t, tr.to.nameAt(a))
		b.awaitCrash()

		// With its journal lost, the node's own branch is a stranger to it.
		must(t, os.RemoveAll(b.dataDir))
		b.start()
		b.awaitOutput([]string{"show", tr.id}, "billing  stranger", "tmd resolve "+tr.id+" --commit --reason")
		require.Contains(t, b.operate(1, "", "resolve", tr.id, "--abort", "--reason", "r", "--yes"), "its coordinator says that the transaction is committed")
		tr.to.wantPrepared(1)
		require.Contains(t, b.operate(0, "y\n", "resolve", tr.id, "--commit", "--reason", "its disk was lost"), "That is safe")
		tr.to.awaitPrepared(0)

		// The journal that voted will never acknowledge.
		require.Contains(t, a.operate(0, "", "show", tr.id), "--commit --reason TEXT --abandon")
		a.operate(0, "", "resolve", tr.id, "--commit", "--reason", "finished by hand", "--abandon", "--yes")
		require.NotEmpty(t, a.awaitDone(tr.id).Heuristic)
		a.operate(0, "", "forget", tr.id)
		b.restart() // or it lists the coordinator's last message for 15 seconds more
	})
}

func TestResolveStrangersOfALostJournal(t *testing.T) {
	scenario(t, func(c *cluster) {
		a, _, _, _ := c.postgresBanks(oneNode)
		a.natsURL = ""
		tr := c.strand(a, "after-prepare")
		must(t, os.RemoveAll(a.dataDir))
		a.start()
		a.awaitOutput([]string{"indoubt"}, tr.id, "orders:stranger", "billing:stranger")
		require.Contains(t, a.operate(0, "", "show", tr.id), "with a journal that it no longer has")

		a.operate(0, "", "resolve", tr.id, "--abort", "--reason", "neither store has it", "--yes")
		a.awaitOutput([]string{"indoubt"}, "orders:aborted", "billing:aborted")
		a.operate(0, "", "forget", tr.id)
		tr.outcome = aborted
	})
}

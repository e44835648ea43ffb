package integration

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

const (
	markup            = `<img src=x onerror="document.title='run'">`
	consoleAdminToken = "admin-" + testenv.Password
)

// console is an operator at node b's page. Node a comes and goes.
type console struct {
	*browser
	c    *cluster
	a, b *node
}

// TestConsole is one story, since a browser takes long to start.
func TestConsole(t *testing.T) {
	t.Parallel()
	c := &cluster{t: t}
	a, b := c.pageStoreBanks(twoNodes)
	// A bus of their own keeps other tests' nodes off the page.
	b.natsURL, b.natsListen = "", testenv.Addr(t)
	a.natsURL = "nats://" + b.natsListen
	b.settings = []string{fmt.Sprintf("admin_token = %q", consoleAdminToken)}
	b.start()
	a.startToCrashAt("after-decision")
	p := console{newBrowser(t, b.addr), c, a, b}

	p.showsNodesAndPlots()
	tr := p.showsDoubt()
	p.resolvesWrongly(tr)
	p.forgetsDamage(tr)
	p.abandons()
	c.audit()
	p.saysUnreachable()
	p.asksForToken()
	require.NotZero(t, p.failedCalls.Load(), "the browser's log does not reach the test")
}

// refreshUntil is see, without the wait for the next poll.
func (p console) refreshUntil(selector string, texts ...string) {
	p.t.Helper()
	eventually(p.t, func() error {
		err := p.shows(selector, texts...)
		if err != nil {
			p.press("#refresh")
			time.Sleep(200 * time.Millisecond)
		}
		return err
	})
}

func tally(resource string) op {
	return op{"resource": resource, "op": "add", "table": "tally", "key": "n", "delta": 1}
}

func (p console) showsNodesAndPlots() {
	p.refreshUntil("#nodes", p.a.name, "orders", p.b.name+" this node", "billing")
	p.see("#doubt", "Nothing is in doubt")

	const plotted = `[...document.querySelectorAll("span.committed strong, span.p50 strong, span.p99 strong")].filter(e => parseFloat(e.innerText) > 0).length +
		" " + [...document.querySelectorAll(".plot path")].filter(e => /^M[\d.]+ [\d.]+h/.test(e.getAttribute("d"))).length`
	eventually(p.t, func() error {
		p.b.post("", request{Ops: []op{tally("billing")}, Commit: true}).wantCommitted(p.t)
		got, err := p.eval(plotted)
		must(p.t, err)
		return unless(got == "3 4", "the figures above 0, and the lines, number %s", got)
	})
	p.await(`await import("/console/plots.js").then(m => [0.25, 0.7, 0.99].map(q => m.quantile(q, [[2, 5], [4, 9], [Infinity, 10]])))`, "1,3,4")
	p.await(`await import("/console/time.js").then(m => ["1h2m3.5s", "1m0s", "15ms", "0s"].map(age => m.age({age})))`, "1 h 2 min,1 min 0 s,15 ms,0 ms")
}

func (p console) showsDoubt() *transfer {
	tr := p.c.transfer()
	tr.id = p.a.begin(request{Label: markup, Timeout: "10m", Ops: tr.ops()})
	tr.commit().want(p.t, 0, noReply)
	p.a.awaitCrash()
	waiter := p.b.begin(request{Label: "waiter " + markup, Timeout: "10m"})
	blocked := inBackground(func() reply { return p.b.post("/"+waiter+"/ops", request{Ops: tr.credit(p.b)}) })

	p.refreshUntil("#locks", p.b.name+"/billing", "waiter "+markup, "prepared", "waiting for the coordinator")
	p.await(`[...document.querySelectorAll("#locks a")].map(a => a.title)`, waiter+","+tr.id)
	p.refreshUntil("#doubt", markup, "prepared", "the coordinator", "No answer from "+p.a.name)
	p.see("#live", "waiter "+markup, "active")
	p.see("#nodes", "silent")
	p.b.abort(waiter).want(p.t, http.StatusOK, aborted)
	blocked()

	// A poll must not take the focus from a row.
	p.await(`(document.querySelector("#doubt a").focus(), document.querySelector("#refresh").click(), true)`, "true")
	p.see("#live", "None")
	p.do(chromedp.KeyEvent(kb.Enter))
	p.see("#transaction", tr.id, markup, "undecided", "subordinate")
	p.await("document.activeElement.id", "transaction-title")
	p.await(`[...document.querySelectorAll(".lane:has(.track)")].map(lane => {
		const steps = [...lane.querySelectorAll(".step")], [first, last, track] = [steps[0], steps.at(-1), steps[0].parentNode].map(e => e.getBoundingClientRect());
		const drawn = first.width > 0 && first.right <= last.left + 1 && Math.abs(last.right - track.right) < 2;
		return [lane.firstChild.innerText, steps[0].innerText.split(" ")[0], steps.at(-1).innerText.split(" ")[0], drawn].join(" ");
	})`, "transaction active prepared true,billing active prepared true")

	p.do(chromedp.EmulateViewport(360, 700))
	p.await("document.documentElement.scrollWidth <= 360", "true")
	p.do(chromedp.ResetViewport())
	return tr
}

const offered = `[...document.querySelectorAll("[name=outcome]:enabled")].map(e => e.value)`

// resolvesWrongly aborts what the lost coordinator has committed.
func (p console) resolvesWrongly(tr *transfer) {
	p.awaitHidden("#forget")
	p.press("#resolve")
	p.see("#token-dialog", "admin token")
	p.keys("#token", "wrong"+kb.Enter)
	p.see("#token-refused")
	p.keys("#token", consoleAdminToken+kb.Enter)
	p.see("#known", p.b.name, "prepared", "No answer from "+p.a.name, "No node that answered knows the outcome")
	p.await(offered, "committed,aborted")

	p.keys("#as-aborted", " ")
	p.keys("#reason", " "+kb.Enter)
	p.see("#resolve-dialog [role=alert]", "needs a reason")
	tr.to.wantPrepared(1)
	p.keys("#reason", markup+kb.Enter)
	p.see("#done", "Resolved "+tr.id+" as aborted")
	p.see("#facts", "resolved", "ago: "+markup)
	tr.to.awaitPrepared(0)
	tr.undone = tr.to
	p.await("document.images.length + document.title", "1"+p.b.name+" · tmd")
}

func (p console) forgetsDamage(tr *transfer) {
	p.a.startToCrashAt("subordinate-after-vote")
	p.b.awaitDone(tr.id)
	p.a.awaitDone(tr.id)
	p.refreshUntil("#facts", "committed", "heuristic", "an operator resolved it as aborted")
	p.forget(tr.id)
}

func (p console) forget(id string) {
	p.t.Helper()
	require.NotEmpty(p.t, p.b.status(id).Heuristic)
	p.press("#forget")
	p.press("#forget-dialog [type=submit]")
	p.see("#done", "Forgot "+id)
	require.Empty(p.t, p.b.status(id).Heuristic)
	p.awaitHidden("#forget")
}

// abandons gives up on a subordinate. The decision is known, so no other is offered.
func (p console) abandons() {
	id := p.b.begin(request{Timeout: "10m", Ops: []op{tally("billing"), tally(p.a.name + "/orders")}})
	commit := inBackground(func() reply { return p.b.commit(id) })
	p.a.awaitCrash()
	p.b.awaitInDoubt(id, "committing")
	p.keys("#find-id", id+kb.Enter)
	p.see("#transaction", id, "committing")
	p.press("#resolve")
	p.see("#why-not-aborted", "is committed")
	p.await(offered, "")
	p.keys("#abandon", " ")
	p.await(offered, "committed")
	p.keys("#as-committed", " ")
	p.keys("#reason", "lost"+kb.Enter)
	p.see("#facts", "heuristic", "gave up on it: lost")
	commit().want(p.t, http.StatusOK, committed)

	p.a.start()
	p.c.banks[0].awaitPrepared(0)
	p.forget(id)
	p.do(chromedp.KeyEvent(kb.Escape))
	p.awaitHidden("#transaction")
}

func (p console) saysUnreachable() {
	p.awaitHidden("#trouble")
	p.b.kill()
	p.refreshUntil("#trouble", "tmd is unreachable", "What you see is from")
}

func (p console) asksForToken() {
	p.b.settings = append(p.b.settings, fmt.Sprintf("token = %q", testenv.Password))
	p.b.start()
	// The admin token that the tab still has is good for reading too.
	p.press("#refresh")
	p.awaitHidden("#trouble")
	p.press("#sign-out")

	p.see("#token-dialog", "This node needs a token")
	p.await(`sessionStorage.length + document.querySelector("#nodes").innerText`, "0")
	p.keys("#token", kb.Escape)
	p.see("#trouble", "needs a token")
	p.press("#sign-in")
	p.keys("#token", "wrong-€"+kb.Enter)
	p.see("#token-refused")
	p.keys("#token", testenv.Password+kb.Enter)
	p.see("#nodes", "billing")
	p.awaitHidden("#trouble")

	p.do(chromedp.Reload())
	p.see("#nodes", "billing")
	p.await("[sessionStorage.length, localStorage.length, document.cookie, location.hash]", "1,0,,")
}

package integration

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// browser is a tab of headless Chromium. The test fails if the page asks for
// anything outside its origin, throws, logs, or breaks its security policy.
type browser struct {
	t      *testing.T
	ctx    context.Context
	origin string

	failedCalls atomic.Int64

	mu       sync.Mutex
	faults   []string
	requests int
}

// failedCall is how Chromium logs a call that a test has tmd refuse, or not answer.
var failedCall = regexp.MustCompile(`status of (400|401|409)|net::ERR_(CONNECTION_|EMPTY_RESPONSE|SOCKET_NOT_CONNECTED)`)

func newBrowser(t *testing.T, addr string) *browser {
	t.Helper()
	names := []string{"chromium-headless-shell", "chromium", "google-chrome", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"}
	found := slices.IndexFunc(names, func(name string) bool {
		_, err := exec.LookPath(name)
		return err == nil
	})
	must(t, unless(found >= 0, "no browser: install Debian's chromium-headless-shell, or Chrome"))

	// The defaults turn background networking off, and these leave it only loopback.
	ctx, stop := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(names[found]), chromedp.DisableGPU, chromedp.WindowSize(1200, 900), chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(stop)
	b := &browser{t: t, origin: "http://" + addr + "/"}
	b.ctx, stop = chromedp.NewContext(ctx, chromedp.WithListener(b.watch))
	t.Cleanup(stop)
	must(t, chromedp.Do(b.ctx)) // the first call's context is the browser's, so it has no deadline
	t.Cleanup(func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if len(b.faults) > 0 || b.requests == 0 {
			t.Errorf("in %d requests, the page had these faults:\n%s", b.requests, strings.Join(b.faults, "\n"))
		}
	})
	b.do(chromedp.Navigate(b.origin))
	return b
}

func (b *browser) watch(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		if b.requests++; !strings.HasPrefix(e.Request.URL, b.origin) {
			b.faults = append(b.faults, "a request for "+e.Request.URL)
		}
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, (&chromedp.ExceptionError{ExceptionDetails: e.ExceptionDetails}).Error())
	case *runtime.EventConsoleAPICalled:
		b.faults = append(b.faults, fmt.Sprint("a call of console.", e.Type))
	case *cdplog.EventEntryAdded:
		if e.Entry.Source == "network" && failedCall.MatchString(e.Entry.Text) {
			b.failedCalls.Add(1)
		} else if e.Entry.Level != "verbose" {
			b.faults = append(b.faults, e.Entry.Text+" "+e.Entry.URL)
		}
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	must(b.t, chromedp.Do(ctx, steps...))
}

// eval returns the value of a JavaScript expression as a string.
func (b *browser) eval(expression string) (string, error) {
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	return chromedp.Run(ctx, chromedp.Evaluate[string]("(async () => String("+expression+"))()", chromedp.EvalAwaitPromise))
}

// await waits until a JavaScript expression has that value.
func (b *browser) await(expression, want string) {
	b.t.Helper()
	eventually(b.t, func() error {
		got, err := b.eval(expression)
		if err != nil {
			return fmt.Errorf("%s: %w", expression, err)
		}
		return unless(got == want, "%s is %q; want %q", expression, got, want)
	})
}

// see waits until an element is visible, and has all these texts.
func (b *browser) see(selector string, texts ...string) {
	b.t.Helper()
	eventually(b.t, func() error { return b.shows(selector, texts...) })
}

func (b *browser) shows(selector string, texts ...string) error {
	got, err := b.eval(fmt.Sprintf(`(e => e?.checkVisibility() ? "+" + e.innerText : "-" + document.body.innerText)(document.querySelector(%q))`, selector))
	if err != nil {
		return err
	}
	missing := slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(got, text) })
	return unless(got[0] == '+' && !missing, "%s is not visible with %q: got %q", selector, texts, got[1:])
}

func (b *browser) awaitHidden(selector string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q).checkVisibility()", selector), "false")
}

// keys types into an element, once it can take the focus. The tests use no mouse.
func (b *browser) keys(selector, keys string) {
	b.t.Helper()
	b.await(fmt.Sprintf("(e => (e?.focus(), e === document.activeElement))(document.querySelector(%q))", selector), "true")
	b.do(chromedp.KeyEvent(keys))
}

func (b *browser) press(selector string) {
	b.t.Helper()
	b.keys(selector, kb.Enter)
}

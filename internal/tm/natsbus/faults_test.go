package natsbus

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/testenv"
)

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// twins is a hub, and a bus with the address "a" that reaches it through a faulty link.
type twins struct {
	hub, first *Bus
	link       *testenv.Link
	atFirst    chan string

	mu  sync.Mutex
	log strings.Builder
}

func newTwins(t *testing.T) *twins {
	t.Parallel()
	w := &twins{hub: open(t, Config{Listen: "127.0.0.1:0"})}
	_, err := listen(t, w.hub, "hub")
	must(t, err)
	w.link = testenv.Proxy(t, w.hub.embedded.ClientURL())
	w.first = open(t, Config{URL: w.link.URL, Logger: hclog.New(&hclog.LoggerOptions{Output: &w.log, Mutex: &w.mu})})
	w.atFirst, err = listen(t, w.first, "a")
	must(t, err)
	w.reaches(t, w.first, w.atFirst)
	return w
}

// reaches waits until b holds "a", and checks that it gets a message.
func (w *twins) reaches(t *testing.T, b *Bus, got chan string) {
	t.Helper()
	eventually(t, "it holds the address", func() bool { return b.Flush(t.Context()) == nil })
	must(t, w.hub.Send("a", "", []byte("hello")))
	expect(t, got, "hello")
}

func (w *twins) second(t *testing.T) (*Bus, chan string) {
	t.Helper()
	b := open(t, Config{URL: w.hub.embedded.ClientURL()})
	got, err := listen(t, b, "a")
	must(t, err)
	return b, got
}

func (w *twins) logged(text string) func() bool {
	return func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		return strings.Contains(w.log.String(), text)
	}
}

func TestDuplicateFoundAfterReconnect(t *testing.T) {
	w := newTwins(t)
	w.link.Cut()
	eventually(t, "the loss is noticed", func() bool { return errors.Is(w.first.Flush(t.Context()), errDisconnected) })
	second, atSecond := w.second(t)
	w.link.Restore()

	eventually(t, "the duplicate is reported", w.logged("another live node has the same name"))
	eventually(t, "Send says why it fails", func() bool { return errors.Is(w.first.Send("hub", "", nil), errTaken) })
	w.reaches(t, second, atSecond)
	must(t, w.first.roundTrip(t.Context()))
	if len(w.atFirst) > 0 {
		t.Errorf("the node without the address got %q", <-w.atFirst)
	}

	second.Close()
	eventually(t, "the return is reported", w.logged("holds its name on NATS again"))
	w.reaches(t, w.first, w.atFirst)
}

func TestPausedHolderAndItsTwinDoNotBothHold(t *testing.T) {
	w := newTwins(t)
	w.link.Freeze()
	second, _ := w.second(t)
	w.link.Restore()
	eventually(t, "one of them gives way", func() bool {
		x, y := w.first.Send("hub", "", nil), second.Send("hub", "", nil)
		return (x == nil) != (y == nil) && errors.Is(errors.Join(x, y), errTaken)
	})
}

// A Send that waited for the socket would never fill the outbox: it would fail,
// seconds later, with the connection.
func TestSendDoesNotWaitForAStalledSocket(t *testing.T) {
	w := newTwins(t)
	w.link.Freeze()
	msg := make([]byte, maxMessage/2)
	var err error
	for sent := 0; err == nil && sent < 100; sent++ {
		err = w.first.Send("nobody", "1", msg)
	}
	if !errors.Is(err, errBacklog) {
		t.Fatalf("Send gave %v", err)
	}
	w.link.Cut()
	for range maxQueued / len(msg) {
		expect(t, w.atFirst, "bounce nobody 1")
	}
	eventually(t, "the outbox is empty", func() bool { return w.first.queued.Load() == 0 })
	w.link.Restore()
	w.reaches(t, w.first, w.atFirst)
}

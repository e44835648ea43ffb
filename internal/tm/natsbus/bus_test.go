package natsbus

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/tmd-project/tmd/internal/testenv"
)

func open(t *testing.T, cfg Config) *Bus {
	t.Helper()
	b, err := Open(cfg)
	must(t, err)
	t.Cleanup(b.Close)
	return b
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// listen returns the bus's messages and bounces, as text.
func listen(t *testing.T, b *Bus, address string) (chan string, error) {
	got := make(chan string, 1000)
	return got, b.Listen(t.Context(), address,
		func(msg []byte) { got <- string(msg) },
		func(to, ref string) { got <- "bounce " + to + " " + ref })
}

func expect(t *testing.T, got chan string, want string) {
	t.Helper()
	select {
	case msg := <-got:
		if msg != want {
			t.Fatalf("got %.40q, want %.40q", msg, want)
		}
	case <-time.After(time.Minute):
		t.Fatalf("%.40q never came", want)
	}
}

func TestDeliveryAndBounce(t *testing.T) {
	a := open(t, Config{Listen: "127.0.0.1:0"})
	b := open(t, Config{URL: a.embedded.ClientURL()})
	atA, err := listen(t, a, "a")
	must(t, err)
	atB, err := listen(t, b, "b")
	must(t, err)
	large := make([]byte, 3*maxFrame)
	_, _ = rand.Read(large)
	must(t, a.conn.Publish(nodePrefix+"b", []byte("\x02 a frame from a later version")))
	for _, msg := range [][]byte{[]byte("hello"), nil, large} {
		must(t, a.Send("b", "1", msg))
		expect(t, atB, string(msg))
	}
	must(t, a.Send("nobody", "2", large))
	expect(t, atA, "bounce nobody 2")
}

func TestOneNodeHoldsAnAddress(t *testing.T) {
	cfg := Config{URL: open(t, Config{Listen: "127.0.0.1:0"}).embedded.ClientURL()}
	twins, results := []*Bus{open(t, cfg), open(t, cfg)}, make(chan error)
	for _, b := range twins {
		go func() {
			_, err := listen(t, b, "a")
			results <- err
		}()
	}
	if x, y := <-results, <-results; (x == nil) == (y == nil) || !errors.Is(errors.Join(x, y), errTaken) {
		t.Fatalf("two claims at once gave %v and %v", x, y)
	}
	if _, err := listen(t, open(t, cfg), "a"); !errors.Is(err, errTaken) {
		t.Fatalf("a later claim gave %v", err)
	}
	for _, b := range twins {
		b.Close()
	}
	_, err := listen(t, open(t, cfg), "a")
	must(t, err)
}

func TestStartWhileTheServerIsDown(t *testing.T) {
	t.Parallel()
	address := testenv.Addr(t)
	b := open(t, Config{URL: address})
	_, err := listen(t, b, "b")
	must(t, err)
	if err := b.Send("a", "", nil); !errors.Is(err, errDisconnected) {
		t.Fatalf("Send gave %v", err)
	}
	for range 2 { // a first connection, then a reconnection
		hub := open(t, Config{Listen: address})
		got, err := listen(t, hub, "a")
		must(t, err)
		eventually(t, "a message passes", func() bool {
			_ = b.Send("a", "", []byte("back"))
			return len(got) > 0
		})
		expect(t, got, "back")
		hub.Close()
	}
}

func TestBadConfig(t *testing.T) {
	for want, cfg := range map[string]Config{
		"percent-encode":   {URL: "nats://user:secret/x@127.0.0.1:1"},
		"only on loopback": {Listen: "0.0.0.0:0"},
		"host and port":    {Listen: "7422"},
	} {
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOutsideAddressNeedsAuthentication(t *testing.T) {
	for access, allowed := range map[Access]bool{
		{}: false, {User: "u"}: false, {Password: "p"}: false, {TLS: &tls.Config{}}: false,
		{TLS: &tls.Config{ClientAuth: tls.VerifyClientCertIfGiven}}: false,
		{Token: "t"}: true, {User: "u", Password: "p"}: true, {TLS: &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert}}: true,
	} {
		if _, err := serverOptions(Config{Listen: ":7422", Access: access}); (err == nil) != allowed {
			t.Errorf("%+v gave %v", access, err)
		}
	}
}

func TestFrames(t *testing.T) {
	if got := encodeFrame(2, 5, 3, []byte("lo")); !bytes.Equal(got, []byte("\x01\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x05\x00\x00\x00\x03lo")) {
		t.Errorf("the layout changed: %q", got)
	}
	var a assembler
	now := time.Now()
	for number := range uint64(3) {
		if _, _, err := a.add(encodeFrame(number, maxMessage, 0, []byte("x")), now); (err != nil) != (number == 2) {
			t.Fatalf("large message %d gave %v", number, err)
		}
	}
	if _, whole, err := a.add(encodeFrame(0, maxMessage, 2, []byte("x")), now); whole || err == nil {
		t.Error("a gap went unnoticed")
	}
	if _, whole, _ := a.add(encodeFrame(9, 1, 0, []byte("x")), now.Add(2*partialLife)); !whole || a.bytes != 0 {
		t.Errorf("whole is %v, and %d bytes outlived their time", whole, a.bytes)
	}
}

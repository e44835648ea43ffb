// Package natsconn has the habits that tmd's connections to NATS share.
package natsconn

import (
	"errors"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/tmd-project/tmd/internal/socket"
)

// Wait bounds a dial, a write and a round trip to the server.
const Wait = 2 * time.Second

// Persistent returns the options of a connection that is made again for as long
// as it takes, and that holds no message back meanwhile.
func Persistent() []nats.Option {
	return []nats.Option{
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(100 * time.Millisecond),
		nats.ReconnectJitter(100*time.Millisecond, 100*time.Millisecond),
		nats.ReconnectBufSize(-1),
		nats.Timeout(Wait),
		nats.SetCustomDialer(dialer{}),
		nats.SkipHostLookup(), // the dialer shares its time among a name's addresses
		nats.FlusherTimeout(Wait),
		nats.ReconnectOnFlusherError(),
		nats.PingInterval(5 * time.Second),
		nats.NoCallbacksAfterClientClose(),
	}
}

type dialer struct{}

func (dialer) Dial(network, address string) (net.Conn, error) {
	c, err := net.DialTimeout(network, address, Wait)
	if err != nil {
		return nil, err
	}
	return socket.Direct(c), nil
}

// CheckURL finds what the client would refuse with an error that quotes the URL.
func CheckURL(list string) error {
	for one := range strings.SplitSeq(list, ",") {
		if one = strings.TrimSpace(one); !strings.Contains(one, "://") {
			one = "nats://" + one
		}
		u, err := url.Parse(one)
		if err != nil || u.Hostname() == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return errors.New("the NATS url is not of the form nats://[user:password@]host:port; percent-encode any punctuation in a password")
		}
	}
	return nil
}

package client

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestIdleLinesAreClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p lines
		for range 2 { // the second time, after the sweeps have stopped
			closedAfter := make(chan time.Duration, 2)
			for range 2 {
				ours, theirs := net.Pipe()
				p.put(&line{Conn: ours})
				go func() {
					began := time.Now()
					_, _ = io.ReadAll(theirs)
					closedAfter <- time.Since(began)
				}()
				time.Sleep(idleWait / 2)
			}
			require.Equal(t, idleWait, <-closedAfter)
			require.Equal(t, idleWait, <-closedAfter)
		}
	})
}

package roll

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

func TestLatecomersShareTheNextListing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listings, proceed := 0, make(chan struct{})
		r := New(func(context.Context) (int, error) {
			listings++
			<-proceed
			return listings, nil
		})
		got := make(chan int, 11)
		ask := func() {
			n, _ := r.Call(t.Context())
			got <- n
		}
		go ask()
		synctest.Wait()
		for range 10 {
			go ask()
		}
		synctest.Wait()

		gone, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := r.Call(gone)
		require.ErrorIs(t, err, context.Canceled)

		proceed <- struct{}{}
		require.Equal(t, 1, <-got)
		proceed <- struct{}{}
		for range 10 {
			require.Equal(t, 2, <-got)
		}
	})
}

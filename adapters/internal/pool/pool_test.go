package pool

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

type conn struct{ closed bool }

func (c *conn) Close() error {
	c.closed = true
	return nil
}

func TestPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := New(1, func(context.Context) (*conn, error) { return &conn{}, nil })
		works := func(*conn) error { return nil }
		old, err := p.Get(t.Context(), works)
		require.NoError(t, err)

		_, err = p.Get(t.Context(), works)
		var full *xa.Error
		require.ErrorAs(t, err, &full)
		require.True(t, full.Retryable)
		require.Contains(t, full.Message, "max_connections")
		require.EqualValues(t, 1, *p.Usage("work").Waits)

		p.Put(old)
		tries, broken := 0, errors.New("broken")
		_, err = p.Get(t.Context(), func(*conn) error { tries++; return broken })
		require.ErrorIs(t, err, broken)
		require.Equal(t, 2, tries, "once on the idle connection, once on a new one")
		require.True(t, old.closed)

		last, err := p.Get(t.Context(), works)
		require.NoError(t, err)
		p.Close()
		p.Put(last)
		require.True(t, last.closed)
		_, err = p.Get(t.Context(), works)
		require.ErrorIs(t, err, errClosed)
	})
}

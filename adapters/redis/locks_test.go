package redis_test

import (
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

func TestSixteenClientsOnOneKey(t *testing.T) {
	t.Parallel()
	for name, increment := range map[string]func(*branch) error{
		"INCR": func(b *branch) error {
			_, err := b.try("INCR hot")
			return err
		},
		"GET and SET": func(b *branch) error {
			value, err := b.try("GET hot")
			if n, _ := strconv.Atoi(strings.Trim(value, `"`)); err == nil {
				_, err = b.try("SET hot " + strconv.Itoa(n+1))
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			const clients, each = 16, 8
			d := newDatabase(t)
			daemons := []*database{d, d.through(d.url)}
			attempt := func(b *branch) error {
				if err := increment(b); err != nil {
					return err
				}
				if err := b.vote(); err != nil {
					return err
				}
				assert.NoError(t, b.tell())
				return nil
			}
			var wg sync.WaitGroup
			deadline := time.Now().Add(patience)
			for client := range clients {
				wg.Go(func() {
					for done := 0; done < each && time.Now().Before(deadline); {
						err := attempt(daemons[client%2].begin())
						if e, ok := errors.AsType[*xa.Error](err); err == nil {
							done++
						} else if !assert.True(t, ok && e.Retryable, err) {
							return
						}
					}
				})
			}
			wg.Wait()
			require.Equal(t, strconv.Itoa(clients*each), d.do("GET hot"))
			d.wantClean()
		})
	}
}

func aged(age time.Duration) xa.Options { return xa.Options{Started: time.Now().Add(-age)} }

func TestTheOlderWaitsAndTheYoungerDies(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	holder := d.begin("RPUSH k holder").prepare()
	older := d.through(d.url).beginAs(newXID(), aged(time.Hour), "RPUSH k older")
	voted := make(chan error)
	go func() { voted <- older.vote() }()
	d.await("the older claims the next turn", func() bool {
		return strings.HasSuffix(d.outside.Get(t.Context(), "tmd1:next:k").Val(), older.xid.String())
	})
	wantError(t, d.begin("RPUSH k younger").vote(), xa.Conflict, "locked by transaction "+holder.xid.Transaction)
	holder.commit()
	require.NoError(t, <-voted)
	older.commit()
	require.Equal(t, []any{"holder", "older"}, d.do("LRANGE k 0 -1"))
	d.wantClean()
}

func TestAClaimKeepsOnlyTheYoungerOut(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	claimant, started := newXID(), time.Now().Add(-time.Minute).UnixMicro()
	require.NoError(t, d.outside.Set(t.Context(), "tmd1:next:k", strconv.FormatInt(started, 10)+" "+claimant.String(), time.Hour).Err())
	wantError(t, d.begin("INCR k").vote(), xa.Conflict, claimant.Transaction)
	d.beginAs(newXID(), aged(time.Hour), "INCR k").prepare().commit()
}

func TestReadersShareAKey(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	first, second := d.begin("GET k", "SET a 1").prepare(), d.begin("GET k", "SET b 1").prepare()
	unlocked := d.beginAs(newXID(), xa.Options{Isolation: xa.ReadCommitted}, "GET k", "GET a", "SET c 1").prepare()
	first.commit()
	wantError(t, d.begin("SET k 1").vote(), xa.Conflict, second.xid.Transaction)
	second.rollback()
	d.begin("SET k 1").prepare().commit()
	unlocked.commit()
	d.wantClean()
}

// No retry could succeed, so it must not be a conflict.
func TestTwoBranchesOfOneTransactionOnOneKey(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	first := d.begin("INCR k").prepare()
	sibling := xa.XID{Transaction: first.xid.Transaction, Branch: "other"}
	wantError(t, d.beginAs(sibling, xa.Options{}, "GET k").vote(), xa.Invalid, "two resources on one database")
	d.beginAs(sibling, xa.Options{}, "INCR j").prepare().commit()
	first.commit()
}

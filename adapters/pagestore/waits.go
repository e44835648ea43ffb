package pagestore

import (
	"context"
	"fmt"

	"github.com/tmd-project/tmd/xa"
)

// Waits implements xa.WaitReporter. A branch keeps each lock that it is granted,
// so it waits for none twice, and the lock tells its waits apart.
func (r *resource) Waits(context.Context) (waits []xa.Wait, err error) {
	for _, w := range r.locks.Waits() {
		lock := fmt.Sprintf("%s on %s", w.Mode, w.Name)
		for _, holder := range w.For {
			waits = append(waits, xa.Wait{Waiter: transactionOf(w.Owner), Holder: transactionOf(holder), Lock: lock})
		}
	}
	return waits, nil
}

func transactionOf(owner string) string {
	xid, _ := xa.ParseXID(owner) // every owner is named by one
	return xid.Transaction
}

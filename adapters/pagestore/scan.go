package pagestore

import (
	"cmp"
	"context"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/adapters/pagestore/internal/lock"
	"github.com/tmd-project/tmd/internal/store"
)

// maxItems is the size of a scan's result that leaves room for "next", at six
// bytes of JSON for each of the key's. Any one item fits.
const maxItems = opjson.MaxResult - len(`],"next":""}`) - 6*maxKey

// scanLockingKeys finds keys among the committed ones, so that it misses none
// whose deletion may yet be undone, and reads each again once it is locked.
func (b *branch) scanLockingKeys(ctx context.Context, op *operation) ([]byte, error) {
	return b.scan(ctx, op, store.Committed, func(name lock.Name) ([]byte, bool, error) {
		if err := b.owner.Lock(ctx, name, lock.S); err != nil {
			return nil, false, err
		}
		return b.txn.Get(store.Latest, engineKey(name))
	})
}

// scan returns the values that reread gives, or those in the view if it is nil.
func (b *branch) scan(ctx context.Context, op *operation, view store.View, reread func(lock.Name) ([]byte, bool, error)) ([]byte, error) {
	p := page{op: op, out: []byte(`{"items":[`)}
	var failure error
	err := b.txn.Scan(view, op.from, op.to, func(key, value []byte) bool {
		name := lock.Name{Table: op.name.Table, Key: string(key[1+len(op.name.Table):])}
		found := true
		if failure = ctx.Err(); failure == nil && reread != nil && p.items < op.limit {
			value, found, failure = reread(name)
		}
		if failure == nil && found {
			failure = p.add(name, value)
		}
		return failure == nil && p.next == ""
	})
	if err := cmp.Or(err, failure); err != nil {
		return nil, err
	}
	return p.finish(), nil
}

// page is a scan's result in the making.
type page struct {
	op    *operation
	out   []byte
	items int64
	next  string // the first key that there was no room for
}

func (p *page) add(name lock.Name, value []byte) error {
	if p.items == p.op.limit {
		p.next = name.Key
		return p.op.checkText(name, nil)
	}
	if err := p.op.checkText(name, value); err != nil {
		return err
	}
	out := p.out
	if p.items > 0 {
		out = append(out, ',')
	}
	out = p.op.appendBytes(append(out, `{"key":`...), []byte(name.Key))
	out = append(p.op.appendBytes(append(out, `,"value":`...), value), '}')
	if len(out) > maxItems {
		p.next = name.Key
		return nil
	}
	p.out = out
	p.items++
	return nil
}

func (p *page) finish() []byte {
	if p.next == "" {
		return append(p.out, "]}"...)
	}
	return append(p.op.appendBytes(append(p.out, `],"next":`...), []byte(p.next)), '}')
}

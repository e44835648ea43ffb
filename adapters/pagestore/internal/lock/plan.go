package lock

import (
	"cmp"
	"context"
	"slices"
	"strings"
)

// LockAll takes an owner's first locks, on tables and keys, in one global order
// and each in its final mode, with escalation settled beforehand. Owners that
// ask for nothing more cannot deadlock with each other. It overwrites requests.
func (o *Owner) LockAll(ctx context.Context, requests []Request) error {
	if len(requests) == 0 {
		return nil
	}
	store, tables := plan(requests)
	o.m.mu.Lock()
	defer o.m.mu.Unlock()
	if err := o.lockStore(ctx, store); err != nil {
		return err
	}
	for _, t := range tables {
		if _, err := o.lockTable(ctx, t.name, t.mode); err != nil {
			return err
		}
		for _, key := range t.keys {
			if err := o.lockKey(ctx, key.Name, key.Mode); err != nil {
				return err
			}
		}
	}
	return nil
}

// tablePlan is the locks to take in one table.
type tablePlan struct {
	name string
	mode Mode
	keys []Request
}

func plan(requests []Request) (store Mode, tables []tablePlan) {
	slices.SortFunc(requests, func(a, b Request) int {
		return cmp.Or(strings.Compare(a.Name.Table, b.Name.Table), strings.Compare(a.Name.Key, b.Name.Key))
	})
	keys := 0
	for len(requests) > 0 {
		n := 1
		for n < len(requests) && requests[n].Name.Table == requests[0].Name.Table {
			n++
		}
		t := planTable(requests[:n])
		tables, requests = append(tables, t), requests[n:]
		store = store.join(t.mode.intention())
		keys += len(t.keys)
	}
	if len(tables) > MaxTables {
		return store.whole(), nil
	}
	for keys > MaxKeys {
		largest := &tables[0]
		for i := range tables {
			if len(tables[i].keys) > len(largest.keys) {
				largest = &tables[i]
			}
		}
		keys -= len(largest.keys)
		largest.mode, largest.keys = largest.mode.whole(), nil
	}
	return store, tables
}

// planTable merges one table's sorted requests, in place.
func planTable(requests []Request) tablePlan {
	t := tablePlan{name: requests[0].Name.Table, keys: requests[:0]}
	for _, r := range requests {
		if r.Name.Key == "" {
			t.mode = t.mode.join(r.Mode)
			continue
		}
		t.mode = t.mode.join(r.Mode.intention())
		if last := len(t.keys) - 1; last >= 0 && t.keys[last].Name == r.Name {
			t.keys[last].Mode = t.keys[last].Mode.join(r.Mode)
		} else if !t.mode.below().covers(r.Mode) {
			t.keys = append(t.keys, r)
		}
	}
	return t
}

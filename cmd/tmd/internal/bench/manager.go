package bench

import (
	"context"
	"encoding/json"
	"errors"
	"path/filepath"

	"github.com/tmd-project/tmd/internal/journal"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

// manager is the manager alone, in this process, with a real journal.
func (r *run) manager(ctx context.Context) (*load, error) {
	j, err := journal.Open(filepath.Join(r.dir, "manager"), journal.Options{Node: r.name})
	if err != nil {
		return nil, err
	}
	m, err := tm.Open(ctx, tm.Config{Journal: j, Resources: map[string]tm.Resource{"first": {Resource: idle{}}, "second": {Resource: idle{}}}})
	if err != nil {
		return nil, errors.Join(err, j.Close())
	}
	r.undo = append(r.undo, func(ctx context.Context) error { return errors.Join(m.Shutdown(ctx), j.Close()) })
	ops := []tm.Op{{Resource: "first", Body: []byte("{}")}, {Resource: "second", Body: []byte("{}")}}
	return &load{
		syncs: func(context.Context) (float64, error) { return float64(j.Stats().Syncs), nil },
		transfer: func(ctx context.Context, _, _ int) error {
			_, err := m.Start(ctx, tm.Options{}, ops, true)
			return err
		},
	}, nil
}

// idle is a resource whose branches do nothing, and vote yes.
type idle struct{}

func (idle) Begin(context.Context, xa.XID, xa.Options) (xa.Branch, error) { return idleBranch{}, nil }
func (idle) Commit(context.Context, xa.XID, xa.Receipt) error             { return nil }
func (idle) Rollback(context.Context, xa.XID, xa.Receipt) error           { return nil }
func (idle) Recover(context.Context) ([]xa.Held, error)                   { return nil, nil }
func (idle) Forget(context.Context, xa.XID) error                         { return nil }
func (idle) Close() error                                                 { return nil }

type idleBranch struct{}

func (idleBranch) Exec(_ context.Context, op json.RawMessage) (json.RawMessage, error) {
	return op, nil
}
func (idleBranch) Wrote() bool                    { return true }
func (idleBranch) Commit(context.Context) error   { return nil }
func (idleBranch) Rollback(context.Context) error { return nil }

func (idleBranch) Prepare(context.Context) (xa.Vote, xa.Receipt, error) {
	return xa.VoteYes, xa.Receipt{}, nil
}

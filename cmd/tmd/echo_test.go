package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// echo is a store that keeps nothing, and gives each operation as its result. An
// operation that holds "fail" fails. At the URL "damaged", no branch commits.
type echo struct{ damaged bool }

var echoAdapter = xa.Adapter{Type: "echo", Open: func(_ context.Context, cfg xa.Config) (xa.Resource, error) {
	if file, ok := strings.CutPrefix(cfg.URL, "holds:"); ok {
		return holding{file: file}, nil
	}
	return echo{damaged: cfg.URL == "damaged"}, nil
}}

func (echo) Begin(context.Context, xa.XID, xa.Options) (xa.Branch, error) { return echoBranch{}, nil }
func (echo) Rollback(context.Context, xa.XID, xa.Receipt) error           { return nil }
func (echo) Recover(context.Context) ([]xa.Held, error)                   { return nil, nil }
func (echo) Forget(context.Context, xa.XID) error                         { return nil }
func (echo) Close() error                                                 { return nil }

func (e echo) Commit(context.Context, xa.XID, xa.Receipt) error {
	if e.damaged {
		return xa.ErrHeuristicRollback
	}
	return nil
}

type echoBranch struct{}

func (echoBranch) Wrote() bool                    { return true }
func (echoBranch) Commit(context.Context) error   { return nil }
func (echoBranch) Rollback(context.Context) error { return nil }

func (echoBranch) Prepare(context.Context) (xa.Vote, xa.Receipt, error) {
	return xa.VoteYes, xa.Receipt{}, nil
}

func (echoBranch) Exec(_ context.Context, op json.RawMessage) (json.RawMessage, error) {
	if bytes.Contains(op, []byte(`"fail"`)) {
		return nil, xa.Errorf(xa.Deadlock, "first\nsecond\x1b[2J")
	}
	return op, nil
}

// holding, at the URL "holds:FILE", has the prepared branch that FILE names until
// that is renamed to FILE.committed or FILE.aborted.
type holding struct {
	echo
	file string
}

func (h holding) Commit(context.Context, xa.XID, xa.Receipt) error   { return h.end(".committed") }
func (h holding) Rollback(context.Context, xa.XID, xa.Receipt) error { return h.end(".aborted") }

func (h holding) end(suffix string) error {
	if os.Rename(h.file, h.file+suffix) != nil {
		return xa.ErrNotFound
	}
	return nil
}

func (h holding) Recover(context.Context) ([]xa.Held, error) {
	text, err := os.ReadFile(h.file)
	if os.IsNotExist(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	xid, err := xa.ParseXID(strings.TrimSpace(string(text)))
	return []xa.Held{{XID: xid}}, err
}

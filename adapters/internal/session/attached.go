package session

import (
	"context"
	"encoding/json"

	"github.com/tmd-project/tmd/xa"
)

// Attached is what all branches on an application's connection have in common.
type Attached struct{}

var errAttached = xa.Errorf(xa.Invalid, "the branch is on the application's connection")

func (Attached) Exec(context.Context, json.RawMessage) (json.RawMessage, error) {
	return nil, errAttached
}
func (Attached) Commit(context.Context) error { return errAttached }
func (Attached) Wrote() bool                  { return true }

package tm

import (
	"context"

	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/xa"
)

// maxBranches bounds one transaction's branches on one node, which only attaching can multiply.
const maxBranches = 256

// Attach adds a branch in each of these resources of this node, for the
// application to run and prepare on its own connections. It joins the transaction
// if another node started it. If one is refused, the transaction is aborted.
func (m *Manager) Attach(ctx context.Context, id string, resources []string) (Result, error) {
	t, err := m.admit(ctx, id)
	if err != nil {
		return Result{}, err
	}
	return answer(m.runBatch(ctx, t, nil, resources...))
}

func (m *Manager) attach(t *txn, resources []string) (map[string]xa.Attachment, *protocol.Cause) {
	attached := make(map[string]xa.Attachment, min(len(resources), maxBranches))
	for _, resource := range resources {
		node, name := m.locate(resource)
		r := m.resources[name]
		_, twice := attached[resource]
		var err error
		switch {
		case node != m.name:
			return nil, causef(xa.Invalid, "%.80q is on another node: attach it at that node's sidecar", resource)
		case r == nil:
			return nil, m.noSuchResource(resource)
		case twice:
			err = xa.Errorf(xa.Invalid, "the resource is named twice: attach it once in each request")
		default:
			attached[resource], err = m.attachOne(t, r)
		}
		if err != nil {
			cause := protocol.CauseOf(err, name, xa.OpFailed)
			return nil, &cause
		}
	}
	return attached, nil
}

func (m *Manager) attachOne(t *txn, r *resource) (xa.Attachment, error) {
	attacher, ok := r.Resource.Resource.(xa.Attacher)
	if !ok {
		return xa.Attachment{}, xa.Errorf(xa.Invalid, "this type of resource cannot be attached: send it operations")
	}
	b := &branch{resource: r, attached: true}
	b.mu.Lock()
	defer b.mu.Unlock()
	err := errTooLate
	m.step(func() {
		if len(t.branches) >= maxBranches {
			err = xa.Errorf(xa.Limit, "a transaction can have at most %d branches on one node", maxBranches)
		} else if b.Branch = m.node.Attach(t.Txn, r.name); b.Branch != nil {
			t.branches, err = append(t.branches, b), nil
			t.note()
			r.mayWait.start(b) // until it is prepared or rolled back
		}
	})
	if err != nil {
		return xa.Attachment{}, err
	}
	handle, attachment, err := attacher.Attach(t.work, b.XID, b.options(t))
	if err == nil {
		b.handle = handle
	}
	return attachment, err
}

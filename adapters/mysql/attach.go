package mysql

import (
	"context"
	"slices"

	"github.com/tmd-project/tmd/adapters/internal/session"
	"github.com/tmd-project/tmd/xa"
)

// Attach implements xa.Attacher. Closing the connection is what restores its session.
func (r *resource) Attach(ctx context.Context, xid xa.XID, opts xa.Options) (xa.Branch, xa.Attachment, error) {
	n, err := nameOf(xid)
	if err != nil {
		return nil, xa.Attachment{}, err
	}
	begin, err := beginStatements(n, opts)
	if err == nil && r.dialect.Load() == nil {
		_, err = r.Server(ctx)
	}
	if err != nil {
		return nil, xa.Attachment{}, err
	}
	d := r.dialect.Load()
	return attached{r: r, xid: xid, name: n}, xa.Attachment{
		GID:             n.xid,
		Begin:           slices.Concat(d.setUp, begin),
		Prepare:         slices.Concat(d.audit, []string{"XA END " + n.xid}, d.detach, []string{"XA PREPARE " + n.xid, n.releaseLock()}),
		Rollback:        []string{"XA END " + n.xid, "XA ROLLBACK " + n.xid, n.releaseLock()},
		CloseConnection: true,
	}, nil
}

// attached stands for a branch on the application's connection.
type attached struct {
	session.Attached
	r    *resource
	xid  xa.XID
	name name
}

// Prepare has no privilege to check: whoever may list a branch may finish it.
func (a attached) Prepare(ctx context.Context) (xa.Vote, xa.Receipt, error) {
	l, err := a.r.prepared.Call(ctx)
	if err != nil {
		return xa.VoteNo, xa.Receipt{}, classify(err)
	}
	if !l.held[a.xid] {
		return xa.VoteNo, xa.Receipt{}, xa.Errorf(xa.OpFailed, "the attached branch is not prepared on this resource's server: the application "+
			"did not run the prepare statements, ran them on another server, or ran them after its transaction was rolled back")
	}
	return xa.VoteYes, xa.Receipt{Server: l.server}, nil
}

// Rollback leaves an idle session alone: it is the application's.
func (a attached) Rollback(ctx context.Context) error {
	// Another user's statement can be seen and cancelled only with privileges that the resource may lack.
	d := a.r.dialect.Load()
	_ = a.r.kill(ctx, d.killQuery, "SELECT MAX("+d.killColumn+") FROM information_schema.processlist WHERE id = "+a.name.holder()+
		" AND info NOT LIKE 'XA %'")
	l, err := a.r.prepared.Call(ctx)
	if err != nil || !l.held[a.xid] {
		return err
	}
	return a.r.Rollback(ctx, a.xid, xa.Receipt{Server: l.server})
}

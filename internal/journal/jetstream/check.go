package jetstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/internal/vfs"
)

// Finding is something that Check found wrong, or could not learn.
type Finding struct {
	Problem, Fix string
	// Fatal says that Open cannot succeed. Otherwise the journal works, but may
	// not survive all that it should.
	Fatal bool
}

// unknownSync is always found: only the system account may read the setting,
// and that account cannot hold streams.
var unknownSync = Finding{
	Problem: "NATS does not tell its clients whether it syncs each write, and by default a power cut can lose two minutes of decisions",
	Fix:     `set "jetstream { sync_interval: always }" on every server; /jsz on its monitoring port then shows "sync_always": true`,
}

// Check says whether NATS is fit to keep the node's journal. It changes nothing,
// and the node may be running.
func Check(ctx context.Context, opts Options) []Finding {
	fatal := func(err error, fix string) []Finding { return []Finding{{Problem: err.Error(), Fix: fix, Fatal: true}} }
	opts.Logger = cmp.Or(opts.Logger, hclog.NewNullLogger())
	o := opener{opts: opts, dir: local.Dir{FS: vfs.OS{}, Path: opts.Dir}, node: cmp.Or(opts.Node, opts.DefaultNode)}
	var err error
	if o.marker, err = o.dir.Marker(); err != nil {
		return fatal(err, "start the node with the same name on an empty data directory")
	} else if o.marker != nil {
		o.node = o.marker.Node
	}
	if o.server, err = connect(opts, defaultLimits.request); err != nil {
		return fatal(err, "set nats.url to a NATS cluster that has JetStream")
	}
	defer o.server.Conn().Close()

	s, err := o.find(ctx)
	switch {
	case errors.Is(err, errNoJetStream):
		return fatal(err, `start every NATS server with a "jetstream" block, and allow JetStream in the account`)
	case refused(err):
		return fatal(describe(txid.Address(o.node), err), "see docs/replication.md")
	case errors.Is(err, errNoStream):
		return append(checkServers(o.server), unknownSync)
	case err != nil:
		return fatal(err, "check nats.url and the credentials, and that most of the NATS servers are up")
	}
	return append(checkReplicas(s), unknownSync)
}

// checkServers judges by what the server advertises, for want of a stream to look at.
func checkServers(s server) []Finding {
	if s.Conn().ConnectedClusterName() == "" {
		return []Finding{{
			Problem: "NATS is a single server, so the journal will have one copy, and stop when that server does",
			Fix:     "run a cluster of three servers with JetStream",
		}}
	}
	if known := len(s.Conn().Servers()); known < replicas {
		return []Finding{{
			Problem: fmt.Sprintf("only %d of the cluster's servers can be seen, and a new journal waits until %d have JetStream", known, replicas),
			Fix:     "start three servers with JetStream, and list them all in nats.url",
		}}
	}
	return nil
}

func checkReplicas(s *stream) (findings []Finding) {
	info := s.handle.CachedInfo()
	if info.Config.Replicas < replicas {
		findings = append(findings, Finding{
			Problem: fmt.Sprintf("stream %s has %d of the %d replicas that it needs to outlive a NATS server", info.Config.Name, info.Config.Replicas, replicas),
			Fix:     fmt.Sprintf("run a cluster of three servers, then: nats stream edit %s --replicas %d", info.Config.Name, replicas),
		})
	}
	if info.Cluster == nil {
		return findings
	}
	for _, replica := range info.Cluster.Replicas {
		if replica.Offline {
			findings = append(findings, Finding{
				Problem: fmt.Sprintf("the replica of stream %s on server %q is offline", info.Config.Name, replica.Name),
				Fix:     "bring that server back before another one stops",
			})
		}
	}
	return findings
}

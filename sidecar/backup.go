package sidecar

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

// backupSource is a resource that can be copied while it runs, as a page store can.
type backupSource interface {
	Backup(ctx context.Context, w io.Writer) (keys int64, err error)
	Size() int64
}

// backups streams them, one of each resource at a time.
type backups struct {
	resources map[string]tm.Resource
	log       hclog.Logger
	// stall is how long a client may take nothing.
	stall   time.Duration
	running sync.Map // of resource names
}

func (b *backups) serve(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	resource, found := b.resources[name]
	source, able := resource.Resource.(backupSource)
	switch {
	case !found:
		refuse(w, r, http.StatusNotFound, tm.NotFound, fmt.Sprintf("this node has no resource %.80q", name))
		return
	case !able:
		refuse(w, r, http.StatusBadRequest, xa.Invalid, fmt.Sprintf("resource %q is not a page store: back it up with its own server's tools", name))
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set(api.StoreSizeHeader, strconv.FormatInt(source.Size(), 10))
	if r.Method == http.MethodHead {
		return
	}
	if _, busy := b.running.LoadOrStore(name, true); busy {
		refuse(w, r, http.StatusConflict, tm.InProgress, fmt.Sprintf("another backup of resource %q is running", name))
		return
	}
	defer b.running.Delete(name)

	out := &stream{w: w, stall: b.stall}
	keys, err := source.Backup(r.Context(), out)
	if err == nil {
		b.log.Info("sent a backup", "resource", name, "keys", keys, "bytes", out.sent)
		return
	}
	b.log.Warn("a backup failed", "resource", name, "bytes", out.sent, "error", err)
	if out.begun {
		// Without its last chunk, no client takes the reply for whole.
		panic(http.ErrAbortHandler)
	}
	refuse(w, r, http.StatusServiceUnavailable, xa.Unavailable, fmt.Sprintf("resource %q cannot be backed up: %v", name, err))
}

// stream is a reply that may take any time, so long as the client keeps reading.
type stream struct {
	w     http.ResponseWriter
	stall time.Duration
	begun bool
	sent  int64
}

func (s *stream) Write(p []byte) (n int, err error) {
	const piece = 64 << 10
	s.begun = true
	for n < len(p) && err == nil {
		_ = http.NewResponseController(s.w).SetWriteDeadline(time.Now().Add(s.stall))
		var wrote int
		wrote, err = s.w.Write(p[n:min(len(p), n+piece)])
		n += wrote
	}
	s.sent += int64(n)
	return n, err
}

package sidecar

import (
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/tmd-project/tmd/internal/tm"
	"github.com/tmd-project/tmd/xa"
)

// route is a path, who may use it, and its handlers.
type route struct {
	pattern   string
	access    access
	get, post http.HandlerFunc
}

func newRouter(m *tm.Manager, b *backups, metrics http.Handler, cfg *Config) http.Handler {
	h, g, mux := handlers{m}, newGuard(cfg), http.NewServeMux()
	for _, r := range []route{
		{"/{$}", anyone, serveConsole, nil},
		{"/console/{file}", anyone, serveConsole, nil},
		{"/healthz", anyone, healthy, nil},
		{"/readyz", anyone, h.ready, nil},
		{"/openapi.yaml", anyone, serveOpenAPI, nil},
		{"/metrics", users, metrics.ServeHTTP, nil},
		{"/v1/indoubt", users, h.list(tm.Filter{InDoubt: true}), nil},
		{"/v1/nodes", users, h.nodes, nil},
		{"/v1/locks", users, h.locks, nil},
		{"/v1/transactions", users, h.list(tm.Filter{}), h.start},
		{"/v1/transactions/{id}", users, h.show, nil},
		{"/v1/transactions/{id}/ops", users, nil, h.exec},
		{"/v1/transactions/{id}/attach", users, nil, h.attach},
		{"/v1/transactions/{id}/commit", users, nil, h.commit},
		{"/v1/transactions/{id}/abort", users, nil, h.abort},
		{"/v1/transactions/{id}/resolve", admins, nil, h.resolve},
		{"/v1/transactions/{id}/forget", admins, nil, h.forget},
		{"/v1/resources/{name}/backup", admins, b.serve, nil},
	} {
		mux.Handle(r.pattern, g.protect(r.access, r))
	}
	mux.HandleFunc("/", noSuchPath)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength != 0 {
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferWait))
		}
		// The mux would redirect these, such as the path that an empty ID gives.
		if p := r.URL.EscapedPath(); !path.IsAbs(p) || p != path.Clean(p) {
			noSuchPath(w, r)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func noSuchPath(w http.ResponseWriter, r *http.Request) {
	refuse(w, r, http.StatusNotFound, tm.NotFound, "there is no such path")
}

func (rt route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case rt.get != nil && (r.Method == http.MethodGet || r.Method == http.MethodHead):
		rt.get(w, r)
	case rt.post != nil && r.Method == http.MethodPost:
		rt.post(w, r)
	default:
		w.Header().Set("Allow", rt.methods())
		refuse(w, r, http.StatusMethodNotAllowed, xa.Invalid, "this path takes only "+rt.methods())
	}
}

func (rt route) methods() string {
	var methods []string
	if rt.get != nil {
		methods = append(methods, http.MethodGet, http.MethodHead)
	}
	if rt.post != nil {
		methods = append(methods, http.MethodPost)
	}
	return strings.Join(methods, ", ")
}

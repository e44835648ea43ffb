package sidecar

import (
	"embed"
	"net/http"
	"path"
	"time"
)

// consoleFiles hold no data, so anyone may fetch them. The page gets its data
// from the API, like any other caller.
//
//go:embed console
var consoleFiles embed.FS

// consolePolicy lets the page load and call only its own origin, keeps it out of
// frames, and has the browser refuse to turn any string into markup.
const consolePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// consoleTypes stands in for package mime, whose answers depend on the machine.
var consoleTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

func serveConsole(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("file")
	if name == "" {
		name = "index.html"
	}
	body, err := consoleFiles.ReadFile("console/" + name)
	if err != nil {
		noSuchPath(w, r)
		return
	}
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferWait))
	h := w.Header()
	h.Set("Content-Type", consoleTypes[path.Ext(name)])
	h.Set("Content-Security-Policy", consolePolicy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("Cache-Control", "no-cache") // or an upgrade could mix old files with new
	_, _ = w.Write(body)
}

package sidecar

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestConsoleFilesAreOpenAndConfined(t *testing.T) {
	t.Parallel()
	router := newRouter(nil, nil, http.NotFoundHandler(), &Config{token: "secret"})
	get := func(path string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		router.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		return w
	}
	files, err := consoleFiles.ReadDir("console")
	require.NoError(t, err)
	paths := []string{"/"}
	for _, file := range files {
		paths = append(paths, "/console/"+file.Name())
	}
	for _, path := range paths {
		w := get(path)
		require.Equal(t, http.StatusOK, w.Code, path)
		require.NotEmpty(t, w.Header().Get("Content-Type"), path)
		require.Equal(t, "DENY", w.Header().Get("X-Frame-Options"), path)
		policy := w.Header().Get("Content-Security-Policy")
		for _, rule := range []string{"default-src 'none'", "frame-ancestors 'none'", "require-trusted-types-for 'script'"} {
			require.Contains(t, policy, rule, path)
		}
		require.NotContains(t, policy, "unsafe", path)
	}
	for _, path := range []string{"/console", "/console/", "/console/none.js", "/console/..%2Fconsole.go", "/index.html"} {
		require.Equal(t, http.StatusNotFound, get(path).Code, path)
	}
}

package sidecar

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/xa"
)

// Every refusal names the file, and what is taken is safe to use.
func FuzzConfig(f *testing.F) {
	for _, saved := range savedAs("node = 'a'\ntoken = \"${HOME}\"\n[nats]\nurl = 'tls://h'\n[resources.\"a.b\"]\ntype = 'memory'\nremote = true\n") {
		f.Add([]byte(saved))
	}
	f.Add([]byte("resources = {a = {type = 'memroy', b = {c = [1]}}}\n[[nats]]\nlease = 1979-05-27"))
	path := filepath.Join(f.TempDir(), "tmd.toml")
	f.Fuzz(func(t *testing.T, text []byte) {
		require.NoError(t, os.WriteFile(path, text, 0o600))
		cfg, err := LoadConfig(path, nil)
		if err == nil {
			_, err = cfg.chooseAdapters([]xa.Adapter{{Type: "memory"}})
		}
		if err != nil {
			require.ErrorContains(t, err, path)
			return
		}
		for name := range cfg.resources {
			require.Equal(t, filepath.Join(cfg.dataDir, "resources"), filepath.Dir(cfg.resourceDir(name)))
		}
	})
}

// What is taken reads the same to another decoder, so no two readers can send an
// operation to different resources.
func FuzzStartBody(f *testing.F) {
	for body := range badBodies {
		f.Add([]byte(body))
	}
	for _, saved := range savedAs(`{"timeout": "1s", "label": "é", "attach": ["b"], "commit": true, "ops": [{"resource": "a", "args": [1e400]}]}`) {
		f.Add([]byte(saved))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		req, bad := readStart(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, transactions, bytes.NewReader(body)))
		if bad != nil {
			require.Contains(t, []xa.Code{xa.Invalid, xa.Limit}, bad.Code)
			require.Less(t, len(bad.Message), 2000)
			return
		}
		require.GreaterOrEqual(t, int64(req.options.Timeout), int64(0))
		for _, op := range req.ops {
			var members map[string]json.RawMessage
			var resource string
			require.NoError(t, json.Unmarshal(op.Body, &members))
			require.NoError(t, json.Unmarshal(members["resource"], &resource))
			require.Equal(t, op.Resource, resource)
		}
	})
}

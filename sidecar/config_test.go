package sidecar

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/xa"
)

func load(t *testing.T, text string, flags map[string]string) *Config {
	t.Helper()
	cfg, err := LoadConfig(writeConfig(t, text), flags)
	require.NoError(t, err)
	cfg.file = "" // it differs at each run
	return cfg
}

// savedAs returns a text in the forms that editors give it.
func savedAs(text string) map[string]string {
	windows := "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")
	var little, big []byte
	for _, unit := range utf16.Encode([]rune(windows)) {
		little, big = binary.LittleEndian.AppendUint16(little, unit), binary.BigEndian.AppendUint16(big, unit)
	}
	return map[string]string{"plain": text, "BOM and CRLF": windows, "UTF-16LE": string(little), "UTF-16BE": string(big)}
}

func TestDefaults(t *testing.T) {
	cfg, err := LoadConfig("", nil)
	require.NoError(t, err)
	require.Equal(t, &Config{
		dataDir: "tmd-data", listen: "127.0.0.1:7420", journal: "file", logLevel: "info", logFormat: "text", resources: map[string]*resourceConfig{},
	}, cfg)
	_, err = LoadConfig(filepath.Join(t.TempDir(), "missing.toml"), nil)
	require.ErrorIs(t, err, os.ErrNotExist)
}

func TestEveryKeyInEveryEncoding(t *testing.T) {
	const text = `node = "café" # a comment
data_dir = 'C:\d'
listen = "localhost:1"
journal = "nats"
lease = "2s"
otlp_endpoint = "https://collector:4318"
tls_cert = "c"
tls_key = "k"
tls_client_ca = "ca"
max_clients = 5
scan_interval = "1s"
token = "t"
admin_token = "a"
log_level = "DEBUG"
log_format = "json"
max_transactions = 1_000
outcome_window = "2h"
max_outcomes = 3
max_idempotency_keys = "4"

[nats]
url = "u"
user = "me"
password = "p"
tls_cert = "nc"
tls_key = "nk"
tls_ca = "nca"
`
	for name, saved := range savedAs(text) {
		require.Equal(t, &Config{
			node: "café", dataDir: `C:\d`, listen: "localhost:1", token: "t", adminToken: "a", natsURL: "u",
			journal: "nats", lease: 2 * time.Second, otlpEndpoint: "https://collector:4318", maxClients: 5,
			apiTLS: tlsFiles{"c", "k", "ca"}, natsTLS: tlsFiles{"nc", "nk", "nca"}, natsLogin: natsLogin{user: "me", password: "p"},
			logLevel: "debug", logFormat: "json", scanInterval: time.Second, window: 2 * time.Hour,
			maxTransactions: 1000, maxOutcomes: 3, maxKeys: 4, resources: map[string]*resourceConfig{},
		}, load(t, saved, nil), name)
	}
	for name, saved := range savedAs(text + "port = 1\n") {
		_, err := LoadConfig(writeConfig(t, saved), nil)
		require.ErrorContains(t, err, "tmd.toml, line 28: nats.port: unknown key", name)
	}
}

func TestEveryFlagIsAKey(t *testing.T) {
	for _, s := range api.Settings {
		_, err := LoadConfig("", map[string]string{s.Key: "1"})
		require.NotErrorIs(t, err, errUnknownKey, s.Key)
	}
	for key := range new(Config).setters() {
		isFlag := slices.ContainsFunc(api.Settings, func(s api.Setting) bool { return s.Key == key })
		require.Equal(t, key == "nats.url" || !strings.HasPrefix(key, "nats."), isFlag, key)
	}
}

func TestEveryKeyIsInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../docs/configuration.md")
	require.NoError(t, err)
	node, nats, _ := strings.Cut(string(manual), "\n## `[nats]`")
	for key := range new(Config).setters() {
		section := node
		if name, ok := strings.CutPrefix(key, "nats."); ok {
			section, key = nats, name
		}
		require.Regexp(t, "(?m)^\\| [^|]*`"+key+"`", section)
	}
}

func TestNearestSpelling(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		`tokn = "secret"`:                `line 1: tokn: unknown key; did you mean "token"?`,
		`TOKEN = "secret"`:               `did you mean "token"?`,
		`data-dir = "d"`:                 `did you mean "data_dir"?`,
		`scanInterval = "1s"`:            `did you mean "scan_interval"?`,
		`listen_address = ":1"`:          `did you mean "listen"?`,
		`nats_url = "u"`:                 `did you mean "nats.url"?`,
		`url = "u"`:                      `did you mean "nats.url"?`,
		`resource.a.type = "x"`:          `did you mean "resources.a.type"?`,
		"[nats]\npasswd = 'secret'":      `line 2: nats.passwd: unknown key; did you mean "password"?`,
		"[nats]\nnode = 'a'":             "line 2: nats.node: unknown key" + belowATable,
		"[NATS]":                         `did you mean "nats"?`,
		"[resource.orders]":              `did you mean "resources.orders"?`,
		`journal = "nast"`:               `did you mean "nats"?`,
		`log_level = "warning"`:          `did you mean "warn"?`,
		`nats.url = "tsl://secret@h"`:    `did you mean "tls"?`,
		"[resources.c]\nremote = 'ture'": `did you mean "true"?`,
		"[resources.c]\ntype = 'memroy'": `line 2: resources.c.type: it must be one of: memory; did you mean "memory"?`,
		"[resources.c]\ntpye = 'memory'": `line 2: resources.c.tpye: unknown key; did you mean "type"?`,
		"[resources.c]\ntype = 'memory'\nmax_conections = 1": `did you mean "max_connections"?`,
		"[resources.c]\ntype = 'memory'\ntoken = 'secret'":   belowATable,
		// Nothing is near these.
		`wibble = 1`:          "wibble: unknown key",
		`log_format = "yaml"`: "it must be one of: text, json",
	} {
		cfg, err := LoadConfig(writeConfig(t, text), nil)
		if err == nil {
			_, err = cfg.chooseAdapters([]xa.Adapter{{Type: "memory"}})
		}
		require.Error(t, err, text)
		require.True(t, strings.HasSuffix(err.Error(), want), "%s gave: %v", text, err)
		require.NotContains(t, err.Error(), "secret")
	}
}

func TestKeysThatGoTogether(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"tls_cert = 'c'":      "line 1: tls_cert: it needs tls_key",
		"tls_key = 'k'":       "line 1: tls_key: it needs tls_cert",
		"tls_client_ca = 'c'": "line 1: tls_client_ca: it needs tls_cert",
		"listen = 'unix://s'\ntls_cert = 'c'\ntls_key = 'k'": "line 2: tls_cert: TLS is for a TCP port",
		"journal = 'nats'":                 "line 1: journal: a replicated journal needs nats.url",
		"[nats]\nurl = 'u'\nlisten = ':1'": "line 3: nats.listen: it is for the embedded server",
		"nats.user = 'u'":                  "nats.user: it needs nats.password",
		"nats.password = 'secret'":         "nats.password: it needs nats.user",
		"nats = {user = 'u', password = 'secret', token = 'secret'}": "nats.user: give only one",
		"nats = {url = 'nats://secret@h', token = 'secret'}":         "nats.token: give only one",
		"nats = {url = 'nats://secret@h', creds_file = 'f'}":         "nats.creds_file: give only one",
		"nats.creds_file = 'f'":                                      "nats.creds_file: it needs nats.url",
		"nats = {url = 'u', tls_cert = 'c'}":                         "nats.tls_cert: it needs nats.tls_key",
		"nats = {url = 'u', tls_key = 'k'}":                          "nats.tls_key: it needs nats.tls_cert",
		"nats = {tls_cert = 'c', tls_key = 'k'}":                     "nats.tls_cert: it needs nats.url or nats.listen",
		"nats = {listen = ':1', tls_ca = 'c'}":                       "nats.tls_ca: it needs nats.url, or",
	} {
		_, err := LoadConfig(writeConfig(t, text), nil)
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "secret")
	}
	require.Equal(t, tlsFiles{cert: "c", key: "k"}, load(t, "tls_cert = 'c'", map[string]string{"tls_key": "k"}).apiTLS)
}

func TestPrecedence(t *testing.T) {
	const text = "node = 'file'\ndata_dir = 'file'\ntoken = 'file'\nadmin_token = '${TMD_TEST_UNSET}'\n[nats]\nurl = 'file'"
	t.Setenv("TMD_NODE", "variable")
	t.Setenv("TMD_DATA_DIR", "variable")
	t.Setenv("TMD_NATS_URL", "variable")
	t.Setenv("TMD_TOKEN", "") // as if unset
	cfg := load(t, text, map[string]string{"node": "flag", "admin_token": "${flag}"})
	require.Equal(t, []string{"flag", "variable", "variable", "file", "${flag}"}, []string{cfg.node, cfg.dataDir, cfg.natsURL, cfg.token, cfg.adminToken})

	t.Setenv("TMD_SCAN_INTERVAL", "5")
	_, err := LoadConfig("", nil)
	require.ErrorContains(t, err, "TMD_SCAN_INTERVAL: scan_interval: it must be a positive duration")
	_, err = LoadConfig("", map[string]string{"scan_interval": "0s"})
	require.ErrorContains(t, err, "--scan-interval: scan_interval: it must be a positive duration")
}

func TestVariablesInStrings(t *testing.T) {
	t.Setenv("TMD_TEST_PASSWORD", "\"\n${HOME}$1")
	t.Setenv("TMD_TEST_N", "7")
	cfg := load(t, `resources.a = {url = "$x:${TMD_TEST_PASSWORD}@${TMD_TEST_N}", max_connections = "${TMD_TEST_N}"}`, nil)
	require.Equal(t, "$x:\"\n${HOME}$1@7", cfg.resources["a"].url.value)
	require.Equal(t, 7, cfg.resources["a"].maxConnections)
}

func TestBadConfigNamesItsLine(t *testing.T) {
	t.Setenv("TMD_TEST_EMPTY", "")
	for text, want := range map[string]string{
		`tokn = "secret"`:                   "line 2: tokn: unknown key",
		`Token = "secret"`:                  "line 2: Token: unknown key",
		"[nats]\nseed = 'secret'":           "line 3: nats.seed: unknown key",
		`lease = "10ms"`:                    `line 2: lease: it must be at least "1s"`,
		`otlp_endpoint = "host:4318"`:       "line 2: otlp_endpoint: it must be an http or https URL",
		`otlp_endpoint = "grpc://secret@h"`: "line 2: otlp_endpoint: it must be an http or https URL",
		`tls_key = "-----BEGIN secret"`:     "line 2: tls_key: give the path of a file",
		"[resource.a]":                      "line 2: resource.a: unknown table",
		"[[resources]]":                     "line 2: resources: it cannot be an array",
		`nats.url = ["secret"]`:             "line 2: nats.url: it cannot be an array",
		`nats = "nats://secret@x"`:          "line 2: nats: it must be a table",
		`resources.a = "secret"`:            "line 2: resources.a: a resource is a table",
		"[resources.a.b]":                   "line 2: resources.a.b: a resource holds no tables",
		"scan_interval = 5":                 "line 2: scan_interval: it must be a positive duration",
		"max_outcomes = 0":                  "line 2: max_outcomes: it must be a positive whole number",
		"max_outcomes = 1.5":                "line 2: max_outcomes: it must be a positive whole number",
		`log_level = "loud"`:                "line 2: log_level: it must be one of: trace,",
		`journal = "disk"`:                  "line 2: journal: it must be one of: file, nats",
		`data_dir = ""`:                     "line 2: data_dir: it cannot be empty",
		"listen = 7420":                     "line 2: listen: it must be host:port or unix:///path",
		`listen = "unix://"`:                "line 2: listen: it must be host:port or unix:///path",
		`listen = "http://localhost:1"`:     "line 2: listen: it must be host:port or unix:///path",
		`nats.listen = "7422"`:              "line 2: nats.listen: it must be host:port",
		`token = "${TMD_TEST_EMPTY}"`:       "line 2: token: it cannot be empty",
		`token = "${TMD_TEST_UNSET}"`:       "line 2: token: the environment variable in ${TMD_TEST_UNSET} is not set",
		`token = "${A:-secret}"`:            `line 2: token: "${" must begin ${NAME}`,
		`admin_token = "secret\n"`:          "line 2: admin_token: it must be printable ASCII",
		"[resources.a]\nremote = 'yes'":     "line 3: resources.a.remote: it must be one of: true, false",
		"[resources.a]\n[resources.A]":      "line 3: resources.A: only letter case",
		"node = 'a'\nnode = 'b'":            "line 3: not valid TOML",
		"node =\u00a0'a'":                   `line 2: not valid TOML: '\u00a0' is allowed only between plain quotes`,
		"token = “secret”":                  `line 2: not valid TOML: '\u201c' is allowed only between plain quotes`,
		"token = secret":                    "line 2: not valid TOML",
		`token = "secret`:                   "line 2: not valid TOML",
		"token = 31415926535897932384":      "line 2: not valid TOML",
		"token = 31415926e9999":             "line 2: not valid TOML",
		"node = 'caf\xe9'":                  "line 2 is neither UTF-8",
	} {
		_, err := LoadConfig(writeConfig(t, "# a comment\n"+text), nil)
		require.ErrorContains(t, err, want)
		require.NotRegexp(t, "secret|31415926", err.Error())
	}
}

func TestNodeNames(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"", "a/b", "a\nb", "a\x1b", " a", "caf\xe9", strings.Repeat("x", 256)} {
		_, err := LoadConfig("", map[string]string{"node": name})
		require.ErrorContains(t, err, "node name", "%q", name)
	}
	addresses := map[string]bool{}
	names := []string{strings.Repeat("pod-1234.", 28) + "a", "x.y", "x-y", `it's "x"`, "*", "café", "cafe"}
	for _, name := range names {
		d := startDaemon(t, fmt.Sprintf("node = %q", name))
		id := d.post("", fmt.Sprintf(`{"commit": true, "ops": [{"resource": %q, "put": "k", "value": 1}]}`, name+"/a")).is(200, "committed").ID
		require.Regexp(t, `^[a-z0-9-]{1,64}$`, id)
		addresses[strings.Split(id, "-")[1]] = true
	}
	require.Len(t, addresses, len(names))
}

func TestNodeKeepsItsName(t *testing.T) {
	t.Parallel()
	d := startDaemon(t, `node = "first"`)
	d.stop()
	require.NoError(t, d.wait())
	d.cfg.node = "second"
	require.ErrorContains(t, d.start(), `belongs to node "first"`)
	d.cfg.node = ""
	require.NoError(t, d.start())
	d.post("", `{"ops": [{"resource": "first/a", "get": "k"}]}`).is(201, "undecided")
}

func TestResourceNames(t *testing.T) {
	for _, name := range []string{"a", "Orders_2", "eu-west.1", strings.Repeat("x", 63)} {
		require.Contains(t, load(t, fmt.Sprintf("[resources.%q]", name), nil).resources, name)
	}
	for _, name := range []string{"", "..", ".a", "-a", "a/b", "a b", "café", "*", strings.Repeat("x", 64)} {
		_, err := LoadConfig(writeConfig(t, fmt.Sprintf("[resources.%q]", name)), nil)
		require.ErrorContains(t, err, "line 1: resources."+name+": a resource's name is")
	}
}

func TestResourceMustSuitItsAdapter(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"[resources.c]\ntype = 'oracle'":                   "line 2: resources.c.type: it must be one of: memory",
		"[resources.c]\nurl = 'secret'":                    "line 1: resources.c.type: it must be one of: memory",
		"[resources]\nc = {}":                              "line 2: resources.c.type: it must be one of: memory",
		"[resources.c]\ntype = 'memory'\ncolor = 'secret'": "line 3: resources.c.color: unknown key; type memory takes type, url, max_connections, remote, colour",
	} {
		d := newDaemon(t, text)
		require.ErrorContains(t, d.start(), want)
		require.NotContains(t, d.err.Error(), "secret")
		require.NoDirExists(t, filepath.Join(d.cfg.dataDir, "journal"), "a mistake must not fix the node's name")
	}
}

func TestAdapterRefusalNamesItsLine(t *testing.T) {
	cfg := load(t, "[resources.a]\ntype = 'x'\nurl = 'u'\ncolour = 'red'", nil)
	for refusal, line := range map[string]string{"colour must be blue": "line 4", "the url is malformed": "line 3"} {
		refuse := func(context.Context, xa.Config) (xa.Resource, error) { return nil, errors.New(refusal) }
		_, err := cfg.openResources(t.Context(), map[string]xa.Adapter{"a": {Open: refuse}}, hclog.NewNullLogger())
		require.ErrorContains(t, err, line+": resource a: "+refusal)
	}
}

func TestAdapterGetsItsConfiguration(t *testing.T) {
	d := newDaemon(t)
	cfg := load(t, "data_dir = 'd'\n[resources.a]\ntype = 'Memory'\nurl = 'u'\nmax_connections = 3\nremote = true\ncolour = 'red'", nil)
	adapters, err := cfg.chooseAdapters([]xa.Adapter{{Type: "other"}, d.adapter()})
	require.NoError(t, err)
	resources, err := cfg.openResources(t.Context(), adapters, d.log)
	require.NoError(t, err)
	require.True(t, resources["a"].Remote)
	require.Equal(t, "a", d.a.config.Logger.Name())
	d.a.config.Logger = nil
	require.Equal(t, xa.Config{Name: "a", URL: "u", MaxConnections: 3, Dir: "d/resources/a", Settings: map[string]string{"colour": "red"}}, d.a.config)
}

package api

import "strings"

// DefaultAddr is where a daemon listens unless told otherwise.
const DefaultAddr = "127.0.0.1:7420"

// DefaultStore names the page store of a node that has no resources configured.
const DefaultStore = "store"

// Setting is a configuration key that is also a flag and a variable.
type Setting struct{ Key, Help string }

// Flag returns the name of the setting's flag.
func (s Setting) Flag() string { return strings.NewReplacer("_", "-", ".", "-").Replace(s.Key) }

// Variable returns the name of the setting's environment variable.
func (s Setting) Variable() string {
	return "TMD_" + strings.ToUpper(strings.ReplaceAll(s.Key, ".", "_"))
}

// Settings lists them all.
var Settings = []Setting{
	{"node", "this node's name (default: the host's name at first start)"},
	{"data_dir", "where the journal and page stores are kept (default tmd-data)"},
	{"listen", "host:port or unix:///path of the API (default " + DefaultAddr + ")"},
	{"journal", "file, or nats for one replicated on JetStream (default file)"},
	{"lease", "how long a node with a nats journal may be silent before another stands in (default 8s)"},
	{"otlp_endpoint", "OpenTelemetry collector that gets spans over OTLP/HTTP (default: none)"},
	{"scan_interval", "how often resources are searched for stray branches (default 5s)"},
	{"token", "bearer token of the API"},
	{"admin_token", "bearer token for resolve, forget and backup"},
	{"tls_cert", "PEM file with the API's certificate, which turns TLS on"},
	{"tls_key", "PEM file with that certificate's key"},
	{"tls_client_ca", "PEM file of authorities; callers then need a certificate from one"},
	{"log_level", "trace, debug, info, warn or error (default info)"},
	{"log_format", "text or json (default text)"},
	{"max_clients", "limit on connections to the API (default 10000)"},
	{"max_transactions", "limit on open and unfinished transactions (default 50000)"},
	{"outcome_window", "how long outcomes and idempotency keys are remembered (default 1h)"},
	{"max_outcomes", "limit on remembered outcomes (default 100000)"},
	{"max_idempotency_keys", "limit on remembered idempotency keys (default 1000000)"},
	{"nats.url", "NATS server (default: an embedded one)"},
}

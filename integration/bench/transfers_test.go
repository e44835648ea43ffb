package bench

import (
	"database/sql"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/testenv"
)

var (
	benchArgs = flag.String("with", "", "more arguments for tmd bench")
	plotFile  = flag.String("plot", "", "draw the results in this SVG file, rather than print a table")
)

type result struct {
	Case, Of string
	Clients  int
	Rate     float64 `json:"per_second"`
	P50      float64 `json:"p50_ms"`
	P99      float64 `json:"p99_ms"`
	Ratio    float64
	Syncs    float64 `json:"syncs_per_commit"`
}

// measure runs tmd bench, with progress on standard error.
func measure(t testing.TB, args ...string) []byte {
	cmd := exec.Command(build(t), append([]string{"bench"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	require.NoError(t, err)
	return out
}

func decode(t testing.TB, out []byte) []result {
	var printed struct{ Results []result }
	require.NoError(t, json.Unmarshal(out, &printed))
	return printed.Results
}

func BenchmarkTransfers(b *testing.B) {
	// The tests' servers are smaller than a default one.
	settings := []string{"shared_buffers=128MB", "max_prepared_transactions=400"}
	args := append(strings.Fields(*benchArgs), "--dir", b.TempDir(),
		"--postgres", testenv.Postgres(b, settings...).URL, "--postgres", testenv.Postgres(b, settings...).URL,
		"--redis", testenv.Redis(b).URL, "--nats", testenv.NATSCluster(b).URL)
	if *plotFile != "" {
		args = append(args, "--json")
	}
	out := measure(b, args...)
	fmt.Printf("%s", out)
	if *plotFile != "" {
		require.NoError(b, os.WriteFile(*plotFile, plot(decode(b, out)), 0o644))
	}
	b.ReportMetric(0, "ns/op")
}

func TestEveryCaseRunsAndLeavesNothing(t *testing.T) {
	pg, cache, bus, dir := testenv.Postgres(t), testenv.Redis(t), testenv.NATS(t, "--jetstream"), t.TempDir()
	db, err := sql.Open("postgres", pg.URL)
	require.NoError(t, err)
	defer func() { _ = db.Close() }()
	_, err = db.Exec("CREATE TABLE accounts AS SELECT 7 AS balance")
	require.NoError(t, err)

	results := decode(t, measure(t, "--json", "--duration=20ms", "--clients=2", "--dir", dir,
		"--postgres", pg.URL, "--postgres", pg.URL, "--redis", cache.URL, "--nats", bus.URL))
	require.Len(t, results, 11)
	rates := map[string]float64{}
	for _, r := range results {
		rates[r.Case] = r.Rate
		require.Positive(t, r.Rate, r.Case)
		require.GreaterOrEqual(t, r.P99, r.P50, r.Case)
		if !strings.HasPrefix(r.Case, "baseline") {
			require.InEpsilon(t, r.Rate/rates[r.Of], r.Ratio, 1e-9, r.Case)
			require.Positive(t, r.Syncs, r.Case)
		}
	}

	var left string
	require.NoError(t, db.QueryRow(`SELECT string_agg(tablename, ' ') || (SELECT sum(balance) FROM accounts) || ' ' ||
		(SELECT count(*) FROM pg_prepared_xacts) FROM pg_tables WHERE schemaname = 'public'`).Scan(&left))
	require.Equal(t, "accounts7 0", left)
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, files)

	options, err := redis.ParseURL(cache.URL)
	require.NoError(t, err)
	keys := redis.NewClient(options)
	defer func() { _ = keys.Close() }()
	found, err := keys.Keys(t.Context(), "*tmd_bench*").Result()
	require.NoError(t, err)
	require.Empty(t, found)

	conn, err := nats.Connect(bus.URL)
	require.NoError(t, err)
	defer conn.Close()
	js, err := jetstream.New(conn)
	require.NoError(t, err)
	account, err := js.AccountInfo(t.Context())
	require.NoError(t, err)
	require.Zero(t, account.Streams)
}

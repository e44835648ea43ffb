// Package bench measures transfers through real daemons against two-phase
// commit written by hand. All cases take short turns in one run, so that a
// machine's moods fall on each alike.
//
// It starts daemons of its own, and touches only tables, keys and streams that
// it has made. It removes them at the end, after checking that the money adds up.
package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	accounts = 100_000
	// turn is how long a case runs before the next one does.
	turn = time.Second
)

// Config says what to measure.
type Config struct {
	// Binary is tmd itself. Its daemons keep their files in a new directory inside Dir.
	Binary, Dir string
	// Postgres has two URLs, or none. Redis and NATS may be empty.
	Postgres    []string
	Redis, NATS string
	// Cases names those to run. If it is empty, all run that the servers allow.
	Cases    []string
	Clients  int
	Duration time.Duration
	Progress func(step string)
}

// Result is what one case achieved.
type Result struct {
	Case    string  `json:"case"`
	Clients int     `json:"clients"`
	Rate    float64 `json:"per_second"`
	P50     float64 `json:"p50_ms"`
	P99     float64 `json:"p99_ms"`
	// Ratio and P99Ratio compare it with the case named by Of.
	Of       string  `json:"of,omitempty"`
	Ratio    float64 `json:"ratio,omitempty"`
	P99Ratio float64 `json:"p99_ratio,omitempty"`
	// Syncs is the journal syncs of all its nodes for each commit.
	Syncs float64 `json:"syncs_per_commit,omitempty"`
}

// plan is one case.
type plan struct {
	name, of string
	// clients gives their number from Config.Clients.
	clients func(int) int
	// needs has the flags that it cannot do without.
	needs []string
	setUp func(*run, context.Context) (*load, error)
}

const (
	needPostgres = "--postgres"
	needRedis    = "--redis"
	needNATS     = "--nats"
)

func times(n int) func(int) int { return func(clients int) int { return n * clients } }

func alone(int) int { return 1 }

var plans = []plan{
	{"baseline", "", times(1), []string{needPostgres}, (*run).baseline},
	{"request", "baseline", times(1), []string{needPostgres}, (*run).request},
	{"baseline-alone", "", alone, []string{needPostgres}, (*run).baseline},
	{"request-alone", "baseline-alone", alone, []string{needPostgres}, (*run).request},
	{"attached", "baseline", times(1), []string{needPostgres}, (*run).attached},
	{"two-nodes", "baseline", times(1), []string{needPostgres}, (*run).twoNodes},
	{"crowd", "request", times(10), []string{needPostgres}, (*run).request},
	{"redis", "baseline", times(1), []string{needPostgres, needRedis}, (*run).withRedis},
	{"replicated", "baseline", times(1), []string{needPostgres, needNATS}, (*run).replicated},
	{"pagestores", "baseline", times(1), nil, (*run).pageStores},
	{"manager", "request", times(16), nil, (*run).manager},
}

// Cases returns the names of the cases.
func Cases() (names []string) {
	for _, p := range plans {
		names = append(names, p.name)
	}
	return names
}

// Check says what is wrong with the configuration.
func (c Config) Check() error {
	_, err := c.choose()
	return err
}

// choose returns the cases that are asked for, and those that they are compared with.
func (c Config) choose() (chosen []plan, err error) {
	switch {
	case len(c.Postgres) != 0 && len(c.Postgres) != 2:
		return nil, errors.New("give --postgres twice, for two servers")
	case c.Clients < 1 || c.Clients > 256:
		return nil, errors.New("--clients must be from 1 to 256")
	case c.Duration <= 0:
		return nil, errors.New("--duration must be above zero")
	}
	wanted := map[string]bool{}
	for _, name := range c.Cases {
		if wanted[name] = true; !slices.Contains(Cases(), name) {
			return nil, fmt.Errorf("there is no case %.40q; there are %s", name, strings.Join(Cases(), ", "))
		}
	}
	given := map[string]bool{needPostgres: len(c.Postgres) > 0, needRedis: c.Redis != "", needNATS: c.NATS != ""}
	for _, p := range slices.Backward(plans) {
		lacking := slices.IndexFunc(p.needs, func(flag string) bool { return !given[flag] })
		switch {
		case lacking >= 0 && slices.Contains(c.Cases, p.name):
			return nil, fmt.Errorf("case %s needs %s", p.name, p.needs[lacking])
		case lacking < 0 && (wanted[p.name] || len(c.Cases) == 0):
			chosen, wanted[p.of] = append(chosen, p), true
		}
	}
	slices.Reverse(chosen)
	return chosen, nil
}

// run is one run, with what it has made so far.
type run struct {
	Config
	// name is unique, and that of its tables, keys and nodes.
	name, dir string
	banks     []*bank
	daemons   map[string]*daemon
	redis     *redis.Client
	// audits check the money, and undo takes things down, last first.
	audits, undo []func(context.Context) error
}

// Run measures. If ctx ends it lets running transfers finish, and still cleans up.
func Run(ctx context.Context, cfg Config) (results []Result, err error) {
	chosen, err := cfg.choose()
	if err != nil {
		return nil, err
	}
	r := &run{Config: cfg, name: "tmd_bench_" + strings.ToLower(rand.Text()[:8]), daemons: map[string]*daemon{}}
	if r.dir, err = os.MkdirTemp(cfg.Dir, "tmd-bench-"); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, r.cleanUp(ctx)) }()

	loads := make([]*load, len(chosen))
	for i, p := range chosen {
		cfg.Progress("setting up " + p.name)
		if loads[i], err = p.setUp(r, ctx); err != nil {
			return nil, fmt.Errorf("%s: %w", p.name, err)
		}
		loads[i].clients = p.clients(cfg.Clients)
	}
	rounds := int((cfg.Duration + turn - 1) / turn)
	for round := range rounds + 1 {
		if round == 0 {
			cfg.Progress("warming up")
		} else {
			cfg.Progress(fmt.Sprintf("round %d of %d", round, rounds))
		}
		for i, l := range loads {
			if err := l.takeTurn(ctx, cfg.Duration/time.Duration(rounds), round > 0); err != nil {
				return nil, fmt.Errorf("%s: %w", chosen[i].name, err)
			}
		}
	}
	for _, audit := range r.audits {
		if err := audit(ctx); err != nil {
			return nil, err
		}
	}
	return compare(chosen, loads), nil
}

func compare(chosen []plan, loads []*load) (results []Result) {
	for i, p := range chosen {
		result := loads[i].result(p.name)
		if at := slices.IndexFunc(results, func(r Result) bool { return r.Case == p.of }); at >= 0 {
			result.Of, result.Ratio, result.P99Ratio = p.of, result.Rate/results[at].Rate, result.P99/results[at].P99
		}
		results = append(results, result)
	}
	return results
}

func (r *run) cleanUp(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	for _, undo := range slices.Backward(r.undo) {
		err = errors.Join(err, undo(ctx))
	}
	if err != nil {
		return fmt.Errorf("cleaning up; what is left is named %s, with its journals in %s: %w", r.name, r.dir, err)
	}
	return os.RemoveAll(r.dir)
}

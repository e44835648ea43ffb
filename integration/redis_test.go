package integration

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/tmd-project/tmd/internal/testenv"
)

var redisKind = storeKind{"redis", func(t *testing.T, _ int) store { return newRedisStore(t, testenv.SharedRedis(t)) }}

func init() { storeKinds = append(storeKinds, redisKind) }

// redisStore is a database, which to tmd is as separate as a server.
type redisStore struct {
	t      *testing.T
	url    string
	client *redis.Client // the test's own way in
}

func newRedisStore(t *testing.T, server *testenv.Server) *redisStore {
	t.Helper()
	url := server.NewDatabase(t)
	opts, err := redis.ParseURL(url)
	must(t, err)
	opts.ReadTimeout = patience
	s := &redisStore{t: t, url: url, client: redis.NewClient(opts)}
	t.Cleanup(func() { _ = s.client.Close() })
	return s
}

func redisOp(command ...any) op { return op{"command": command} }

func (s *redisStore) config() string { return fmt.Sprintf("type = 'redis'\nurl = %q", s.url) }

// Each account has its own list of markers, since a lock covers a whole key.
func (*redisStore) adjust(account, delta int, marker string) []op {
	return []op{redisOp("INCRBY", fmt.Sprint("account:", account), delta), redisOp("RPUSH", fmt.Sprint("markers:", account), marker)}
}

func (s *redisStore) books() (balances [accounts]int, markers []string) {
	for account := range accounts {
		// A balance that is missing, or no number, counts as 0.
		balances[account], _ = s.client.Get(s.t.Context(), fmt.Sprint("account:", account)).Int()
		some, err := s.client.LRange(s.t.Context(), fmt.Sprint("markers:", account), 0, -1).Result()
		must(s.t, err)
		markers = append(markers, some...)
	}
	return balances, markers
}

func (s *redisStore) prepared() int {
	count, err := s.client.HLen(s.t.Context(), "tmd1:prepared").Result()
	must(s.t, err)
	return int(count)
}

func (s *redisStore) idle() error {
	keys, err := s.client.Keys(s.t.Context(), "tmd1:*").Result()
	keys = slices.DeleteFunc(keys, func(key string) bool {
		return slices.Contains([]string{"tmd1:id", "tmd1:count", "tmd1:committed"}, key)
	})
	return unless(err == nil && len(keys) == 0, "these keys are left: %q (%v)", keys, err)
}

func TestRedisIsKilledBetweenThePhases(t *testing.T) {
	scenario(t, func(c *cluster) {
		t, server := c.t, testenv.Redis(c.t)
		a, _ := oneNode(c, &pageStore{}, newRedisStore(t, server))
		for _, p := range []crashPoint{{name: "after-decision", outcome: committed}, {name: "after-prepare", outcome: aborted}} {
			a.startToCrashAt(p.name)
			tr := c.transfer().begin()
			tr.commit().want(t, 0, noReply)
			a.awaitCrash()
			tr.to.wantPrepared(1)
			server.Kill(t)

			a.start()
			if p.outcome == committed {
				a.awaitInDoubt(tr.id, "committing")
				tr.commit().want(t, http.StatusOK, committed)
			}
			c.transfer().run().wantRetryable(t)
			server.Start(t)
			c.settle()
			tr.outcome = p.outcome
			c.awaitTransfer(tr.account)
			a.stop()
		}
		a.start()
	})
}

func TestRedisOutsiderIsReportedAsHeuristic(t *testing.T) {
	scenario(t, func(c *cluster) {
		t, billing := c.t, newRedisStore(c.t, testenv.SharedRedis(c.t))
		a, _ := oneNode(c, &pageStore{}, billing)
		a.startToCrashAt("after-decision")
		tr := c.transfer()
		tr.id, tr.undone = a.begin(request{Ops: append(tr.debit(a), tr.credit(a)[0])}), tr.to
		tr.commit().want(t, 0, noReply)
		a.awaitCrash()
		must(t, billing.client.Set(t.Context(), "account:0", "closed", 0).Err())
		// The report outlives Redis's own memory of the damage, and a restart.
		for _, step := range []func(){func() { a.start() }, a.restart} {
			step()
			c.settle()
			r := tr.note(a.awaitDone(tr.id))
			must(t, unless(r.Outcome == committed && slices.Equal(r.Heuristic, []string{"billing"}) && strings.Contains(r.text, "account:0"), "got %v", r))
		}
	})
}

// Two doctors are on call, and each may leave if the other stays. One's record is
// in the page store, and the other's in Redis.
func TestNoWriteSkewAcrossRedisAndThePageStore(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, c *cluster, arrange layout) {
		a, _ := arrange(c, &pageStore{}, newRedisStore(t, testenv.SharedRedis(t)))
		c.start()
		for round := range 6 {
			key := strconv.Itoa(round)
			reads := slices.Concat(c.banks[0].at(a, op{"op": "get", "table": "left", "key": key}), c.banks[1].at(a, redisOp("GET", key)))
			leave := slices.Concat(c.banks[0].at(a, op{"op": "put", "table": "left", "key": key, "value": "x"}), c.banks[1].at(a, redisOp("SET", key, "x")))
			// Both have seen that nobody has left before either leaves.
			ids := []string{a.begin(request{Timeout: "10m", Ops: reads}), a.begin(request{Timeout: "10m", Ops: reads})}
			var replies []func() reply
			for _, doctor := range []int{round % 2, 1 - round%2} {
				replies = append(replies, inBackground(func() reply { return a.post("/"+ids[doctor]+"/commit", request{Ops: leave[doctor : doctor+1]}) }))
			}
			// The page store's writer waits for the other's read lock, and so is the one to lose.
			replies[1-round%2]().wantCommitted(t)
			replies[round%2]().wantAborted(t, "conflict").wantRetryable(t)
			r := a.post("", request{Ops: reads, Commit: true}).wantCommitted(t)
			must(t, unless(r.Results[0].Value == "" && r.Results[1].Value == "x", "got %v; want one doctor to have left", r))
		}
	})
}

// A reader of Redis that wrote elsewhere holds its read lock for as long as it is in doubt.
func TestRedisReadLockOutlivesItsNode(t *testing.T) {
	scenario(t, func(c *cluster) {
		t, shared := c.t, newRedisStore(c.t, testenv.SharedRedis(c.t))
		a, b := twoNodes(c, &pageStore{}, shared)
		sameDatabase := c.bank(a, "cache", shared)
		a.startToCrashAt("after-prepare")
		c.start()
		ops := append(sameDatabase.at(a, redisOp("GET", "k")), c.banks[0].at(a, op{"op": "put", "table": "t", "key": "k", "value": "x"})...)
		a.post("", request{IdempotencyKey: "two phases", Ops: ops, Commit: true}).want(t, 0, noReply)
		a.awaitCrash()

		write := request{Ops: c.banks[1].at(b, redisOp("SET", "k", "x")), Commit: true}
		b.post("", write).wantAborted(t, "conflict")
		a.start()
		c.settle()
		b.post("", write).wantCommitted(t)
	})
}

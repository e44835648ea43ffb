package torture

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// minCommitRate is the commits among the faults, for each second of the duration,
// below which a run means nothing. A slow machine gets more time to reach them.
const minCommitRate = 2

func TestTorture(t *testing.T) {
	t.Parallel()
	duration, err := time.ParseDuration(cmp.Or(os.Getenv("TMD_TORTURE_DURATION"), "50s"))
	require.NoError(t, err, "TMD_TORTURE_DURATION")
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("TMD_TEST_SEED"), fmt.Sprint(rand.Uint32())), 10, 64)
	require.NoError(t, err, "TMD_TEST_SEED")
	broken, err := strconv.ParseBool(cmp.Or(os.Getenv("TMD_TORTURE_BROKEN"), "0"))
	require.NoError(t, err, "TMD_TORTURE_BROKEN")
	binary := soundBuild
	if broken {
		binary = brokenBuild
	}
	for _, journal := range []string{"file", "nats"} {
		t.Run(journal, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, binary, journal, []string{"a", "b", "c"}, openPostgres, openMariaDB, openRedis)
			t.Logf("TMD_TEST_SEED=%d; follow the run in %s", seed, w.events.Name())
			w.run(seed, duration)
		})
	}
}

func (w *world) run(seed uint64, duration time.Duration) {
	t := w.t
	var base usage
	require.NoError(t, await(func() (err error) { base, err = w.baseline(); return err }))
	stop := w.startLoad(seed)
	require.NoError(t, await(w.commitsFrom(0, 50)), "before any fault")

	began, before := time.Now(), w.counted("outcome: committed")
	goal := minCommitRate * int(duration.Seconds())
	w.torment(seed, duration, func() bool {
		return w.counted("outcome: committed")-before >= goal || time.Since(began) > duration+2*patience
	})
	lasted, underFire := time.Since(began), w.counted("outcome: committed")-before
	w.event("all faults are healed")
	w.insist(ruleProgress, await(w.commitsFrom(before+underFire, 50)))
	w.loseNode(w.nodes[0], stop)
	w.check()
	w.insist(ruleLeak, await(func() error { return w.lean(base) }))

	w.report(seed, lasted)
	for _, v := range w.shown() {
		t.Error(v)
	}
	require.GreaterOrEqual(t, underFire, goal, "commits among the faults")
}

// commitsFrom is a wait for so many more commits, and for some in every way and bank.
func (w *world) commitsFrom(before, more int) func() error {
	return func() error {
		got := w.counted("outcome: committed") - before
		errs := []error{unless(got >= more, "only %d of %d transfers have committed with no fault in the way", got, more)}
		for _, way := range []string{direct, remote, joined, attached, joinedAttached} {
			errs = append(errs, unless(w.counted("way: "+way) > 0, "no %s leg has committed", way))
		}
		for _, b := range w.banks {
			errs = append(errs, unless(w.counted("bank: "+b.name) > 0, "nothing has committed in %s", b.name))
		}
		return errors.Join(errs...)
	}
}

// loseNode ends the load with a last kill. With a replicated journal, the
// databases must come free while the node is still away.
func (w *world) loseNode(n *node, stopLoad func()) {
	w.event("daemon %s: the last kill", n.name)
	w.count("fault: daemon kill in phase two")
	restart := n.killInPhaseTwo()
	stopLoad()
	if w.journal == "nats" {
		w.insist(ruleStandIn, await(func() error { return w.idle(w.banks[:len(w.databases)]) }))
		w.event("the databases are free")
	}
	restart()
}

func (w *world) report(seed uint64, lasted time.Duration) {
	transfers, outcomes := w.breakdown("outcome: ")
	_, ways := w.breakdown("way: ")
	_, causes := w.breakdown("abort: ")
	faults, kinds := w.breakdown("fault: ")
	transactions := 0
	for _, tr := range w.transfers {
		transactions += len(tr.attempts)
	}
	w.t.Logf(`journal %s, seed %d, %v of faults
transactions: %d, for %d transfers: %s
  committed legs: %s
  aborts: %s
faults: %d: %s
  stand-ins: %d; daemons that lost their journal and exited: %d
violations: %d`, w.journal, seed, lasted.Round(time.Second), transactions, transfers, outcomes, ways, causes,
		faults, kinds, w.counted("stand-ins"), w.counted("exits"), len(w.found()))
}

package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
)

// answerWait is how long a pipe has to answer. A person may be at its other end, as under ssh.
const answerWait = time.Minute

var (
	errNoAnswer = errors.New("nothing was changed: standard input is no terminal and gave no answer; pass --yes to go ahead unasked")
	errDeclined = errors.New(`nothing was changed: the answer was not "yes"`)
)

func (c *cli) resolveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "resolve ID --commit|--abort --reason TEXT", Short: "Finish this node's branches of a transaction by your own decision", Args: oneID,
		Long: "Finish the branches that this node holds in doubt, or as strangers, by your own decision.\n\n" +
			"It shows what every node knows, refuses to contradict that, and asks before it acts.\n" +
			"If no node knows the outcome, a wrong decision splits the transaction.",
	}
	var req api.ResolveRequest
	flags := cmd.Flags()
	commit, abort := flags.Bool("commit", false, "commit the branches"), flags.Bool("abort", false, "roll the branches back")
	yes := flags.Bool("yes", false, "do not ask")
	flags.StringVar(&req.Reason, "reason", "", "why; it is kept in the journal")
	flags.BoolVar(&req.Abandon, "abandon", false, "give up on the branches and nodes that the transaction's own decision cannot reach")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		switch {
		case *commit == *abort:
			return usageError{errors.New("give either --commit or --abort")}
		case strings.TrimSpace(req.Reason) == "":
			return usageError{errors.New("give a --reason, for the journal")}
		case !utf8.ValidString(req.Reason):
			return usageError{errors.New("--reason is not UTF-8")}
		}
		if req.Outcome = aborted; *commit {
			req.Outcome = committed
		}
		c.preferAdminToken()
		return c.resolve(args[0], req, *yes)
	}
	return cmd
}

func (c *cli) resolve(id string, req api.ResolveRequest, yes bool) error {
	// What comes before the question goes with it, so that it is seen even if the output is piped.
	req.DryRun = true
	known, err := c.sendResolve(id, req)
	if err != nil {
		return err
	}
	if !yes || !c.json {
		if err := writeTable(os.Stderr, append(knownRows(known), effectRows(known, req)...)); err != nil {
			return err
		}
	}
	if !yes {
		if err := confirm(os.Stdin, os.Stderr, isatty.IsTerminal(os.Stdin.Fd())); err != nil {
			return err
		}
	}

	// The daemon checks it all again, since the coordinator may have come back meanwhile.
	req.DryRun = false
	done, err := c.sendResolve(id, req)
	if errors.Is(err, errLost) {
		return fmt.Errorf("it may have been resolved, so look with tmd show: %w", err)
	} else if err != nil {
		return err
	}
	verb := "resolved as " + req.Outcome
	if req.Abandon {
		verb = "abandoned"
	}
	rows := slices.Concat([][]string{{verb, id}}, partRows(done.Known), advise(done.Known, c.roll()).rows())
	return c.print(done, rows)
}

// sendResolve shows, with a refusal, the knowledge that led to it.
func (c *cli) sendResolve(id string, req api.ResolveRequest) (reply api.Resolved, err error) {
	body, _ := json.Marshal(req) // it holds only strings and flags
	err = c.call(http.MethodPost, transactionPath(id)+"/resolve", body, &reply)
	if err != nil && len(reply.Known) > 0 && !c.json {
		err = errors.Join(err, writeTable(os.Stderr, knownRows(reply)))
	}
	return reply, err
}

func knownRows(r api.Resolved) [][]string {
	return slices.Concat([][]string{{"id", r.ID}}, partRows(r.Known), filled([][]string{{"no answer", join(r.Unanswered)}}))
}

// effectRows says what a resolution that passed its dry run would do, and at what risk.
func effectRows(r api.Resolved, req api.ResolveRequest) [][]string {
	effect := "This commits the branches that this node holds in doubt, and cannot be undone."
	if req.Outcome == aborted {
		effect = "This rolls back the branches that this node holds in doubt, and cannot be undone."
	}
	risk := "No node that answered knows the outcome. If the coordinator decided otherwise, the stores will disagree."
	switch {
	case req.Abandon:
		effect = "This stops trying to finish the transaction where it cannot be reached, and leaves a heuristic report."
		risk = "What they hold stays locked, and their stores lack the outcome, until they come back or you finish them."
	case r.Outcome == req.Outcome:
		risk = "That is safe: the transaction is known to be " + r.Outcome + "."
	}
	return [][]string{nil, {effect}, {risk}}
}

// confirm returns nil only for a yes.
func confirm(in io.Reader, out io.Writer, terminal bool) error {
	_, _ = io.WriteString(out, "Go ahead? [yes/no] ")
	var expired <-chan time.Time
	if !terminal {
		expired = time.After(answerWait)
		defer func() { _, _ = io.WriteString(out, "\n") }() // nothing echoed one
	}
	lines := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(io.LimitReader(in, 256)).ReadString('\n') // a failure is no yes
		lines <- line
	}()
	var line string
	select {
	case line = <-lines:
	case <-expired:
	}
	// Some shells pipe text with a byte-order mark, or as UTF-16.
	plain := strings.NewReplacer("\ufeff", "", "\xff\xfe", "", "\xfe\xff", "", "\x00", "").Replace(line)
	switch answer := strings.ToLower(strings.TrimSpace(plain)); {
	case answer == "y" || answer == "yes":
		return nil
	case answer == "" && !terminal:
		return errNoAnswer
	}
	return errDeclined
}

// Command tmd is the transaction manager's daemon and its operator's commands.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/adapters/mysql"
	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/adapters/postgres"
	"github.com/tmd-project/tmd/adapters/redis"
	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/textfile"
	"github.com/tmd-project/tmd/xa"
)

const (
	exitFailed = 1
	exitUsage  = 2
)

// usageError is wrong usage that only a command itself can see.
type usageError struct{ error }

func main() {
	os.Exit(execute(pagestore.Adapter(), mysql.Adapter(), postgres.Adapter(), redis.Adapter()))
}

// execute runs the command line, and returns the exit status.
func execute(adapters ...xa.Adapter) int {
	c := &cli{}
	root := &cobra.Command{Use: "tmd", Short: "Atomic commit across data stores and nodes", SilenceErrors: true, SilenceUsage: true}
	root.PersistentFlags().StringVar(&c.addr, "addr", "", "the daemon's host:port or unix:///path (default "+api.DefaultAddr+"); also TMD_ADDR")
	root.PersistentFlags().StringVar(&c.token, "token", "", "bearer token; also TMD_TOKEN")
	root.PersistentFlags().BoolVar(&c.json, "json", false, "print JSON")
	parsed := false
	root.PersistentPreRun = func(*cobra.Command, []string) { parsed = true }
	root.AddCommand(
		c.serveCommand(adapters),
		c.doctorCommand(adapters),
		c.storeCommand(),
		c.benchCommand(),
		c.journalCommand(),
		&cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs, RunE: c.version},
	)
	root.AddCommand(c.asClients(
		c.resolveCommand(),
		c.listCommand("list", "List open and unfinished transactions", "/v1/transactions"),
		c.listCommand("indoubt", "List what is prepared, still being finished, resolved, heuristic or a stranger", "/v1/indoubt"),
		&cobra.Command{Use: "run [FILE]", Short: "Run and commit a transaction from a JSON file or standard input", Args: cobra.MaximumNArgs(1), RunE: c.run},
		&cobra.Command{Use: "show ID", Short: "Show a transaction, its timeline, and what is safe to do", Args: oneID, RunE: c.show},
		&cobra.Command{Use: "abort ID", Short: "Abort a transaction", Args: oneID, RunE: c.abort},
		&cobra.Command{Use: "forget ID", Short: "Clear a heuristic report, or a resolution that will never be confirmed", Args: oneID, RunE: c.forget},
		&cobra.Command{Use: "nodes", Short: "List the nodes, and how they are", Args: cobra.NoArgs, RunE: c.nodes},
		&cobra.Command{Use: "locks", Short: "Show who waits for whom on all nodes, why, and what is safe to do", Args: cobra.NoArgs, RunE: c.locks},
	)...)
	addCompletion(root)
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	if _, usage := errors.AsType[usageError](err); parsed && !usage {
		fmt.Fprintln(os.Stderr, "tmd:", textfile.Escape(err.Error()))
		return exitFailed
	}
	// Cobra spreads its suggestions over several lines.
	message := strings.Join(strings.Fields(err.Error()), " ")
	fmt.Fprintf(os.Stderr, "tmd: %s\nSee '%s --help'.\n", textfile.Escape(message), cmd.CommandPath())
	return exitUsage
}

func oneID(_ *cobra.Command, args []string) error {
	if len(args) != 1 || args[0] == "" {
		return errors.New("give one transaction ID")
	}
	return nil
}

// addCompletion makes an unknown shell wrong usage. Cobra would print its help,
// which the caller then saves as a script.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	if cmd, _, err := root.Find([]string{"completion"}); err == nil {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = func(*cobra.Command, []string) error {
			return usageError{errors.New("name a shell: bash, zsh, fish or powershell")}
		}
	}
}

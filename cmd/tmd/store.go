package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/offline"
	"github.com/tmd-project/tmd/internal/store"
	"github.com/tmd-project/tmd/internal/vfs"
)

// storeCLI has the flags of the page store's commands.
type storeCLI struct {
	*cli
	resource, config, dataDir string
	progress                  *progress
}

type backupResult struct {
	File  string `json:"file"`
	Keys  int64  `json:"keys"`
	Bytes int64  `json:"bytes"`
}

type storeResult struct {
	Dir  string `json:"dir"`
	Keys int64  `json:"keys"`
}

type checkResult struct {
	storeResult
	Pages     int64 `json:"pages"`
	FreePages int64 `json:"free_pages"`
	Prepared  int   `json:"prepared"`
}

func (c *cli) storeCommand() *cobra.Command {
	s := &storeCLI{cli: c, progress: newProgress()}
	cmd := &cobra.Command{
		Use: "store", Short: "Back up, restore or check a page store", Args: cobra.ArbitraryArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageError{errors.New("name a command: backup, restore or check")}
		},
	}
	cmd.PersistentFlags().StringVar(&s.resource, "resource", api.DefaultStore, "the page store's name")
	add := func(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, []string) error) *cobra.Command {
		sub := &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
			if s.resource == "" {
				return usageError{errors.New("--resource cannot be empty")}
			}
			defer s.progress.end()
			return run(cmd, args)
		}}
		cmd.AddCommand(sub)
		return sub
	}
	c.asClients(add("backup FILE", "Copy a running node's page store to a new file", oneFile, s.backup))
	for _, offline := range []*cobra.Command{
		add("restore FILE", "Make a stopped node's page store from a backup", oneFile, s.restore),
		add("check [FILE]", "Check a stopped node's page store, or a backup", cobra.MaximumNArgs(1), s.check),
	} {
		offline.Flags().StringVar(&s.config, "config", "", "the node's configuration file")
		offline.Flags().StringVar(&s.dataDir, "data-dir", "", "the node's data directory (default tmd-data); also TMD_DATA_DIR")
	}
	return cmd
}

func oneFile(_ *cobra.Command, args []string) error {
	if len(args) != 1 || args[0] == "" || args[0] == "-" {
		return errors.New("give the name of one file")
	}
	return nil
}

// withStore finds the store as tmd serve would.
func (s *storeCLI) withStore(cmd *cobra.Command, use func(dir string) error) error {
	flags := map[string]string{}
	if cmd.Flags().Changed("data-dir") {
		flags["data_dir"] = s.dataDir
	}
	return offline.WithStore(s.config, flags, s.resource, use)
}

func (s *storeCLI) restore(cmd *cobra.Command, args []string) error {
	file, length, err := openBackup(args[0])
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	return s.withStore(cmd, func(dir string) error {
		// Damage that is found halfway leaves a store that the node refuses. A pipe
		// can be read only once, and has to take that risk.
		if length > 0 {
			if _, err := store.VerifyBackup(s.progress.reading("verifying", io.NewSectionReader(file, 0, length), length)); err != nil {
				return fmt.Errorf("%s: %w; nothing was changed", args[0], err)
			}
		}
		keys, err := store.Restore(vfs.OS{}, dir, s.progress.reading("restoring", file, length))
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s is not empty, and restore never overwrites a store: move that directory away, and run this again", dir)
		} else if err != nil {
			return fmt.Errorf("cannot restore %s: %w", args[0], err)
		}
		return s.report(storeResult{dir, keys}, "restored %s to %s", count(keys, "key"), dir)
	})
}

// openBackup gives a length of 0 for a pipe.
func openBackup(path string) (file *os.File, length int64, err error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, 0, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	case info.IsDir():
		return nil, 0, fmt.Errorf("%s is a directory, and a backup is a file; a node's directory goes after --data-dir", path)
	case info.Mode().IsRegular():
		length = info.Size()
	}
	file, err = os.Open(path)
	return file, length, err
}

func (s *storeCLI) check(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return s.withStore(cmd, s.checkStore)
	}
	if cmd.Flags().Changed("data-dir") || cmd.Flags().Changed("config") {
		return usageError{errors.New("check either a backup FILE, or the store that --data-dir or --config gives")}
	}
	file, length, err := openBackup(args[0])
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	result := backupResult{File: args[0]}
	counted := watch(file, func(n int) { result.Bytes += int64(n) })
	if result.Keys, err = store.VerifyBackup(s.progress.reading("verifying", counted, length)); err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	return s.report(result, "%s is a whole backup of %s (%s)", args[0], count(result.Keys, "key"), size(result.Bytes))
}

func (s *storeCLI) checkStore(dir string) error {
	s.progress.begin("opening")
	db, err := store.Open(vfs.OS{}, dir, store.Options{MustExist: true})
	if errors.Is(err, fs.ErrNotExist) && isEmpty(dir) {
		return fmt.Errorf("there is no page store in %s: give the node's --data-dir or --config, and its --resource", dir)
	} else if err != nil {
		return err
	}
	s.progress.begin("checking")
	r, err := db.Check(func(done, total int64) {
		s.progress.update(func() string { return fmt.Sprintf("%d%% of %s", done*100/total, count(total, "page")) })
	})
	if closeErr := db.Close(); err != nil || closeErr != nil {
		return cmp.Or(err, closeErr)
	}
	return s.report(checkResult{storeResult{dir, r.Keys}, r.Pages, r.FreePages, r.Prepared}, "%s is sound: %s, %s (%s free), %s",
		dir, count(r.Keys, "key"), count(r.Pages, "page"), humanize.Comma(r.FreePages), count(int64(r.Prepared), "prepared transaction"))
}

// isEmpty tells no store from one that has lost a file.
func isEmpty(dir string) bool {
	entries, _ := os.ReadDir(dir)
	return len(entries) <= 1 // Open leaves its lock
}

// report prints a result as JSON, or as one line.
func (s *storeCLI) report(result any, format string, args ...any) error {
	s.progress.end()
	return s.print(result, [][]string{{fmt.Sprintf(format, args...)}})
}

func count(n int64, noun string) string {
	return humanize.Comma(n) + " " + english.PluralWord(int(n), noun, "")
}

package sidecar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/tmd-project/tmd/internal/vfs"
)

const (
	scratchPrefix = ".tmd-doctor-"
	// lowSpace is a few times what a page store's log reaches by default.
	lowSpace = 512 << 20
)

// fleeting names Linux's file systems, by their magic numbers, whose files do not last.
var fleeting = map[uint32]string{
	0x01021994: "in memory (tmpfs), so a reboot loses it",
	0x858458f6: "in memory (ramfs), so a reboot loses it",
	0x794c7630: "on an overlay file system, so it goes when its container does",
}

// newScratch makes an empty directory in the data directory or, if that is yet
// to be made, in the nearest one above it.
func (c *Config) newScratch() (string, error) {
	for parent := c.dataDir; ; parent = filepath.Dir(parent) {
		dir, err := os.MkdirTemp(parent, scratchPrefix)
		if err == nil {
			return dir, nil
		}
		if _, missing := os.Lstat(parent); !errors.Is(missing, fs.ErrNotExist) || parent == filepath.Dir(parent) {
			return "", fmt.Errorf("cannot make a directory in %s: %w", parent, cmp.Or(errors.Unwrap(err), err))
		}
	}
}

func (c *Config) checkDataDir(_ context.Context, f *findings) {
	var disk syscall.Statfs_t
	dir, err := c.newScratch()
	if err == nil {
		err = cmp.Or(tryFiles(dir), syscall.Statfs(dir, &disk), os.RemoveAll(dir))
	}
	if err != nil {
		f.fault("run this as the node's user, and set data_dir to a directory of that user's on a local disk with room", err)
		return
	}
	if where := fleeting[uint32(disk.Type)]; where != "" {
		f.warn("put data_dir on a disk or a volume", "%s is %s", c.dataDir, where)
	}
	free := disk.Bavail * uint64(disk.Bsize)
	if free < lowSpace {
		f.warn("free some space, or enlarge the disk", "only %s is free, and a full disk stops the node", humanize.IBytes(free))
	}
	if _, err := os.Stat(c.journalDir()); errors.Is(err, fs.ErrNotExist) {
		f.pass("%s has no journal yet, and a first start can make one; %s is free", c.dataDir, humanize.IBytes(free))
		return
	}
	c.checkModes(f)
	f.pass("%s can be written, synced and locked; %s is free", c.dataDir, humanize.IBytes(free))
}

// tryFiles does what a journal does.
func tryFiles(dir string) error {
	fsys := vfs.OS{}
	lock, err := fsys.Lock(filepath.Join(dir, "lock"))
	if err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	file, err := fsys.Open(filepath.Join(dir, "probe"), vfs.Create)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(make([]byte, 4096), 0)
	return cmp.Or(err, file.Sync(), file.Close(), fsys.SyncDir(dir))
}

// checkModes names the first file that others can reach, and the first that the
// node cannot, such as one that a command left when it was run as root.
func (c *Config) checkModes(f *findings) {
	var owner *syscall.Stat_t
	var open, foreign string
	roots := []string{c.journalDir(), filepath.Dir(c.resourceDir("any"))}
	for _, root := range roots {
		// The slash follows a link.
		err := filepath.WalkDir(root+"/", func(path string, d fs.DirEntry, err error) error {
			var info fs.FileInfo
			if err == nil && d.Type() != fs.ModeSymlink {
				info, err = d.Info()
			}
			if info == nil {
				if errors.Is(err, fs.ErrNotExist) {
					return nil // a running node removes files
				}
				return err
			}
			stat := info.Sys().(*syscall.Stat_t)
			if owner = cmp.Or(owner, stat); stat.Uid != owner.Uid && owner.Uid != 0 {
				foreign = cmp.Or(foreign, path)
			}
			if info.Mode().Perm()&0o077 != 0 {
				open = cmp.Or(open, path)
			}
			return nil
		})
		if err != nil {
			f.fault("run this as the node's user", err)
			return
		}
	}
	if foreign != "" {
		f.fault(fmt.Sprintf("run chown -R %d %s", owner.Uid, shellWord(foreign)), fmt.Errorf("%s has another owner than the journal", foreign))
	}
	for _, root := range roots {
		if strings.HasPrefix(open, root) {
			f.warn("run chmod -R go-rwx "+shellWord(root), "%s is open to other users", filepath.Clean(open))
		}
	}
}

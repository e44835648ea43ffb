package vfs_test

import (
	"io"
	"io/fs"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/vfs/crashfs"
)

// The simulated file system is worth as much as it behaves like the real one.
func TestBothFileSystemsAgree(t *testing.T) {
	for name, fsys := range map[string]vfs.FS{"os": vfs.OS{}, "crashfs": crashfs.New()} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "x", "y")
			a, b := filepath.Join(dir, "a"), filepath.Join(dir, "b")
			require.NoError(t, vfs.MkdirAll(fsys, dir))
			require.NoError(t, vfs.MkdirAll(fsys, dir))
			_, err := fsys.Open(a, vfs.ReadWrite)
			require.ErrorIs(t, err, fs.ErrNotExist)

			f, err := fsys.Open(a, vfs.Create)
			require.NoError(t, err)
			_, err = f.WriteAt([]byte("hello"), 2)
			require.NoError(t, err)
			require.NoError(t, f.Truncate(4))
			require.NoError(t, f.Truncate(5))
			require.NoError(t, f.Sync())
			require.NoError(t, f.Close())
			require.Error(t, f.Sync())
			require.NoError(t, fsys.Rename(a, b))
			require.NoError(t, fsys.SyncDir(dir))
			names, err := fsys.List(dir)
			require.NoError(t, err)
			require.Equal(t, []string{"b"}, names)

			f, err = fsys.Open(b, vfs.ReadOnly)
			require.NoError(t, err)
			_, err = f.WriteAt([]byte("x"), 0)
			require.Error(t, err)
			require.NoError(t, fsys.Remove(b))
			require.ErrorIs(t, fsys.Remove(b), fs.ErrNotExist)
			buf := make([]byte, 9)
			n, err := f.ReadAt(buf, 0)
			require.ErrorIs(t, err, io.EOF)
			require.Equal(t, "\x00\x00he\x00", string(buf[:n]))
			require.NoError(t, f.Close())

			for range 2 {
				lock, err := fsys.Lock(a)
				require.NoError(t, err)
				_, err = fsys.Lock(a)
				require.ErrorIs(t, err, vfs.ErrLocked)
				require.NoError(t, lock.Close())
			}
		})
	}
}

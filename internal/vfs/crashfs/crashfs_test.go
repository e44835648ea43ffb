package crashfs

import (
	"bytes"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/vfs"
)

func put(t *testing.T, f vfs.File, letter byte) {
	_, err := f.WriteAt(bytes.Repeat([]byte{letter}, 2*sectorSize), 0)
	require.NoError(t, err)
}

// content returns the last byte of each sector of /f.
func content(f *FS) string {
	n := f.live["/f"]
	if n == nil {
		return "missing"
	}
	return string([]byte{n.cache[sectorSize-1], n.cache[2*sectorSize-1]})
}

func TestOnlyWhatIsSyncedIsSure(t *testing.T) {
	fsys := New()
	f, err := fsys.Open("/f", vfs.Create)
	require.NoError(t, err)
	put(t, f, 'a')
	require.NoError(t, f.Sync())
	put(t, f, 'b')
	fsys.CrashAt(1)
	require.ErrorIs(t, f.Sync(), ErrCrashed)
	require.ErrorIs(t, fsys.SyncDir("/"), ErrCrashed)

	require.Equal(t, "missing", content(fsys.PowerCut()))
	next := fsys.Kill()
	require.Equal(t, "bb", content(next))
	require.NoError(t, next.SyncDir("/"))
	require.Equal(t, "aa", content(next.PowerCut()))
	seen := map[string]bool{}
	for seed := range uint64(100) {
		seen[content(fsys.Tear(seed))] = true
		require.Equal(t, fsys.Tear(seed).live, fsys.Tear(seed).live)
	}
	require.Equal(t, map[string]bool{"missing": true, "aa": true, "ab": true, "ba": true, "bb": true}, seen)
}

func TestFailedSyncIsNotMendedByAnother(t *testing.T) {
	fsys := New()
	f, err := fsys.Open("/f", vfs.Create)
	require.NoError(t, err)
	require.NoError(t, fsys.SyncDir("/"))
	put(t, f, 'a')
	require.NoError(t, f.Sync())
	put(t, f, 'b')
	fsys.FailAt(1, syscall.EIO)
	require.ErrorIs(t, f.Sync(), syscall.EIO)
	require.NoError(t, f.Sync())
	require.Equal(t, "bb", content(fsys))
	require.Equal(t, "aa", content(fsys.PowerCut()))
}

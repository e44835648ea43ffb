package journal

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/record"
	"github.com/tmd-project/tmd/internal/vfs"
	"github.com/tmd-project/tmd/internal/wal"
)

func filesIn(t *testing.T, dir string) map[string]string {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := map[string]string{}
	for _, e := range entries {
		info, err := e.Info()
		require.NoError(t, err)
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		require.NoError(t, err)
		files[e.Name()] = info.ModTime().String() + string(data)
	}
	return files
}

func TestInspect(t *testing.T) {
	dir := t.TempDir()
	inspect := func() (*record.Contents, error) {
		before := filesIn(t, dir)
		contents, err := Inspect(dir)
		require.Equal(t, before, filesIn(t, dir))
		return contents, err
	}
	_, err := inspect()
	require.ErrorContains(t, err, "there is none")

	j := mustOpen(t, dir, Options{Node: "n", Window: 100 * time.Hour})
	j.Append(record.Record{Kind: record.Commit, Txn: "old", Key: record.Digest{1}, Time: time.Now().Add(-50 * time.Hour)})
	j.Append(record.Record{Kind: record.End, Txn: "old", Committed: true, Time: time.Now().Add(-50 * time.Hour)})
	j.Append(record.Record{Kind: record.Prepare, Txn: "in doubt"})
	require.NoError(t, j.compact())
	j.Append(record.Record{Kind: record.Resolve, Txn: "in doubt", Label: "the reason"})
	_, err = Inspect(dir)
	require.ErrorContains(t, err, "its node is running")
	require.NoError(t, j.Close())

	// A copy may lack the lock, and none is made.
	require.NoError(t, os.Remove(filepath.Join(dir, "lock")))
	whole, err := inspect()
	require.NoError(t, err)
	var got []string
	for _, r := range whole.Records {
		got = append(got, r.Kind.String()+" "+r.Txn)
	}
	require.Equal(t, []string{"prepare in doubt", "end old", "resolve in doubt"}, got)
	require.Equal(t, 2, whole.InSnapshot)
	require.Equal(t, record.Digest{1}, whole.Records[1].Key)
	require.True(t, whole.State.Committed("old"))
	require.Zero(t, whole.TornBytes)

	segment := filepath.Join(dir, "0000000000000001.wal")
	data, err := os.ReadFile(segment)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(segment, append(data, "torn"...), 0o600))
	torn, err := inspect()
	require.NoError(t, err)
	require.Positive(t, torn.TornBytes)
	require.Equal(t, whole.Records, torn.Records)

	data[bytes.Index(data, []byte("the reason"))] ^= 1
	require.NoError(t, os.WriteFile(segment, data, 0o600))
	_, err = inspect()
	var damage *wal.CorruptError
	require.ErrorAs(t, err, &damage)
	require.Equal(t, segment, damage.Path)

	require.NoError(t, local.Dir{FS: vfs.OS{}, Path: dir}.Mark(local.Marker{Node: "n", Seeded: true}))
	_, err = inspect()
	require.ErrorContains(t, err, `node "n" keeps it on NATS`)
}

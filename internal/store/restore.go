package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tmd-project/tmd/internal/vfs"
)

// restoreBatch is how many bytes a restore commits at a time.
const restoreBatch = 8 << 20

// Restore makes a store from a backup, in a directory that holds none: otherwise
// its error matches fs.ErrExist. Until it succeeds, Open refuses the directory.
func Restore(fsys vfs.FS, dir string, r io.Reader) (keys int64, err error) {
	backup, err := openBackup(r)
	if err != nil {
		return 0, err
	}
	lock, names, err := claim(fsys, dir, false)
	if err != nil {
		return 0, describe(dir, err)
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	marker := filepath.Join(dir, restoringName)
	interrupted := slices.Contains(names, restoringName)
	names = slices.DeleteFunc(names, func(name string) bool { return name == lockName || name == restoringName })
	if len(names) > 0 && !interrupted {
		return 0, describe(dir, fmt.Errorf("%w there: move the directory away first", fs.ErrExist))
	}

	file, err := fsys.Open(marker, vfs.Create)
	if err != nil {
		return 0, err
	}
	if err := errors.Join(file.Close(), fsys.SyncDir(dir)); err != nil {
		return 0, err
	}
	for _, name := range names {
		if err := fsys.Remove(filepath.Join(dir, name)); err != nil {
			return 0, err
		}
	}
	db, err := open(fsys, dir, Options{}, backup.identity)
	if err != nil {
		return 0, describe(dir, err)
	}
	keys, err = db.load(backup)
	if closeErr := db.Close(); err != nil || closeErr != nil {
		return 0, cmp.Or(err, closeErr)
	}
	if err := fsys.Remove(marker); err != nil {
		return 0, err
	}
	return keys, fsys.SyncDir(dir)
}

func (db *DB) load(backup *backupReader) (int64, error) {
	t, size := db.Begin(), 0
	keys, err := backup.each(func(key, data []byte) error {
		if size += len(key) + len(data) + versionOverhead; size > restoreBatch {
			if err := t.Commit(); err != nil {
				return err
			}
			t, size = db.Begin(), 0
		}
		return t.Put(key, data)
	})
	if err != nil {
		return 0, err
	}
	return keys, t.Commit()
}

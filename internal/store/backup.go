package store

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/tmd-project/tmd/internal/codec"
)

const (
	backupKind   = "tmd-back"
	backupFormat = 1
	// blockSize is the size past which a block of a backup is written.
	blockSize = 256 << 10
	maxBlock  = blockSize + MaxKey + MaxValue + 32
)

// Backup writes exactly the data that is committed when it begins, and returns
// the number of keys. Transactions go on meanwhile.
func (db *DB) Backup(ctx context.Context, w io.Writer) (keys int64, err error) {
	s := &snapshot{versions: newVersions()}
	db.latch.Lock()
	s.first, s.began = db.oldestNeeded(), db.log.End()
	db.snapshots = append(db.snapshots, s)
	db.latch.Unlock()
	defer func() {
		db.latch.Lock()
		defer db.latch.Unlock()
		db.snapshots = slices.DeleteFunc(db.snapshots, func(other *snapshot) bool { return other == s })
	}()

	out := &blockWriter{w: w}
	out.write(le.AppendUint32([]byte(backupKind), backupFormat))
	out.block([]byte(db.identity))
	var block []byte
	err = reader{db: db, view: Committed, snapshot: s}.scan(nil, nil, func(key, data []byte) bool {
		keys++
		if block = codec.AppendStrings(block, key, data); len(block) >= blockSize {
			out.block(block)
			block = block[:0]
		}
		return out.err == nil && ctx.Err() == nil
	})
	if err = errors.Join(err, ctx.Err()); err != nil {
		return 0, err
	}
	if len(block) > 0 {
		out.block(block)
	}
	out.block(nil)
	return keys, out.err
}

// blockWriter ends each block with a checksum of all that came before it, so
// that no block can be lost or moved unnoticed.
type blockWriter struct {
	w   io.Writer
	sum uint32
	err error
}

func (w *blockWriter) write(b []byte) {
	if w.err == nil {
		_, w.err = w.w.Write(b)
	}
}

func (w *blockWriter) block(payload []byte) {
	b := append(le.AppendUint32(make([]byte, 0, len(payload)+8), uint32(len(payload))), payload...)
	w.sum = crc32.Update(w.sum, castagnoli, b)
	w.write(le.AppendUint32(b, w.sum))
}

// backupReader reads a backup, whose header has been checked.
type backupReader struct {
	r        io.Reader
	identity string
	offset   int64
	sum      uint32
}

func openBackup(r io.Reader) (*backupReader, error) {
	header := make([]byte, len(backupKind)+4)
	if _, err := io.ReadFull(r, header); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	} else if err != nil || string(header[:len(backupKind)]) != backupKind {
		return nil, errors.New("this is not a backup of a page store")
	}
	if found := le.Uint32(header[len(backupKind):]); found != backupFormat {
		return nil, fmt.Errorf("the backup has format %d and this tmd reads format %d: run a newer tmd", found, backupFormat)
	}
	b := &backupReader{r: r, offset: int64(len(header))}
	identity, err := b.block()
	b.identity = string(identity)
	return b, err
}

func (b *backupReader) block() ([]byte, error) {
	read := func(into []byte) error {
		_, err := io.ReadFull(b.r, into)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return fmt.Errorf("the backup is cut short, in the block at offset %d", b.offset)
		}
		return err
	}
	damaged := func() error { return fmt.Errorf("the backup is damaged, in the block at offset %d", b.offset) }
	var head [4]byte
	if err := read(head[:]); err != nil {
		return nil, err
	}
	length := le.Uint32(head[:])
	if length > maxBlock {
		return nil, damaged()
	}
	rest := make([]byte, length+4)
	if err := read(rest); err != nil {
		return nil, err
	}
	if b.sum = crc32.Update(crc32.Update(b.sum, castagnoli, head[:]), castagnoli, rest[:length]); b.sum != le.Uint32(rest[length:]) {
		return nil, damaged()
	}
	b.offset += int64(len(head) + len(rest))
	return rest[:length], nil
}

// each passes every key to visit, and returns nil only if the backup is whole.
func (b *backupReader) each(visit func(key, data []byte) error) (keys int64, err error) {
	for {
		block, err := b.block()
		if err != nil {
			return 0, err
		}
		if len(block) == 0 {
			if n, _ := io.ReadFull(b.r, make([]byte, 1)); n > 0 {
				return 0, fmt.Errorf("the backup is damaged: it goes on past its end at offset %d", b.offset)
			}
			return keys, nil
		}
		for d := codec.NewDecoder(block); d.More(); keys++ {
			key, data := d.Bytes(), d.Bytes()
			if d.Failed() {
				return 0, fmt.Errorf("the backup is damaged, before offset %d: %w", b.offset, d.Finish())
			}
			if err := visit(key, data); err != nil {
				return 0, err
			}
		}
	}
}

// VerifyBackup reads a backup to its end, and returns the number of keys.
func VerifyBackup(r io.Reader) (keys int64, err error) {
	b, err := openBackup(r)
	if err != nil {
		return 0, err
	}
	return b.each(func(_, _ []byte) error { return nil })
}

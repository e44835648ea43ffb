package lock

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

const version = 1

// What a stored lock is on.
const (
	onStore = iota
	onTable
	onKey
)

// entryHeader is the size of a stored lock without its name.
const entryHeader = 4

var errDamaged = errors.New("the list of locks is damaged")

// Encode returns the owner's locks for [Manager.Restore]. A byte of version
// comes first, then each lock after those above it:
//
//	1 byte   0 for the store, 1 for a table, 2 for a key of the last table named
//	1 byte   mode: 1 IS, 2 IX, 3 S, 4 SIX, 5 X
//	2 bytes  length of the name, little-endian
//	         the table's name or the key; nothing for the store
func (o *Owner) Encode() []byte {
	o.m.mu.Lock()
	defer o.m.mu.Unlock()
	out := append(make([]byte, 0, 128), version)
	for g := range o.grants {
		on, name := byte(onKey), g.head.name.Key
		switch {
		case g == &o.store:
			on = onStore
		case name == "":
			on, name = onTable, g.head.name.Table
		}
		out = binary.LittleEndian.AppendUint16(append(out, on, byte(g.mode)), uint16(len(name)))
		out = append(out, name...)
	}
	return out
}

// Restore returns a new owner that holds the encoded locks. It never waits:
// locks that were held together cannot conflict, so a conflict is an error.
func (m *Manager) Restore(id string, encoded []byte) (*Owner, error) {
	requests, err := decode(encoded)
	if err != nil {
		return nil, err
	}
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	o := m.NewOwner(id, time.Time{})
	for _, r := range requests {
		if o.Lock(noWait, r.Name, r.Mode) != nil {
			o.Release()
			return nil, fmt.Errorf("its %v lock on %v conflicts with another transaction's", r.Mode, r.Name)
		}
	}
	return o, nil
}

func decode(data []byte) ([]Request, error) {
	if len(data) == 0 {
		return nil, errDamaged
	}
	if data[0] != version {
		return nil, fmt.Errorf("the list of locks has version %d, and this tmd reads version %d", data[0], version)
	}
	var requests []Request
	var name Name
	for data = data[1:]; len(data) > 0; {
		if len(data) < entryHeader {
			return nil, errDamaged
		}
		on, mode, end := data[0], Mode(data[1]), entryHeader+int(binary.LittleEndian.Uint16(data[2:]))
		if mode == none || mode >= modes || end > len(data) {
			return nil, errDamaged
		}
		switch text := string(data[entryHeader:end]); {
		case on == onStore && text == "":
			name = Name{}
		case on == onTable && text != "":
			name = Name{Table: text}
		case on == onKey && text != "" && name.Table != "" && mode == mode.whole():
			name.Key = text
		default:
			return nil, errDamaged
		}
		requests, data = append(requests, Request{name, mode}), data[end:]
	}
	return requests, nil
}

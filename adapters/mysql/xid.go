package mysql

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// formatID marks an XID as tmd's, in format 1. It is "tmd1" read as a big-endian number.
const formatID = "1953326129"

// name is what statements call a branch.
type name struct {
	xid  string // as XA statements take it
	lock string // a literal; a lock's name has at most 64 characters
}

func nameOf(xid xa.XID) (name, error) {
	if _, err := xa.ParseXID(xid.String()); err != nil {
		return name{}, xa.Errorf(xa.Invalid, "%v", err)
	}
	sum := sha256.Sum256([]byte(xid.String()))
	return name{
		xid:  fmt.Sprintf("'%s','%s',%s", xid.Transaction, xid.Branch, formatID),
		lock: fmt.Sprintf("'tmd1:%x'", sum[:16]),
	}, nil
}

// takeLock gives up after a while, and the next statement runs all the same: a
// holder that takes so long is a stalled client, not one inside XA PREPARE.
func (n name) takeLock() string    { return "DO GET_LOCK(" + n.lock + ", 3)" }
func (n name) releaseLock() string { return "DO RELEASE_LOCK(" + n.lock + ")" }

// holder is an expression for the ID of the session that runs the branch, or NULL.
func (n name) holder() string { return "IS_USED_LOCK(" + n.lock + ")" }

// script joins statements for one round trip. The first that fails ends it.
func script(statements ...string) string { return strings.Join(statements, "; ") }

// recover lists the prepared branches that are tmd's.
func (c *conn) recover() (map[xa.XID]bool, error) {
	held := map[xa.XID]bool{}
	err := c.Query("XA RECOVER", nil, func(row []string) {
		format, data := row[0], row[3]
		split, err := strconv.Atoi(row[1])
		if format != formatID || err != nil || split < 0 || split > len(data) {
			return
		}
		xid := xa.XID{Transaction: data[:split], Branch: data[split:]}
		if _, err := xa.ParseXID(xid.String()); err == nil {
			held[xid] = true
		}
	})
	return held, err
}

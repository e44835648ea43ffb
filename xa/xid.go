package xa

import (
	"fmt"
	"strings"
)

const (
	// xidPrefix marks a store's prepared transaction as tmd's, in XID format 1.
	xidPrefix = "tmd1:"
	// maxPart is X/Open's limit on each part of an XID, and MySQL's.
	maxPart = 64
)

// XID names one branch of one transaction. Each part is 1 to 64 bytes of a-z,
// 0-9 and '-', so it needs no escaping in SQL or in a key.
type XID struct {
	// Transaction is the transaction's ID: X/Open's gtrid.
	Transaction string
	// Branch tells the transaction's branches apart: X/Open's bqual.
	Branch string
}

// String returns the XID as one string of at most 134 bytes, for stores that
// name a prepared transaction so.
func (x XID) String() string { return xidPrefix + x.Transaction + ":" + x.Branch }

// ParseXID is the inverse of [XID.String]. It fails for a name that is not tmd's.
func ParseXID(s string) (XID, error) {
	rest, ours := strings.CutPrefix(s, xidPrefix)
	transaction, branch, _ := strings.Cut(rest, ":")
	if !ours || !validPart(transaction) || !validPart(branch) {
		return XID{}, fmt.Errorf("%q is not a tmd XID", s)
	}
	return XID{Transaction: transaction, Branch: branch}, nil
}

func validPart(s string) bool {
	return s != "" && len(s) <= maxPart && !strings.ContainsFunc(s, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-'
	})
}

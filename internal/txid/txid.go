// Package txid makes and reads the names of transactions, branches and their owners.
//
// All parts are lower-case base 32 of fixed width, so a name is safe in a URL,
// a header, a shell, SQL and a NATS subject. Format 1:
//
//	origin       node(10) "-" journal(12) "-" incarnation(10)
//	transaction  ("t1" | "r1") "-" origin "-" stamp(11)
//	qualifier    origin "-" number(1 to 13)
//
// The node part is a hash of the node's name, and is its address on the bus.
// Journal and incarnation are random, so a wiped disk or a restored copy never
// issues a name twice. "r" marks a transaction whose commit is always recorded.
package txid

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	digits = "0123456789abcdefghijklmnopqrstuv"

	nodeLen        = 10
	journalLen     = 12
	incarnationLen = 10
	stampLen       = 11
	originLen      = nodeLen + 1 + journalLen + 1 + incarnationLen

	plainPrefix    = "t1-"
	recordedPrefix = "r1-"
)

var encoding = base32.NewEncoding(digits).WithPadding(base32.NoPadding)

// Origin is one run of one journal on one node.
type Origin struct {
	Node, Journal, Incarnation string
}

// Address returns the node part of the origins of the node with this name.
func Address(name string) string {
	sum := sha256.Sum256([]byte(name))
	return encoding.EncodeToString(sum[:])[:nodeLen]
}

// NewJournal returns a random journal identity.
func NewJournal() string { return random(journalLen) }

// NewIncarnation returns a random incarnation.
func NewIncarnation() string { return random(incarnationLen) }

func random(n int) string {
	var b [16]byte
	rand.Read(b[:])
	return encoding.EncodeToString(b[:])[:n]
}

func (o Origin) String() string { return o.Node + "-" + o.Journal + "-" + o.Incarnation }

// Qualifier names something that o owns: a branch, or its part in a transaction.
func (o Origin) Qualifier(number uint64) string {
	return o.Node + "-" + o.Journal + "-" + o.Incarnation + "-" + strconv.FormatUint(number, 32)
}

// Owner returns the origin of a qualifier.
func Owner(qualifier string) (Origin, bool) {
	origin, _, ok := split(qualifier)
	return origin, ok
}

// split reads origin "-" number.
func split(s string) (Origin, uint64, bool) {
	const journalAt, incarnationAt = nodeLen + 1, nodeLen + 1 + journalLen + 1
	if len(s) < originLen+2 {
		return Origin{}, 0, false
	}
	for i := range len(s) {
		c := s[i]
		if i == journalAt-1 || i == incarnationAt-1 || i == originLen {
			if c != '-' {
				return Origin{}, 0, false
			}
		} else if (c < '0' || c > '9') && (c < 'a' || c > 'v') {
			return Origin{}, 0, false
		}
	}
	number, err := strconv.ParseUint(s[originLen+1:], 32, 64)
	return Origin{s[:nodeLen], s[journalAt : incarnationAt-1], s[incarnationAt:originLen]}, number, err == nil
}

// ID is a transaction's ID.
type ID struct {
	// Issuer is the coordinator.
	Issuer Origin
	// Stamp is the start in Unix microseconds, made unique within the issuer.
	// It gives ages and an order; no outcome depends on the clock being right.
	Stamp int64
	// Recorded says that the transaction cannot commit without a forced record,
	// so that the lack of one proves an abort.
	Recorded bool
}

// Started returns the time of the stamp.
func (id ID) Started() time.Time { return time.UnixMicro(id.Stamp) }

func (id ID) String() string {
	prefix := plainPrefix
	if id.Recorded {
		prefix = recordedPrefix
	}
	stamp := strconv.FormatInt(id.Stamp, 32)
	o := id.Issuer
	return prefix + o.Node + "-" + o.Journal + "-" + o.Incarnation + "-" + "00000000000"[min(len(stamp), stampLen):] + stamp
}

// Parse reads a transaction's ID.
func Parse(s string) (ID, error) {
	recorded := strings.HasPrefix(s, recordedPrefix)
	if len(s) == len(plainPrefix)+originLen+1+stampLen && (recorded || strings.HasPrefix(s, plainPrefix)) {
		if issuer, stamp, ok := split(s[len(plainPrefix):]); ok {
			return ID{Issuer: issuer, Stamp: int64(stamp), Recorded: recorded}, nil
		}
	}
	return ID{}, fmt.Errorf("%.80q is not a transaction ID", s)
}

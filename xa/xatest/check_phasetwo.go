package xatest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tmd-project/tmd/xa"
)

// maxReceiptField is what the suite takes "short" to mean.
const maxReceiptField = 256

// phaseTwoChecks cover what Commit, Rollback and Forget do, and what they answer.
var phaseTwoChecks = []check{
	{"Repeat", "", "Phase two may be called again for the same branch, and takes effect once.", repeat},
	{"Opposite", "", "Phase two never reports success for a branch that ended the other way.", opposite},
	{"UnknownXID", "", "Phase two reports no commit for a branch that never was, and touches no other.", unknownXID},
	{"Forget", "", "Forget does nothing to a branch that did not end heuristically.", forget},
	{"DistinctXIDs", "", "XIDs that differ at all name different branches, even within one transaction.", distinctXIDs},
	{"Receipt", "", "A receipt is short and printable, and its Server identifies the store.", receipts},
	{"WrongReceipt", "", "Phase two in a store other than receipt.Server is an error to retry, and changes nothing.", wrongReceipt},
	{"WrongStore", "OpenOther", "Another store neither lists a branch nor gives a final answer about it.", wrongStore},
	{"FinishedByHand", "FinishByHand", "A branch that was finished by hand is reported truly, and Forget drops the store's memory of it.", finishedByHand},
}

func repeat(s *suite) {
	var afterReopening []func()
	for _, d := range decisions {
		key := s.seed()
		b := s.writer(newValue, key).prepare()
		b.finish(d)
		s.free("after "+d.String(), key)
		next := s.writer(newValue, key).prepare()
		b.answers(d, b.receipt, "had already ended that way", nil, xa.ErrNotFound)
		s.stored("after a later write and a repeated "+d.String(), laterValue, key)
		s.locked(key, "a later branch, untouched by the repeated call,")
		next.finish(rollback)
		afterReopening = append(afterReopening, func() {
			b.answers(d, b.receipt, "had already ended that way", nil, xa.ErrNotFound)
			s.stored("after a reopening and a repeated "+d.String(), laterValue, key)
		})
	}
	s.reopen()
	for _, again := range afterReopening {
		again()
	}
}

func opposite(s *suite) {
	for _, d := range decisions {
		key := s.seed()
		b := s.writer(newValue, key).prepare()
		b.finish(d)
		other := !d
		b.answers(other, b.receipt, "had ended the other way", other.contradicted()...)
		if other == rollback {
			b.answers(other, xa.Receipt{}, "had ended the other way", other.contradicted()...)
		}
		s.stored(fmt.Sprintf("after %s and then %s", d, other), d.leaves(), key)
		b.forget()
	}
}

func unknownXID(s *suite) {
	key := s.seed()
	b := s.writer(newValue, key).prepare()
	for _, xid := range []xa.XID{newXID(), {Transaction: b.xid.Transaction, Branch: b.xid.Branch[:63]}} {
		unknown := s.name(xid)
		unknown.answers(commit, xa.Receipt{}, "was never begun", xa.ErrNotFound)
		unknown.answers(rollback, xa.Receipt{}, "was never begun", nil, xa.ErrNotFound)
		unknown.forget()
	}
	s.listed(b)
	b.finish(rollback)
	s.stored("after phase two for other XIDs", oldValue, key)
}

func forget(s *suite) {
	key := newName()
	b := s.writer(newValue, key)
	b.forget()
	b.prepare().forget()
	s.listed(b)
	b.finish(commit)
	b.forget()
	s.stored("after Forget at every step of a commit", newValue, key)
}

func distinctXIDs(s *suite) {
	long := func() string { return newName()[:63] }
	t1, t2, t3, t4, t5, q := newName(), long(), long()[:40], long()[:40], newName(), long()
	for _, pair := range [][2]xa.XID{
		{{Transaction: t1, Branch: q + "a"}, {Transaction: t1, Branch: q + "b"}},
		{{Transaction: t2 + "a", Branch: q + "a"}, {Transaction: t2 + "b", Branch: q + "a"}},
		{{Transaction: t3 + "a", Branch: "b"}, {Transaction: t3, Branch: "ab"}},
		{{Transaction: t4 + "-a", Branch: "b"}, {Transaction: t4, Branch: "a-b"}},
		{{Transaction: t5, Branch: "0"}, {Transaction: t5, Branch: "-"}},
	} {
		s.note(fmt.Sprintf("the next XIDs are %s and %s", pair[0], pair[1]))
		kept, dropped := newName(), newName()
		a := s.name(pair[0]).begin(xa.Options{}).write(newValue, kept)
		b := s.name(pair[1]).begin(xa.Options{}).write(newValue, dropped)
		s.listed(a.prepare(), b.prepare())
		a.finish(commit)
		s.listed(b)
		b.finish(rollback)
		s.stored("after one of two similar XIDs committed", newValue, kept)
		s.stored("after one of two similar XIDs rolled back", "", dropped)
	}
}

func receipts(s *suite) {
	first := s.writer(newValue, newName()).prepare()
	first.finish(rollback)
	s.reopen()
	second := s.writer(newValue, newName()).prepare()
	second.finish(rollback)
	for _, field := range []string{first.receipt.Server, first.receipt.Evidence, second.receipt.Evidence} {
		if len(field) > maxReceiptField || !utf8.ValidString(field) || strings.ContainsFunc(field, func(r rune) bool { return !unicode.IsPrint(r) }) {
			failf("a receipt holds %q; want at most %d bytes of printable text", field, maxReceiptField)
		}
	}
	if a, b := first.receipt.Server, second.receipt.Server; a == "" || a != b {
		failf("Receipt.Server was %q, and %q after a reopening; want the same, and not empty", a, b)
	}
}

// misdirect checks phase two in a store that the receipt does not name.
func (b *branch) misdirect(r xa.Resource, receipt xa.Receipt) {
	for _, d := range decisions {
		if err := b.tell(r, d, receipt, nil); final(err) {
			failf("%s in a store other than receipt.Server gave %v; want an error that is neither xa.ErrNotFound nor heuristic", d, err)
		}
	}
}

func wrongReceipt(s *suite) {
	key := s.seed()
	b := s.writer(newValue, key).prepare()
	s.reopen() // a connection that still holds the branch needs no receipt
	b.misdirect(s.r, xa.Receipt{Server: "xatest-elsewhere", Evidence: b.receipt.Evidence})
	s.listed(b)
	b.finish(commit)
	s.stored("after Resource.Commit with the right receipt", newValue, key)
}

func wrongStore(s *suite) {
	key := s.seed()
	b := s.writer(newValue, key).prepare()
	other := s.h.OpenOther(s.t)
	defer catch(func() {
		_ = s.call("Close of the other store", nil, func(context.Context) error { return other.Close() })
	})
	held, err := s.tryRecover(other, nil)
	must("Recover in the other store", err)
	if _, ok := held[b.xid]; ok {
		failf("Recover in the other store lists %s, which it could not finish", b)
	}
	b.misdirect(other, b.receipt)
	b.finish(commit)
	s.stored("after Resource.Commit in the right store", newValue, key)
}

func finishedByHand(s *suite) {
	for _, byHand := range decisions {
		agreedKey, opposedKey := s.seed(), s.seed()
		agreed, opposed := s.writer(newValue, agreedKey).prepare(), s.writer(newValue, opposedKey).prepare()
		s.close()
		for _, b := range []*branch{agreed, opposed} {
			s.note(fmt.Sprintf("Harness.FinishByHand of %s with commit = %t", b, bool(byHand)))
			s.h.FinishByHand(s.t, b.xid, bool(byHand))
		}
		s.open()
		agreed.answers(byHand, agreed.receipt, "was finished that way by hand", nil, xa.ErrNotFound)

		// The manager may crash before it records the first answer.
		other := !byHand
		_, first := opposed.insist(other, opposed.receipt)
		want := other.contradicted()
		if !among(first, want...) {
			failf("%s of %s, which was finished the other way by hand, gave %v; want %s", other, opposed, first, describe(want))
		}
		if !errors.Is(first, xa.ErrNotFound) {
			want = slices.DeleteFunc(want, func(err error) bool { return errors.Is(err, xa.ErrNotFound) })
		}
		opposed.answers(other, opposed.receipt, "was reported once and not yet forgotten", want...)

		s.stored("after a branch was finished by hand", byHand.leaves(), agreedKey, opposedKey)
		for _, b := range []*branch{agreed, opposed} {
			b.forget()
			s.unlisted(b, "forgotten")
		}
	}
}

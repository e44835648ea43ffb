package lock

// Mode is how strongly something is locked. The numbers are stored.
type Mode uint8

// No mode covers one that comes after it.
const (
	none Mode = iota
	IS        // intends to read some of what is below
	IX        // intends to write some of what is below
	S         // reads all that is below
	SIX       // reads all that is below, and intends to write some
	X         // reads and writes all that is below
	modes
)

func (m Mode) String() string { return [modes]string{"none", "IS", "IX", "S", "SIX", "X"}[m] }

// conflicts has, for each mode, a bit for every mode that it shuts out.
var conflicts = [modes]uint8{
	IS:  1 << X,
	IX:  1<<S | 1<<SIX | 1<<X,
	S:   1<<IX | 1<<SIX | 1<<X,
	SIX: 1<<IX | 1<<S | 1<<SIX | 1<<X,
	X:   1<<IS | 1<<IX | 1<<S | 1<<SIX | 1<<X,
}

func (m Mode) conflictsWith(other Mode) bool { return conflicts[m]&(1<<other) != 0 }

// join returns the weakest mode that covers both.
func (m Mode) join(other Mode) Mode {
	if min(m, other) == IX && max(m, other) == S {
		return SIX
	}
	return max(m, other)
}

func (m Mode) covers(other Mode) bool { return m.join(other) == m }

// intention returns what a lock in this mode needs on everything above it.
func (m Mode) intention() Mode {
	if S.covers(m) {
		return IS
	}
	return IX
}

// below returns the mode in which this one locks everything under it.
func (m Mode) below() Mode { return [modes]Mode{S: S, SIX: S, X: X}[m] }

// whole returns the mode that locks all of what this one locks a part of.
func (m Mode) whole() Mode {
	if S.covers(m) {
		return S
	}
	return X
}

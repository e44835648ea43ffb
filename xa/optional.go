package xa

import "context"

// ServerIdentifier is a Resource whose server other nodes may reach too. They can
// then finish the branches of a node that is lost.
type ServerIdentifier interface {
	// Server returns what Receipt.Server is for a branch that is prepared now.
	Server(ctx context.Context) (string, error)
}

// WaitReporter is a Resource that can tell who waits for whom. Deadlocks that
// pass through it and other stores are then broken at once, not at a timeout.
type WaitReporter interface {
	// Waits returns the waits for locks in the whole store, as they are now.
	Waits(ctx context.Context) ([]Wait, error)
}

// Wait says that one transaction cannot go on until another has.
type Wait struct {
	// Waiter and Holder are each an XID's Transaction, or for work that is not
	// tmd's, a name with a space in it that tells it apart within the store.
	Waiter, Holder string
	// Lock says, for people, what is waited for.
	Lock string
	// Instance stays the same while this wait lasts, and differs for the waiter's next.
	Instance string
}

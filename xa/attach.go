package xa

import "context"

// Attacher is a Resource in which an application can run a branch on a
// connection of its own.
type Attacher interface {
	// Attach returns the statements that begin and prepare the branch, and the
	// Branch that stands for it. Its Exec and Commit are never called.
	//
	// Its Prepare votes yes only if the application has prepared the branch in
	// this very store and Resource.Commit is allowed to finish it. Otherwise it
	// says what is wrong. Its Rollback undoes the branch if it is prepared; one
	// that is prepared later is found by Recover.
	Attach(ctx context.Context, xid XID, opts Options) (Branch, Attachment, error)
}

// Attachment tells an application how to run a branch. Each statement is sent by itself.
type Attachment struct {
	// GID is the branch's name as the store lists it.
	GID string `json:"gid"`
	// Begin comes before the application's work, and Prepare after it.
	Begin   []string `json:"begin"`
	Prepare []string `json:"prepare"`
	// Rollback takes the place of Prepare when the application gives up.
	Rollback []string `json:"rollback"`
	// CloseConnection says that the connection must be closed after Prepare.
	CloseConnection bool `json:"close_connection"`
}

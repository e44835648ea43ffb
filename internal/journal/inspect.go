package journal

import (
	"fmt"

	"github.com/tmd-project/tmd/internal/journal/internal/local"
	"github.com/tmd-project/tmd/internal/record"
)

// Inspect reads the journal in dir and changes no file. It fails if the journal
// is open, is on JetStream, or has damage that Open would refuse.
func Inspect(dir string) (*record.Contents, error) {
	contents, err := local.Inspect(dir)
	if err != nil {
		return nil, fmt.Errorf("journal %s: %w", dir, err)
	}
	return contents, nil
}

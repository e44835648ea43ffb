// Package durability is the setting by which a user accepts a server that can
// lose a prepared branch.
package durability

import (
	"errors"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// Setting is its key in a resource's configuration.
const Setting = "durability"

// Relaxed reads the setting.
func Relaxed(cfg xa.Config) (bool, error) {
	switch value, given := cfg.Settings[Setting]; {
	case !given, strings.EqualFold(value, "strict"):
		return false, nil
	case strings.EqualFold(value, "relaxed"):
		return true, nil
	}
	return false, errors.New(Setting + ` must be "strict" or "relaxed"`)
}

// Refusal is the error for a server that needs these changes to its settings.
func Refusal(changes ...string) error {
	return xa.Errorf(xa.OpFailed, `the server can lose a prepared branch, and with it half of a commit: set %s there, or accept that with %s = "relaxed"`,
		strings.Join(changes, ", "), Setting)
}

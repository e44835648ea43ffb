package redis

import (
	"maps"
	"slices"
)

// Commands lists the supported commands.
func Commands() []string { return slices.Sorted(maps.Keys(commands)) }

package sidecar

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// nearest returns the choice that word most likely stands for, or "" if none is near.
func nearest(word string, choices []string) (best string) {
	const longest = 64
	if word = strings.ToLower(word); word == "" || len(word) > longest {
		return ""
	}
	least := longest
	for _, c := range choices {
		distance := levenshtein.ComputeDistance(word, c)
		// Two letters that changed places are two edits. A word may also be cut short, or run on.
		near := distance <= max(2, len(c)/3) && distance < len(c) ||
			min(len(word), len(c)) > 2 && (strings.HasPrefix(c, word) || strings.HasPrefix(word, c))
		if near && distance < least {
			best, least = c, distance
		}
	}
	return best
}

// suggest returns the end of a message.
func suggest(spelling string) string {
	if spelling == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", spelling)
}

// belowATable is for a top-level key that was added at the end of a file.
const belowATable = "; it belongs at the top of the file, before the first [table]"

func unknownKey(path, known []string) error {
	key, last := strings.Join(path, "."), path[len(path)-1]
	if slices.Contains(known, last) {
		return fmt.Errorf("%w%s", errUnknownKey, belowATable)
	}
	// A table's name would make all of its keys look alike.
	if name, ok := strings.CutPrefix(key, "nats."); ok {
		var names []string
		for _, k := range known {
			if n, ok := strings.CutPrefix(k, "nats."); ok {
				names = append(names, n)
			}
		}
		return fmt.Errorf("%w%s", errUnknownKey, suggest(nearest(name, names)))
	}
	if len(path) > 1 && nearest(path[0], []string{"resources"}) != "" {
		return fmt.Errorf("%w%s", errUnknownKey, suggest("resources."+strings.Join(path[1:], ".")))
	}
	if slices.Contains(known, "nats."+key) {
		return fmt.Errorf("%w%s", errUnknownKey, suggest("nats."+key))
	}
	return fmt.Errorf("%w%s", errUnknownKey, suggest(nearest(key, known)))
}

func unknownTable(path []string) error {
	meant := nearest(path[0], []string{"nats", "resources"})
	if meant == "resources" {
		meant = strings.Join(append([]string{meant}, path[1:]...), ".")
	}
	return fmt.Errorf("unknown table; there are [nats] and [resources.NAME]%s", suggest(meant))
}

// resourceKeyHint returns the end of the message for a resource's unknown key.
func (c *Config) resourceKeyHint(key string, known []string) string {
	if c.setters()[key] != nil {
		return belowATable
	}
	return suggest(nearest(key, known))
}

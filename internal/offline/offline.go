// Package offline gives the tmd command what it needs of package sidecar to work on
// a stopped node. Exported from there, it would be a promise to every user.
package offline

// WithStore is set by package sidecar. It loads a configuration as LoadConfig does,
// and calls use with the directory of its page store, which need not exist yet. It
// fails if the node is running, or if the file has no such page store.
var WithStore func(file string, flags map[string]string, name string, use func(dir string) error) error

//go:build race

package protocol

// The simulator has one goroutine, so the race detector only slows it.
const defaultRuns = 300

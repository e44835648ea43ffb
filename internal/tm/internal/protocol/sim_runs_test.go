//go:build !race

package protocol

const defaultRuns = 20_000

//go:build race

package store

// The full sizes run without the race detector: see crash_test.go.
const modelLives, modelSteps = 1, 10

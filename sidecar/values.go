package sidecar

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// These check one value each. No error quotes its value, which may be a secret.

func notEmpty(value string) (string, error) {
	if value == "" {
		return "", errors.New("it cannot be empty")
	}
	return value, nil
}

func oneOf(value string, choices ...string) (string, error) {
	if value = strings.ToLower(value); !slices.Contains(choices, value) {
		return "", fmt.Errorf("it must be one of: %s", strings.Join(choices, ", "))
	}
	return value, nil
}

func duration(value string) (time.Duration, error) {
	if d, err := time.ParseDuration(value); err == nil && d > 0 {
		return d, nil
	}
	return 0, errors.New(`it must be a positive duration with a unit, such as "30s"`)
}

func count(value string) (int, error) {
	if n, err := strconv.Atoi(strings.ReplaceAll(value, "_", "")); err == nil && n > 0 {
		return n, nil
	}
	return 0, errors.New("it must be a positive whole number")
}

// nodeName keeps out '/', which parts a node from its resource.
func nodeName(value string) (string, error) {
	if value == "" || len(value) > 255 || !utf8.ValidString(value) || value != strings.TrimSpace(value) ||
		strings.Contains(value, "/") || strings.ContainsFunc(value, unicode.IsControl) {
		return "", errors.New("a node name is 1 to 255 bytes of UTF-8, without '/', control characters, or a space at either end")
	}
	return value, nil
}

// bearerToken refuses an empty token, which would leave the API open, and one
// that a header cannot carry.
func bearerToken(value string) (string, error) {
	if strings.ContainsFunc(value, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", errors.New("it must be printable ASCII, with no space or line break")
	}
	return notEmpty(value)
}

func hostPort(value string) (string, error) {
	_, port, err := net.SplitHostPort(value)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return "", errors.New("it must be host:port")
	}
	return value, nil
}

func listenAddress(value string) (string, error) {
	if path, ok := strings.CutPrefix(value, unixScheme); ok && path != "" {
		return value, nil
	}
	if _, err := hostPort(value); err != nil {
		return "", fmt.Errorf("%w or unix:///path", err)
	}
	return value, nil
}

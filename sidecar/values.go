package sidecar

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tmd-project/tmd/internal/pemfile"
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
		return "", fmt.Errorf("it must be one of: %s%s", strings.Join(choices, ", "), suggest(nearest(value, choices)))
	}
	return value, nil
}

func choice(choices ...string) func(string) (string, error) {
	return func(value string) (string, error) { return oneOf(value, choices...) }
}

func duration(value string) (time.Duration, error) {
	if d, err := time.ParseDuration(value); err == nil && d > 0 {
		return d, nil
	}
	return 0, errors.New(`it must be a positive duration with a unit, such as "30s"`)
}

// minLease keeps an ordinary pause from passing for the loss of a node.
const minLease = time.Second

func leaseTime(value string) (time.Duration, error) {
	d, err := duration(value)
	if err == nil && d < minLease {
		return 0, fmt.Errorf("it must be at least %q", minLease)
	}
	return d, err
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

func filePath(value string) (string, error) {
	if err := pemfile.CheckPath(value); err != nil {
		return "", err
	}
	return notEmpty(value)
}

func optionalHTTPURL(value string) (string, error) {
	if u, err := url.Parse(value); value != "" && (err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https")) {
		return "", errors.New(`it must be an http or https URL, such as "http://127.0.0.1:4318"`)
	}
	return value, nil
}

// natsServers checks only the schemes, since the client takes any that it does
// not know, a misspelt tls too, for plain text. The bus checks the rest.
func natsServers(value string) (string, error) {
	for one := range strings.SplitSeq(value, ",") {
		if scheme, _, ok := strings.Cut(strings.TrimSpace(one), "://"); ok {
			if _, err := oneOf(scheme, "nats", "tls", "ws", "wss"); err != nil {
				return "", fmt.Errorf("the part before :// is not known: %w", err)
			}
		}
	}
	return value, nil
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

//go:build !linux && !darwin

package client

import "net"

// canPeek is false, so net/http makes all requests.
const canPeek = false

func quiet(net.Conn) bool { return false }

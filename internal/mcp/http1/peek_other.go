//go:build !unix

package http1

import "net"

// Without a way to tell that a server has closed an idle connection, every request goes through net/http's transport.
const canPeek = false

type peeker struct{}

func (*peeker) init(net.Conn) {}

func (*peeker) quiet() bool { return false }

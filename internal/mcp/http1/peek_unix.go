//go:build unix

package http1

import (
	"net"
	"syscall"

	"github.com/mcpgw/mcpgw/internal/socket"
)

const canPeek = true

// peeker looks at a socket without waiting and without taking anything from it.
type peeker struct {
	socket syscall.RawConn
	look   func(fd uintptr)
	empty  bool
}

func (p *peeker) init(c net.Conn) {
	if s, ok := c.(syscall.Conn); ok {
		p.socket, _ = s.SyscallConn() // without it, the connection is never reused
	}
	p.look = func(fd uintptr) { p.empty = socket.Quiet(fd) }
}

// quiet reports whether the socket is open and has nothing to read.
func (p *peeker) quiet() bool { return p.socket != nil && p.socket.Control(p.look) == nil && p.empty }

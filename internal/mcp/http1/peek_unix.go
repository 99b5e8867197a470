//go:build unix

package http1

import (
	"cmp"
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

// await calls send, and then waits until there is something to read. A read would first ask the socket, in vain.
// It sees only what arrives from now on, so the socket must have been quiet.
func (p *peeker) await(send func() error) (err error) {
	sent := false
	waitErr := p.socket.Read(func(uintptr) (done bool) {
		if done, sent = sent, true; !done {
			err = send()
		}
		return done || err != nil
	})
	return cmp.Or(err, waitErr)
}

//go:build amd64 || arm64

package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"
)

// maxQuick bounds the bytes of one call, since nothing else can run on its processor meanwhile.
const maxQuick = 32 << 10

type conn struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is one direction. It is kept with the connection so that a call allocates nothing.
type transfer struct {
	mu    sync.Mutex
	step  func(fd uintptr) (done bool)
	rest  []byte
	errno syscall.Errno
}

// Quick returns a connection that behaves as c does.
func Quick(c net.Conn) net.Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	q := &conn{TCPConn: tcp, raw: raw}
	q.in.step, q.out.step = q.in.receive, q.out.send
	return q
}

func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 0 || len(p) > maxQuick {
		return c.TCPConn.Read(p)
	}
	c.in.mu.Lock()
	defer c.in.mu.Unlock()
	c.in.rest, c.in.errno = p, 0
	n, err := c.finish("read", &c.in, len(p), c.raw.Read(c.in.step))
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	if len(p) == 0 || len(p) > maxQuick {
		return c.TCPConn.Write(p)
	}
	gather()
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	c.out.rest, c.out.errno = p, 0
	return c.finish("write", &c.out, len(p), c.raw.Write(c.out.step))
}

// finish returns how many of size bytes were moved, and an error of the same form as net's own.
func (c *conn) finish(op string, t *transfer, size int, err error) (int, error) {
	n := size - len(t.rest)
	t.rest = nil
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		failed.Op = op
	} else if err == nil && t.errno != 0 {
		err = &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: os.NewSyscallError(op, t.errno)}
	}
	return n, err
}

func (t *transfer) receive(fd uintptr) bool { return t.call(syscall.SYS_RECVFROM, fd) }

func (t *transfer) send(fd uintptr) bool {
	for len(t.rest) > 0 && t.errno == 0 {
		if !t.call(syscall.SYS_SENDTO, fd) {
			return false
		}
	}
	return true
}

// call moves some of what is left, and reports false if the socket is not ready.
func (t *transfer) call(trap, fd uintptr) bool {
	for {
		n, _, errno := syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&t.rest[0])), uintptr(len(t.rest)), syscall.MSG_DONTWAIT|syscall.MSG_NOSIGNAL, 0, 0)
		switch errno {
		case syscall.EINTR:
			continue
		case syscall.EAGAIN:
			return false
		case 0:
			t.rest = t.rest[n:]
		}
		t.errno = errno
		return true
	}
}

// Quiet reports whether the socket is open and has nothing to read. It neither waits nor takes anything.
func Quiet(fd uintptr) bool {
	var one byte
	_, _, errno := syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&one)), 1, syscall.MSG_PEEK|syscall.MSG_DONTWAIT, 0, 0)
	return errno == syscall.EAGAIN
}

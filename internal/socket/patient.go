package socket

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

// Patient returns a connection that behaves as c does, but sets a timer only for a deadline that could be missed without one.
// net/http changes the deadlines about ten times in each request, and hardly any of them is ever waited for.
func Patient(c net.Conn) net.Conn {
	return &patient{Conn: c, in: deadline{arm: c.SetReadDeadline}, out: deadline{arm: c.SetWriteDeadline}}
}

type patient struct {
	net.Conn
	in, out deadline
}

// deadline is that of one direction. While a transfer is under way, armed is never later than wanted. If it is earlier, the
// transfer is woken for nothing, and goes on.
type deadline struct {
	arm func(time.Time) error

	mu            sync.Mutex
	wanted, armed time.Time // zero for never
	spent         bool      // armed is known to have passed
	transfers     int
}

func (d *deadline) set(t time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.wanted = t; d.transfers == 0 {
		return nil
	}
	return d.catchUp()
}

func (d *deadline) catchUp() error {
	if d.wanted.Equal(d.armed) || !d.spent && (d.wanted.IsZero() || !d.armed.IsZero() && d.armed.Before(d.wanted)) {
		return nil
	}
	d.armed, d.spent = d.wanted, false
	return d.arm(d.armed)
}

func (d *deadline) begin() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.transfers++
	_ = d.catchUp() // which fails only on a closed connection, as the transfer then will
}

// end reports whether the transfer has run into a deadline that is no longer wanted.
func (d *deadline) end(err error) (again bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.transfers--; err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	d.spent = true
	return d.wanted.IsZero() || time.Until(d.wanted) > 0
}

func (c *patient) Read(p []byte) (int, error) {
	for {
		c.in.begin()
		if n, err := c.Conn.Read(p); !c.in.end(err) {
			return n, err
		}
	}
}

func (c *patient) Write(p []byte) (written int, err error) {
	for {
		c.out.begin()
		n, err := c.Conn.Write(p[written:])
		if written += n; !c.out.end(err) {
			return written, err
		}
	}
}

func (c *patient) SetReadDeadline(t time.Time) error { return c.in.set(t) }

func (c *patient) SetWriteDeadline(t time.Time) error { return c.out.set(t) }

func (c *patient) SetDeadline(t time.Time) error { return errors.Join(c.in.set(t), c.out.set(t)) }

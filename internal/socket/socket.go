// Package socket makes small reads and writes on TCP connections cheaper, and their deadlines.
//
// Go's sockets never block, but its runtime treats each system call on one as if it might. When a write takes over 20 µs, as
// they do in a virtual machine, the runtime's monitor hands the processor to another thread, and then checks again every
// 20 µs. That costs a busy gateway a tenth of its CPU. Quick connections make the same calls without telling the runtime.
package socket

import (
	"context"
	"net"
)

// Dialer is a net.Dialer whose connections are quick.
type Dialer struct{ net.Dialer }

// DialContext connects to the address.
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	c, err := d.Dialer.DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return Quick(c), nil
}

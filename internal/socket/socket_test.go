//go:build unix

package socket_test

import (
	"errors"
	"net"
	"syscall"
	"testing"

	"golang.org/x/net/nettest"

	"github.com/mcpgw/mcpgw/internal/socket"
)

func pair(t *testing.T) (client, server net.Conn, stop func(), err error) {
	ln, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, nil, err
	}
	defer ln.Close()
	if client, err = (&socket.Dialer{}).DialContext(t.Context(), "tcp", ln.Addr().String()); err != nil {
		return nil, nil, nil, err
	}
	server, err = ln.Accept()
	return client, socket.Quick(server), func() { _, _ = client.Close(), server.Close() }, err
}

func TestItKeepsTheContractOfAConnection(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) { return pair(t) })
}

func TestErrorsAreThoseOfTheStandardLibrary(t *testing.T) {
	client, server, stop, err := pair(t)
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	if err := errors.Join(server.(interface{ SetLinger(int) error }).SetLinger(0), server.Close()); err != nil {
		t.Fatal(err)
	}
	_, reset := client.Read(make([]byte, 1))
	_, broken := client.Write([]byte("x"))
	_, closed := server.Read(make([]byte, 1))
	for _, c := range []struct {
		got, want error
		op        string
	}{{reset, syscall.ECONNRESET, "read"}, {broken, syscall.EPIPE, "write"}, {closed, net.ErrClosed, "read"}} {
		if failed, ok := errors.AsType[*net.OpError](c.got); !ok || failed.Op != c.op || !errors.Is(c.got, c.want) {
			t.Errorf("got %v, want %s: %v", c.got, c.op, c.want)
		}
	}
}

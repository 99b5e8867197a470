//go:build unix

package socket_test

import (
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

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

func TestAPatientConnectionKeepsThatContractToo(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		client, server, stop, err := pair(t)
		return socket.Patient(client), socket.Patient(server), stop, err
	})
}

// Whatever was armed for earlier transfers, and whenever the deadline is moved, a transfer ends at the last one that was set.
func TestAPatientTransferEndsAtItsLatestDeadline(t *testing.T) {
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			defer far.Close()
			c, random := socket.Patient(near), rand.New(rand.NewPCG(seed, 0))
			some := func() time.Duration { return time.Duration(1+random.IntN(20)) * time.Second }
			for range 10 {
				transfer, other := c.Read, far.Write
				if random.IntN(2) == 0 {
					transfer, other = c.Write, far.Read
				}
				ended := make(chan error, 1)
				want := []time.Time{{}, time.Now().Add(some()), time.Now().Add(some())}[random.IntN(3)]
				_ = c.SetDeadline(want)
				go func() {
					_, err := transfer(make([]byte, 1))
					ended <- err
				}()
				if time.Sleep(time.Second / 2); want.IsZero() || random.IntN(2) == 0 {
					want = time.Now().Add(some())
					_ = c.SetDeadline(want)
				}
				if random.IntN(2) == 0 { // it succeeds just in time, and leaves its timer behind
					time.Sleep(time.Until(want) * time.Duration(random.IntN(4)) / 4)
					if _, err := other(make([]byte, 1)); errors.Join(err, <-ended) != nil {
						t.Fatalf("seed %d: a transfer failed before its deadline", seed)
					}
				} else if err := <-ended; !errors.Is(err, os.ErrDeadlineExceeded) || !time.Now().Equal(want) {
					t.Fatalf("seed %d: got %v, %s after the deadline", seed, err, time.Since(want))
				}
			}
		})
	}
}

package main

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	connections   = 16
	maxRoundCalls = 200_000
)

// request returns the bytes of a call. Headers in extra replace the usual ones of the same name.
func request(path, credential, body string, extra ...string) []byte {
	header := http.Header{
		"Authorization": {"Bearer " + credential}, "Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"},
		"Mcp-Protocol-Version": {"2025-11-25"}, "User-Agent": {"bench"}, "Content-Length": {fmt.Sprint(len(body))},
	}
	for i := 0; i < len(extra); i += 2 {
		header.Set(extra[i], extra[i+1])
	}
	method, out := http.MethodPost, &strings.Builder{}
	if body == "" {
		method = http.MethodGet
	}
	fmt.Fprintf(out, "%s %s HTTP/1.1\r\nHost: 127.0.0.1\r\n", method, path)
	_ = header.Write(out)
	return []byte(out.String() + "\r\n" + body)
}

type conn struct {
	net.Conn
	reader *bufio.Reader
}

func (l *lab) dial(p *process) (*conn, error) {
	c, err := (&net.Dialer{}).DialContext(l.ctx, "tcp", p.address)
	if err != nil {
		return nil, err
	}
	if p.overTLS {
		c = tls.Client(c, l.trust)
	}
	return &conn{c, bufio.NewReader(c)}, c.SetDeadline(time.Now().Add(10 * time.Minute))
}

// open sends a request and returns the response, which must be a success.
func (c *conn) open(request []byte) (*http.Response, error) {
	if _, err := c.Write(request); err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(c.reader, nil)
	if err == nil && resp.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(resp.Body)
		err = fmt.Errorf("status %d: %s", resp.StatusCode, body)
	}
	return resp, err
}

// call also checks that the reply is the upstream's result, since a refusal of a tool has status 200 too.
func (c *conn) call(request []byte) (http.Header, error) {
	resp, err := c.open(request)
	if err != nil {
		return nil, err
	}
	var start [64]byte
	if _, err := io.ReadFull(resp.Body, start[:]); err != nil || !strings.Contains(string(start[:]), `"result"`) {
		return nil, errors.Join(err, fmt.Errorf("the reply starts with %q", start))
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return resp.Header, err
}

// entrant is a proxy and the requests that it gets, in turn.
type entrant struct {
	name     string
	proxy    *process
	requests [][]byte
	once     bool // each request is sent once in the whole run

	next    atomic.Int64
	results []float64
	conns   [connections]*conn // kept from round to round
	cpu     time.Duration
	calls   int64
	took    [connections][]float64 // in microseconds, for each call of the last round
}

// drive makes calls until the time or the count is reached, and returns how many it made.
func (l *lab) drive(e *entrant, length time.Duration, most int64) (int64, error) {
	var group errgroup.Group
	var started, made atomic.Int64
	deadline := time.Now().Add(length)
	for i := range e.conns {
		group.Go(func() (err error) {
			if e.conns[i] == nil {
				if e.conns[i], err = l.dial(e.proxy); err != nil {
					return err
				}
			}
			c := e.conns[i]
			e.took[i] = e.took[i][:0]
			for sent := time.Now(); sent.Before(deadline) && started.Add(1) <= most; sent = time.Now() {
				if _, err := c.call(e.requests[int(e.next.Add(1)-1)%len(e.requests)]); err != nil {
					return fmt.Errorf("%s: %w", e.name, err)
				}
				made.Add(1)
				e.took[i] = append(e.took[i], float64(time.Since(sent).Microseconds()))
			}
			return nil
		})
	}
	err := group.Wait()
	return made.Load(), err
}

// race prints each entrant's CPU per call over all rounds, with its ratio to entrant number base. The rounds are short, so that
// the machine's changes of speed fall on all alike. CPU that a proxy uses between its rounds counts towards the next.
func (l *lab) race(title string, base int, entrants ...*entrant) error {
	for round := -1; round < l.rounds; round++ { // the first round warms up
		for i := range entrants {
			e, length, most := entrants[(i+max(round, 0))%len(entrants)], l.length, int64(maxRoundCalls)
			if e.once {
				length, most = time.Minute, int64(len(e.requests)/(l.rounds+1))
			} else if round < 0 {
				length, most = 110*time.Second, int64(len(e.requests)+2000)
			}
			calls, err := l.drive(e, length, most)
			if err != nil {
				return err
			}
			before := e.proxy.counted
			if e.proxy.counted = e.proxy.cpu(); round >= 0 {
				e.cpu, e.calls = e.cpu+e.proxy.counted-before, e.calls+calls
				e.results = append(e.results, float64(e.proxy.counted-before)/float64(max(calls, 1)))
			}
		}
	}
	fmt.Printf("\n%s\n  %-52s %10s %7s  %s\n", title, "", "CPU/call", "ratio", "middle half of the rounds")
	for _, e := range entrants {
		ratios := make([]float64, l.rounds)
		for round := range ratios {
			ratios[round] = e.results[round] / entrants[base].results[round]
		}
		fmt.Printf("  %-52s %7.1f µs %6.2fx  %.2f to %.2f\n", e.name, e.perCall(), e.perCall()/entrants[base].perCall(), quantile(ratios, 0.25), quantile(ratios, 0.75))
		for _, c := range e.conns {
			_ = c.Close()
		}
	}
	return nil
}

func (e *entrant) perCall() float64 { return float64(e.cpu.Microseconds()) / float64(e.calls) }

func quantile(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}

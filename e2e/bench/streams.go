package main

import (
	"fmt"
	"time"
)

const idleStreams = 5000

func (l *lab) streams() error {
	nginx, bare, gateway, err := l.field()
	if err != nil {
		return err
	}
	get := request(path, l.token(), "", "Accept", "text/event-stream")
	all, err := l.listeners()
	if err != nil {
		return err
	}
	entrants := []*entrant{one("nginx", nginx, get), one("bare Go proxy", bare, get), one("mcpgw", gateway, get), all}
	for _, e := range entrants {
		each, err := l.hold(e, idleStreams)
		if err != nil {
			return err
		}
		e.results = []float64{each}
	}
	fmt.Printf("\nResident memory for each of %d idle streams.\n", idleStreams)
	for _, e := range entrants {
		fmt.Printf("  %-52s %6.1f KiB %6.2fx\n", e.name, e.results[0], e.results[0]/entrants[1].results[0])
	}
	return nil
}

// listeners returns a stream on /mcp for each of many sessions. Each has its own session and stream at the one server.
func (l *lab) listeners() (*entrant, error) {
	const callers = 100
	gateway, err := l.gateway(setup{keys: callers})
	e := &entrant{name: "mcpgw on /mcp, each in its own session", proxy: gateway}
	for err == nil && len(e.requests) < firstStreams+idleStreams {
		var inSession func(string) []byte
		if inSession, err = l.session(gateway, "/mcp", apiKey(len(e.requests)%callers)); err == nil {
			e.requests = append(e.requests, inSession(""))
		}
	}
	return e, err
}

// firstStreams bring in the code, and are not counted.
const firstStreams = 10

// hold opens streams, and returns by how many KiB each makes the proxy grow.
func (l *lab) hold(e *entrant, streams int) (float64, error) {
	before := 0.0
	for n := range firstStreams + streams {
		if n == firstStreams {
			before = e.proxy.residentKiB()
		}
		c, err := l.dial(e.proxy)
		if err != nil {
			return 0, err
		}
		defer c.Close()
		if _, err := c.open(e.requests[n%len(e.requests)]); err != nil {
			return 0, err
		}
	}
	time.Sleep(2 * time.Second)
	return (e.proxy.residentKiB() - before) / float64(streams), nil
}

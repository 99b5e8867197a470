package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

const (
	path       = "/s0/mcp"
	coldTokens = 15_000
	fixedRate  = 1000 // calls a second
)

func one(name string, proxy *process, request []byte) *entrant {
	return &entrant{name: name, proxy: proxy, requests: [][]byte{request}}
}

// field starts nginx, the bare proxy and a gateway.
func (l *lab) field() (nginx, bare, gateway *process, err error) {
	nginx, nginxErr := l.nginx()
	bare, bareErr := l.bare(setup{})
	gateway, err = l.gateway(setup{})
	return nginx, bare, gateway, errors.Join(nginxErr, bareErr, err)
}

func (l *lab) cost() error {
	nginx, bare, gateway, err := l.field()
	if err != nil {
		return err
	}
	fleet, fleetErr := l.gateway(setup{redis: true})
	redacting, err := l.gateway(setup{secret: true})
	if err = errors.Join(fleetErr, err); err != nil {
		return err
	}
	token := l.token()
	c, err := l.dial(gateway)
	if err != nil {
		return err
	}
	defer c.Close()
	header, err := c.call(request(path, token, smallCall, "Mcp-Protocol-Version", ""))
	if err != nil {
		return err
	}
	call := request(path, token, smallCall)
	inSession := request(path, token, smallCall, "Mcp-Session-Id", header.Get("Mcp-Session-Id"))
	err = l.race("A small tools/call. The gateway has jwt_header, a tool policy, metrics and the request log on.", 1,
		one("nginx", nginx, call),
		one("bare Go proxy", bare, call),
		one("mcpgw, API key", gateway, request(path, apiKey(0), smallCall)),
		one("mcpgw, RS256 JWT, embedded store", gateway, call),
		one("mcpgw, RS256 JWT, Redis", fleet, call),
		one("mcpgw, RS256 JWT, a secret to redact", redacting, call))
	return errors.Join(err, l.race("The same call in a session.", 0, one("bare Go proxy", bare, inSession), one("mcpgw, RS256 JWT, embedded store", gateway, inSession)))
}

// session opens one at a path, and returns what makes a request in it.
func (l *lab) session(gateway *process, path, token string) (func(body string) []byte, error) {
	c, err := l.dial(gateway)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	header, err := c.call(request(path, token, initialize))
	return func(body string) []byte {
		return request(path, token, body, "Mcp-Session-Id", header.Get("Mcp-Session-Id"))
	}, err
}

// pair starts a bare proxy and a gateway with the same network. On /mcp or at a local command, the call is made in a session.
func (l *lab) pair(s setup, path string) (bare, gateway *entrant, err error) {
	proxy, bareErr := l.bare(s)
	gw, err := l.gateway(s)
	if err = errors.Join(bareErr, err); err != nil {
		return nil, nil, err
	}
	call := request(path, l.token(), smallCall)
	if path == "/mcp" || s.local {
		inSession, err := l.session(gw, path, l.token())
		if err != nil {
			return nil, nil, err
		}
		if call = inSession(smallCall); !s.local {
			call = inSession(smallCallAt(7))
		}
	}
	return one("bare Go proxy", proxy, call), one("mcpgw", gw, call), nil
}

// duel races such a pair.
func (l *lab) duel(title string, s setup, path string) error {
	defer l.stopProxies()
	bare, gateway, err := l.pair(s, path)
	entrants := []*entrant{bare, gateway}
	if s.binary = l.rival; err == nil && l.rival != "" {
		if _, gateway, err = l.pair(s, path); err == nil {
			gateway.name, entrants = l.rival, append(entrants, gateway)
		}
	}
	if err != nil {
		return err
	}
	return l.race(title, 0, entrants...)
}

// oneURL measures /mcp with 50 servers of 20 tools, each with a secret.
func (l *lab) oneURL() error {
	return errors.Join(
		l.duel("A small tools/call on /mcp, of 50 servers.", setup{servers: 50, secret: true}, "/mcp"),
		l.duel("The same with HTTPS servers that offer HTTP/2.", setup{servers: 50, secret: true, https: true}, "/mcp"),
		l.duel("The same with TLS toward the client too.", setup{servers: 50, secret: true, https: true, clientTLS: true}, "/mcp"),
		l.list())
}

func (l *lab) list() error {
	bare, gateway, err := l.pair(setup{servers: 50}, "/mcp")
	if err != nil {
		return err
	}
	inSession, err := l.session(gateway.proxy, "/mcp", l.token())
	if err != nil {
		return err
	}
	c, err := l.dial(gateway.proxy)
	if err != nil {
		return err
	}
	defer c.Close()
	resp, err := c.open(inSession(listTools))
	if err != nil {
		return err
	}
	if body, err := io.ReadAll(resp.Body); bytes.Count(body, []byte("__get_")) != 50*listedTools {
		return errors.Join(err, fmt.Errorf("the list lacks tools: %.200s", body))
	}
	return l.race("A list of 1,000 tools on /mcp, against a small call through the bare proxy.", 0, bare, one("mcpgw", gateway.proxy, inSession(listTools)))
}

// paths measures a small call at a server's own URL, with one thing changed.
func (l *lab) paths() error {
	return errors.Join(
		l.duel("An HTTPS server that offers HTTP/2.", setup{https: true}, path),
		l.duel("TLS toward the client.", setup{clientTLS: true}, path),
		l.duel("pin_tools: block.", setup{server: "pin_tools: block"}, path),
		l.duel("A local command, against a call through the bare proxy.", setup{local: true}, path),
		l.duel("A rate limit on Redis.", setup{redis: true, top: "workspaces: {default: {rate_limits: [{unit: rpm, value: 1000000000}]}}"}, path),
		l.crowd())
}

func (l *lab) crowd() error {
	const callers = 12_000
	bare, gateway, err := l.pair(setup{keys: callers}, path)
	if err != nil {
		return err
	}
	gateway.requests = nil
	for n := range callers {
		gateway.requests = append(gateway.requests, request(path, apiKey(n), smallCall))
	}
	return l.race("12,000 callers in turn, each of whom has called before.", 0, bare, gateway)
}

// throughput makes calls as fast as they are answered.
func (l *lab) throughput() error {
	var entrants []*entrant
	for i, cores := range []string{"one core", "two cores, shared with the load"} {
		bare, gateway, err := l.pair(setup{servers: 50, secret: true, https: true, twoCores: i == 1}, "/mcp")
		if err != nil {
			return err
		}
		bare.name, gateway.name = bare.name+", "+cores, gateway.name+", "+cores
		entrants = append(entrants, bare, gateway)
	}
	for round := -1; round < l.rounds; round++ { // the first round warms up
		for _, e := range entrants {
			if _, err := l.drive(e, l.length, maxRoundCalls); err != nil {
				return err
			} else if round >= 0 {
				e.results = append(e.results, slices.Concat(e.took[:]...)...)
			}
		}
	}
	fmt.Printf("\nCalls on /mcp to an HTTPS server, from %d connections that never pause.\n  %-52s %10s %10s\n", connections, "", "calls/s", "p99")
	for _, e := range entrants {
		waited := 0.0 // by all connections together
		for _, took := range e.results {
			waited += took / 1e6
		}
		fmt.Printf("  %-52s %10.0f %7.1f ms\n", e.name, float64(len(e.results))*connections/waited, quantile(e.results, 0.99)/1000)
	}
	return nil
}

func (l *lab) shapes() error {
	nginx, bare, gateway, err := l.field()
	if err != nil {
		return err
	}
	fleet, err := l.gateway(setup{redis: true})
	if err != nil {
		return err
	}
	token := l.token()
	for _, shape := range []struct {
		title string
		call  []byte
	}{
		{"A small call whose reply is an event stream.", request(path, token, smallCall, "Accept", "text/event-stream")},
		{"A call of 1 MiB with a reply of 1 MiB.", request(path, token, largeCall())},
	} {
		if err := l.race(shape.title, 1, one("nginx", nginx, shape.call), one("bare Go proxy", bare, shape.call), one("mcpgw", gateway, shape.call)); err != nil {
			return err
		}
	}
	cold := make([][]byte, max(coldTokens, 100*(l.rounds+1)))
	for i := range cold {
		cold[i] = request(path, l.token(), smallCall)
	}
	return l.race("A small call with a token that was never seen before, of a user who was.", 0,
		&entrant{name: "bare Go proxy", proxy: bare, requests: cold, once: true},
		&entrant{name: "mcpgw, embedded store", proxy: gateway, requests: cold, once: true},
		&entrant{name: "mcpgw, Redis", proxy: fleet, requests: cold, once: true})
}

func (l *lab) latency() error {
	nginx, bare, gateway, err := l.field()
	if err != nil {
		return err
	}
	call := request(path, l.token(), smallCall)
	entrants := []*entrant{one("no proxy", l.upstream, call), one("nginx", nginx, call), one("bare Go proxy", bare, call), one("mcpgw", gateway, call)}
	for range l.rounds {
		for _, e := range entrants {
			if err := l.pace(e); err != nil {
				return err
			}
		}
	}
	fmt.Printf("\nLatency at %d calls a second, less that with no proxy.\n  %-52s %10s %10s\n", fixedRate, "", "p50", "p99")
	for _, e := range entrants[1:] {
		added := func(q float64) float64 { return quantile(e.results, q) - quantile(entrants[0].results, q) }
		fmt.Printf("  %-52s %+7.0f µs %+7.0f µs\n", e.name, added(0.5), added(0.99))
	}
	return nil
}

// pace makes one round of calls at the fixed rate, and notes how long each took from when it was sent.
func (l *lab) pace(e *entrant) error {
	c, err := l.dial(e.proxy)
	if err != nil {
		return err
	}
	defer c.Close()
	began := time.Now()
	for n := -20; n < int(l.length.Seconds()*fixedRate); n++ { // the first few open the connections
		time.Sleep(time.Until(began.Add(time.Duration(n+20) * time.Second / fixedRate)))
		sent := time.Now()
		if _, err := c.call(e.requests[0]); err != nil {
			return err
		}
		if n >= 0 {
			e.results = append(e.results, float64(time.Since(sent).Microseconds()))
		}
	}
	return nil
}

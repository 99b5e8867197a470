package main

import (
	"errors"
	"fmt"
	"slices"
)

// requester returns what makes the request for the server or key with a number.
type requester func(gateway *process) (func(i int) []byte, error)

// scale tells the cost of a large config from that of a large working set.
func (l *lab) scale() error {
	token, servers := l.token(), func(n int) setup { return setup{servers: n} }
	atOwnURL := func(*process) (func(int) []byte, error) {
		return func(i int) []byte { return request(fmt.Sprintf("/s%d/mcp", i), token, smallCall) }, nil
	}
	onAll := func(gateway *process) (func(int) []byte, error) {
		inSession, err := l.session(gateway, "/mcp", token)
		return func(i int) []byte { return inSession(smallCallAt(i)) }, err
	}
	// With RS256, one core would need two minutes for the first calls alone. It gets the cache that 8 GiB would give it.
	keys := func(n int) setup {
		return setup{keys: n, identity: "algorithm: ES256", top: "limits: {cached_callers: 131072}"}
	}
	withKey := func(*process) (func(int) []byte, error) {
		return func(i int) []byte { return request(path, apiKey(i), smallCall) }, nil
	}
	return errors.Join(
		l.spread("Small calls at each server's own URL in turn.", "servers", 10, 1000, servers, atOwnURL),
		l.spread("Small calls on /mcp, to each server in turn.", "servers", 10, 1000, servers, onAll),
		l.spread("Small calls with each key in turn.", "keys", 100, 100_000, keys, withKey))
}

// spread races a small config and a large one, which is tried with as little of it in use, and with all.
func (l *lab) spread(title, what string, small, large int, start func(size int) setup, prepare requester) error {
	defer l.stopProxies()
	var entrants []*entrant
	for _, size := range []int{small, large} {
		for _, used := range slices.Compact([]int{small, size}) {
			gateway, err := l.gateway(start(size))
			if err != nil {
				return err
			}
			call, err := prepare(gateway)
			if err != nil {
				return err
			}
			e := &entrant{name: fmt.Sprintf("%d %s, %d in use", size, what, used), proxy: gateway}
			for i := range used {
				e.requests = append(e.requests, call(i*size/used))
			}
			entrants = append(entrants, e)
		}
	}
	return l.race(title, 0, entrants...)
}

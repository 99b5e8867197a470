// Command bench measures the gateway beside nginx and a bare httputil.ReverseProxy, on loopback, in interleaved rounds.
// The proxy under test has one core to itself; the load and the upstream share another. It runs on Linux alone.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"time"
)

func main() {
	role := flag.String("role", "", "run as a helper process: upstream, command or bare")
	certificate := flag.String("certificate", "", "the file with the helper's certificate and key, if it serves TLS")
	listen := flag.String("listen", "", "the helper's address")
	target := flag.String("target", "", "the upstream of the bare proxy")
	binary := flag.String("mcpgw", "bin/mcpgw", "the gateway's binary")
	rival := flag.String("against", "", "another build of the gateway, which one-url and paths then measure in the same rounds")
	rounds := flag.Int("rounds", 60, "rounds for each figure")
	length := flag.Duration("length", 100*time.Millisecond, "the length of a round")
	only := flag.String("only", "", "the sections to run, of cost, one-url, paths, shapes, latency, throughput, streams and scale (default: all)")
	flag.Parse()
	switch *role {
	case "upstream":
		log.Fatal(serve(*listen, *certificate, upstream()))
	case "command":
		log.Fatal(serveCommand())
	case "bare":
		log.Fatal(serve(*listen, *certificate, bareProxy(*target)))
	}
	if err := run(*binary, *rival, min(*rounds, 1000), min(*length, 10*time.Second), strings.Split(*only, ",")); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(binary, rival string, rounds int, length time.Duration, only []string) error {
	l, err := newLab(binary, rounds, length)
	if err != nil {
		return err
	}
	defer l.close()
	l.rival = rival
	for _, section := range []struct {
		name string
		run  func() error
	}{
		{"cost", l.cost}, {"one-url", l.oneURL}, {"paths", l.paths}, {"shapes", l.shapes},
		{"latency", l.latency}, {"throughput", l.throughput}, {"streams", l.streams}, {"scale", l.scale},
	} {
		if only[0] != "" && !slices.Contains(only, section.name) {
			continue
		}
		if err := section.run(); err != nil {
			return fmt.Errorf("%s: %w", section.name, err)
		}
		l.stopProxies()
	}
	return nil
}

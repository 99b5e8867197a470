package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/version"
)

// welcome is what a start prints for a person.
type welcome struct {
	cfg        *config.Config
	address    net.Addr
	newKey     string // only on the first start
	hasKeyFile bool
	isStarter  bool
}

func (w welcome) print(to io.Writer) {
	out := &bytes.Buffer{}
	defer func() { _, _ = out.WriteTo(to) }()
	fmt.Fprintf(out, "mcpgw %s is listening on %s\n\n", version.String(), w.address)
	if w.isStarter {
		fmt.Fprintf(out, "There is no %s here, so this is the demo. \"mcpgw init\" writes a file to start from.\n\n", defaultConfig)
	}
	keyFile := filepath.Join(w.cfg.DataDir, admin.AdminKeyFile)
	if w.newKey != "" {
		fmt.Fprintf(out, "Your admin key, shown this once and saved in %s:\n\n  %s\n\n", keyFile, w.newKey)
	}
	fmt.Fprint(out, "Servers:\n\n")
	table, demo := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), ""
	for _, s := range w.cfg.SortedServers() {
		if s.Disabled {
			fmt.Fprintf(table, "  %s\tdisabled\n", s.Slug)
			continue
		}
		fmt.Fprintf(table, "  %s\t%s/%s/mcp\n", s.Slug, w.cfg.PublicURL, s.Slug)
		if demo == "" && s.URL == config.DemoURL && s.Accepts(config.AcceptAPIKey) {
			demo = s.Slug
		}
	}
	fmt.Fprintf(table, "  all in one\t%s/mcp\n", w.cfg.PublicURL)
	_ = table.Flush()
	fmt.Fprintf(out, "\nConsole: %s/console\n\n", w.cfg.PublicURL)
	if demo == "" || !w.hasKeyFile {
		return
	}
	url, inSnippet, inShell := w.cfg.PublicURL+"/"+demo+"/mcp", w.newKey, w.newKey
	if w.newKey == "" {
		inSnippet, inShell = "KEY", "$(cat '"+strings.ReplaceAll(keyFile, "'", `'\''`)+"')"
	}
	fmt.Fprintf(out, "For Cursor or Claude Code:\n\n"+
		`  {"mcpServers": {%q: {"type": "http", "url": %q, "headers": {"Authorization": "Bearer %s"}}}}`+"\n\n", demo, url, inSnippet)
	fmt.Fprintf(out, "Or try it now:\n\n"+
		`  curl -s %s -H "Authorization: Bearer %s" -H 'Content-Type: application/json' -d '{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"whoami"}}'`+"\n\n",
		url, inShell)
}

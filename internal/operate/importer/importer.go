package importer

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Source is a client's file. Nothing else is read from the disk.
type Source struct {
	Data []byte // as textfile has normalized it
	Path string // absolute; it tells whose file this is, and which project's
	Home string // the user's home directory, in which a client's folder belongs to no project
}

// Result is the converted file.
type Result struct {
	YAML  string   `json:"yaml"`
	Notes []string `json:"notes"` // what to set, and what could not be carried over
}

// file is a source that is being read.
type file struct {
	Source
	root      rpc.Object
	entries   []*entry
	notes     []string
	variables map[string]bool // the names that the file uses, and those that have been given out
}

// Convert reads the file of Claude Desktop, Claude Code, Cursor, VS Code, Codex, Gemini CLI, opencode or the MCP Inspector.
func Convert(source Source) (*Result, error) {
	root, err := parse(source)
	if err != nil {
		return nil, err
	}
	f := &file{Source: source, root: root, variables: map[string]bool{}}
	switch {
	case root.Has("mcp_servers"):
		f.readCodex()
	case f.isOpencode():
		f.readOpencode()
	case f.isGemini():
		f.readGemini()
	default:
		f.readMCPJSON()
	}
	if len(f.entries) == 0 {
		return nil, errors.New(`it has no MCP servers under "mcpServers", "servers", "mcp" or "mcp_servers"`)
	}
	servers, notes := map[string]*server{}, []string{}
	for _, e := range f.entries {
		e.slug = slugFor(e.name, servers)
		if s, err := e.server(); err != nil {
			e.notes = []string{err.Error() + ", and was left out"}
		} else {
			servers[e.slug] = s
		}
		for _, note := range e.notes {
			notes = append(notes, fmt.Sprintf("%q %s.", e.name, note))
		}
	}
	if len(servers) == 0 {
		return nil, fmt.Errorf("none of its servers can be carried over: %s", strings.Join(notes, " "))
	}
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(map[string]map[string]*server{"servers": servers}), encoder.Close()); err != nil {
		return nil, err
	}
	return &Result{YAML: out.String(), Notes: append(notes, f.notes...)}, nil
}

// noteSettings reports those of the settings, given as dotted paths, that the file has beside its servers.
func (f *file) noteSettings(paths ...string) {
	for _, path := range paths {
		holder, name := f.root, path
		if outer, inner, nested := strings.Cut(path, "."); nested {
			holder, name = f.root.Object(outer), inner
		}
		if holder.Has(name) {
			f.notes = append(f.notes, fmt.Sprintf("The file has %q, which may bear on its servers and was not carried over.", path))
		}
	}
}

// slugFor makes a name fit for a URL, and unlike those that are taken.
func slugFor(name string, taken map[string]*server) string {
	plain := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Mn, r) { // an accent
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFD.String(name))
	base := strings.Trim(regexp.MustCompile(`[^a-z0-9_]+|_{2,}`).ReplaceAllString(plain, "-"), "-_")
	if base = strings.TrimRight(base[:min(len(base), 56)], "-_"); base == "" || config.IsReserved(base) {
		base = strings.TrimPrefix(base+"-server", "-")
	}
	slug := base
	for n := 2; taken[slug] != nil; n++ {
		slug = fmt.Sprintf("%s-%d", base, n)
	}
	return slug
}

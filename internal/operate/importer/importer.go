// Package importer turns the MCP file of Claude Desktop, Claude Code, Cursor or VS Code into entries for servers.yaml.
// Whatever looks like a secret, by its name or its shape, becomes a ${VARIABLE}, and a note says where its value is.
package importer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tailscale/hujson"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Result is the converted file.
type Result struct {
	YAML  string   `json:"yaml"`
	Notes []string `json:"notes"` // what to set, and what could not be carried over
}

// server is an entry of servers.yaml.
type server struct {
	URL       string            `yaml:"url,omitempty"`
	Transport string            `yaml:"transport,omitempty"`
	Command   string            `yaml:"command,omitempty"`
	Args      []string          `yaml:"args,omitempty,flow"`
	Dir       string            `yaml:"cwd,omitempty"`
	Env       map[string]string `yaml:"env,omitempty"`
	AuthType  string            `yaml:"auth_type,omitempty"`
	OAuth     map[string]string `yaml:"oauth_metadata,omitempty"`
	Headers   map[string]string `yaml:"headers,omitempty"`
	Always    map[string]string `yaml:"passthrough_headers,omitempty"`
	Tools     *tools            `yaml:"tools,omitempty"`
}

type tools struct {
	Deny []string `yaml:"deny,flow"`
}

// Convert reads a file that textfile has normalized. It may have comments and trailing commas.
func Convert(data []byte) (*Result, error) {
	root, err := parse(data)
	if err != nil {
		return nil, err
	}
	result, servers, variables := &Result{}, map[string]*server{}, map[string]bool{}
	blocks := []rpc.Object{root.Object("mcpServers"), root.Object("servers"), root.Object("mcp").Object("servers"), root.Object("mcp.servers")}
	projects := root.Object("projects") // ~/.claude.json
	for _, path := range slices.Sorted(maps.Keys(projects)) {
		blocks = append(blocks, projects.Object(path).Object("mcpServers"))
	}
	seen := map[string]bool{}
	for _, block := range blocks {
		for _, name := range slices.Sorted(maps.Keys(block)) {
			identity := name + string(rpc.Raw(block.Object(name)))
			if seen[identity] {
				continue
			}
			seen[identity] = true
			e := &entry{name: name, slug: slugFor(name, servers), fields: block.Object(name), result: result, variables: variables}
			if converted := e.convert(); converted != nil {
				if servers[e.slug] = converted; e.slug != name {
					e.note("is named %s here", e.slug)
				}
			}
		}
	}
	if len(seen) == 0 {
		return nil, errors.New(`it has no MCP servers under "mcpServers", "servers" or "mcp"`)
	}
	if len(servers) == 0 {
		return nil, fmt.Errorf("none of its servers can be carried over: %s", strings.Join(result.Notes, " "))
	}
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(map[string]map[string]*server{"servers": servers}), encoder.Close()); err != nil {
		return nil, err
	}
	result.YAML = out.String()
	return result, nil
}

func parse(data []byte) (rpc.Object, error) {
	if len(bytes.TrimSpace(data)) == 0 {
		return nil, errors.New("it is empty")
	}
	// The parser recurses without a limit, and this many levels fit its stack.
	if bytes.Count(data, []byte("["))+bytes.Count(data, []byte("{")) > 200_000 {
		return nil, errors.New("it is too deeply nested, or too large, to be a client's config")
	}
	// The newline ends a comment on the last line. Bytes of a legacy code page do no harm in comments.
	standard, err := hujson.Standardize(append(bytes.ToValidUTF8(data, []byte("\ufffd")), '\n'))
	if err != nil {
		// The parser's message can quote a secret, so only its position is kept.
		return nil, fmt.Errorf("it is not JSON (comments and trailing commas are fine) at %s", cmp.Or(regexp.MustCompile(`line \d+, column \d+`).FindString(err.Error()), "its start"))
	}
	root := rpc.As[rpc.Object](standard)
	if at := bytes.Index(standard, []byte("\ufffd")); at >= 0 && !utf8.Valid(data) {
		return nil, fmt.Errorf("line %d is not valid UTF-8; save the file as UTF-8", 1+bytes.Count(standard[:at], []byte("\n")))
	}
	return root, nil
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

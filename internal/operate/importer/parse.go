package importer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/pelletier/go-toml/v2"
	"github.com/tailscale/hujson"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

var startsAsTOML = lazy(`^\s*(#|\[\s*[\w"'.-]+\s*\]\s*\n|\[\s*mcp_servers|[\w.-]+\s*=)`)

// parse reads JSON, with comments and trailing commas, or TOML. A parser's message can quote a secret, so an error
// keeps only its position.
func parse(source Source) (rpc.Object, error) {
	data := source.Data
	if len(bytes.TrimSpace(data)) == 0 {
		return nil, errors.New("it is empty")
	}
	// The parsers recurse, and this many levels fit their stack.
	if bytes.Count(data, []byte("["))+bytes.Count(data, []byte("{")) > 200_000 {
		return nil, errors.New("it is too deeply nested, or too large, to be a client's config")
	}
	if strings.EqualFold(filepath.Ext(source.Path), ".toml") || startsAsTOML().Match(data) {
		return parseTOML(data)
	}
	// The newline ends a comment on the last line. Bytes of a legacy code page do no harm in comments.
	standard, err := hujson.Standardize(append(bytes.ToValidUTF8(data, []byte("\ufffd")), '\n'))
	if err != nil {
		position := regexp.MustCompile(`line \d+, column \d+`).FindString(err.Error())
		return nil, fmt.Errorf("it is not JSON (comments and trailing commas are fine) at %s", cmp.Or(position, "its start"))
	}
	if at := bytes.Index(standard, []byte("\ufffd")); at >= 0 && !utf8.Valid(data) {
		return nil, fmt.Errorf("line %d is not valid UTF-8; save the file as UTF-8", 1+bytes.Count(standard[:at], []byte("\n")))
	}
	return rpc.As[rpc.Object](standard), nil
}

// parseTOML returns the table of Codex's servers as JSON, so that every dialect is read in the same way.
func parseTOML(data []byte) (rpc.Object, error) {
	var document struct {
		Servers map[string]any `toml:"mcp_servers" json:"mcp_servers"`
	}
	err := toml.Unmarshal(bytes.ToValidUTF8(data, []byte("\ufffd")), &document)
	if located, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, column := located.Position()
		return nil, fmt.Errorf("it is not Codex's TOML at line %d, column %d", line, column)
	}
	if err != nil {
		return nil, errors.New("it is not valid TOML; look for a key or a table that is there twice")
	}
	standard, err := json.Marshal(document, json.Deterministic(true))
	if err != nil {
		return nil, errors.New("mcp_servers is too deeply nested, or has a number that is not finite")
	}
	if bytes.Contains(standard, []byte("\ufffd")) && !utf8.Valid(data) {
		return nil, errors.New("mcp_servers is not valid UTF-8; save the file as UTF-8")
	}
	return rpc.As[rpc.Object](standard), nil
}

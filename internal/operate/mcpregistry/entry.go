package mcpregistry

import (
	"cmp"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/pages"
)

const (
	schemaURL = "https://static.modelcontextprotocol.io/schemas/2025-12-11/server.schema.json"
	// version is that of every entry, which holds only a URL of the gateway's and so never needs upgrading.
	version        = "1.0.0"
	maxDescription = 100
)

// entry is a ServerResponse of the API. It tells nothing of what lies behind the gateway's URL.
type entry struct {
	Server detail `json:"server"`
	Meta   struct {
		Official standing `json:"io.modelcontextprotocol.registry/official"`
	} `json:"_meta"`
}

type detail struct {
	Schema      string   `json:"$schema"`
	Name        string   `json:"name"`
	Title       string   `json:"title"`
	Description string   `json:"description"`
	Version     string   `json:"version"`
	Icons       []icon   `json:"icons,omitempty"`
	Remotes     []remote `json:"remotes"`
}

type standing struct {
	Status      string    `json:"status"`
	PublishedAt time.Time `json:"publishedAt"`
	UpdatedAt   time.Time `json:"updatedAt"`
	IsLatest    bool      `json:"isLatest"`
}

type icon struct {
	Source string `json:"src"`
	Type   string `json:"mimeType,omitempty"`
}

type remote struct {
	Type    string   `json:"type"`
	URL     string   `json:"url"`
	Headers []header `json:"headers,omitempty"`
}

// header is one that the client is to ask its user for.
type header struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	IsRequired  bool   `json:"isRequired"`
	IsSecret    bool   `json:"isSecret"`
}

func (g *Registry) entryOf(s *config.Server) (e entry) {
	e.Server = detail{
		Schema: schemaURL, Name: g.namespace() + "/" + s.Slug, Title: s.Name(), Version: version, Icons: g.icons(s),
		Description: cmp.Or(pages.Line(s.Description, maxDescription), "The MCP server "+s.Slug+"."),
		Remotes:     []remote{{"streamable-http", g.Config.PublicURL + "/" + s.Slug + "/mcp", headers(s)}},
	}
	e.Meta.Official = standing{"active", g.Config.Loaded.UTC(), g.Config.Loaded.UTC(), true}
	return e
}

// icons leaves out a file on a gateway without HTTPS, since the registry takes no other URL.
func (g *Registry) icons(s *config.Server) []icon {
	i := icon{Source: s.Icon}
	if s.Image != nil {
		i = icon{g.Config.PublicURL + s.IconURL(), s.Image.Type}
	}
	if !strings.HasPrefix(i.Source, "https:") {
		return nil
	}
	return []icon{i}
}

// headers returns none for a server at which a client can sign in by itself.
func headers(s *config.Server) []header {
	switch v := s.JWTValidation; {
	case s.Accepts(config.AcceptOAuth) || s.Accepts(config.AcceptAnonymous):
		return nil
	case s.Accepts(config.AcceptAPIKey):
		return []header{{"Authorization", "Bearer, a space, and your API key", true, true}}
	case v != nil:
		return []header{{v.Header(), "Bearer, a space, and a token from the server's identity provider", len(v.AuthorizationServers()) == 0, true}}
	}
	return []header{{"Authorization", "Bearer, a space, and a token from your identity provider", false, true}}
}

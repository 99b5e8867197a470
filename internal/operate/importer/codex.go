package importer

import (
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// readCodex reads Codex's config.toml. Codex expands nothing within a value, and names variables in fields of their own.
func (f *file) readCodex() {
	f.read(f.root.Object("mcp_servers"), f.project(), noSyntax, func(e *entry, in fields) {
		e.command, e.args, e.dir = in.text("command"), in.translated(in.rawList("args")), in.text("cwd")
		e.env = in.texts("env")
		for _, passed := range rpc.As[[]jsontext.Value](in.take("env_vars", '[')) {
			name := textOf(passed)
			if passed.Kind() == '{' {
				name = rpc.ParseObject(passed).String("name")
			}
			if _, set := e.env[name]; !set && name != "" {
				e.env[name] = e.variable(name)
			}
		}

		e.url, e.transport, e.headers = in.text("url"), config.TransportHTTP, in.texts("http_headers")
		for header, name := range sorted(in.texts("env_http_headers")) {
			e.setHeader(header, e.namedVariable(header, name))
		}
		if token := in.text("bearer_token"); token != "" {
			e.setHeader("Authorization", "Bearer "+token)
		}
		if name := in.text("bearer_token_env_var"); name != "" {
			e.setHeader("Authorization", "Bearer "+e.namedVariable("token", name))
		}
		e.readOAuth(in.object("oauth"))
		e.setOAuth("scope", strings.Join(in.translated(in.rawList("scopes")), " "))
		e.setOAuth("resource", in.text("oauth_resource"))

		e.timeout = in.duration("tool_timeout_sec", time.Second)
		e.readTools(in, "enabled_tools", "disabled_tools")
	})
}

// namedVariable is for a field that holds a variable's name, into which people also paste the secret itself.
func (e *entry) namedVariable(label, name string) string {
	if !isVariableName().MatchString(name) || name != strings.ToUpper(name) && looksSecret(name) {
		return e.secret(label, name)
	}
	return e.variable(name)
}

package importer

import (
	"regexp"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

var isMCPRemote = lazy(`(^|[/\\])mcp-remote(@[\w.-]+|\.cmd)?$`)

// unwrap replaces mcp-remote, which only relays a remote server and is not needed behind the gateway, by that server.
func (e *entry) unwrap() {
	at := slices.IndexFunc(append([]string{e.command}, e.args...), isMCPRemote().MatchString)
	if at < 0 || e.url != "" {
		return
	}
	args, strategy, used := e.args[at:], "", map[string]bool{}
	next := func() (arg string) {
		if len(args) > 0 {
			arg, args = args[0], args[1:]
		}
		return arg
	}
	for len(args) > 0 {
		switch arg := next(); {
		case arg == "--header":
			if name, value, ok := cut(next(), ":"); ok {
				e.setHeader(strings.TrimSpace(name), strings.TrimSpace(e.fillFromEnv(value, used)))
			} else {
				e.note("passes mcp-remote a header with no name, which was not carried over")
			}
		case arg == "--transport":
			strategy = next()
		case arg == "--ignore-tool":
			e.tools.deny(literal(next()))
		case arg == "--resource":
			e.setOAuth("resource", next())
		case arg == "--static-oauth-client-info" || arg == "--static-oauth-client-metadata":
			// JSON's other spelling of a dollar sign has not been escaped yet.
			client := rpc.As[rpc.Object]([]byte(strings.ReplaceAll(next(), `\u0024`, "$$")))
			if e.signsIn(); client == nil {
				e.note("passes %q to mcp-remote, which was not carried over", arg)
			}
			e.readOAuth(fields{entry: e, prefix: arg + " ", rest: client, translate: ownSyntax})
		case e.url == "" && (strings.HasPrefix(arg, "http") || strings.HasPrefix(arg, "${")):
			e.url = arg
		case strings.HasPrefix(arg, "-") && !slices.Contains([]string{"--allow-http", "--debug", "--silent"}, arg):
			flag, _, _ := strings.Cut(arg, "=")
			e.note("passes %q to mcp-remote, which was not carried over", flag)
		}
	}
	switch {
	case strategy == "http-only":
		e.transport = config.TransportHTTP
	case strategy == "sse-only", strategy == "sse-first" && !strings.HasSuffix(e.urlPath(), "/mcp"):
		e.transport = config.TransportSSE
	default: // it tries both
		e.transport = ""
	}
	// People use mcp-remote without a header because it signs them in.
	if len(e.headers) == 0 && strings.HasPrefix(withDefaults(e.url), "https:") {
		e.signsIn()
	}
	for name := range used {
		delete(e.env, name)
	}
	e.command, e.args, e.dir = "", nil, ""
}

// fillFromEnv expands ${NAME} from the entry's env, as mcp-remote does even if the client leaves it as text.
func (e *entry) fillFromEnv(value string, used map[string]bool) string {
	return regexp.MustCompile(`\$\$\{\w+\}|\$\$|\$\{[^}]*\}`).ReplaceAllStringFunc(value, func(match string) string {
		name := strings.Trim(match, "${}")
		if content, set := e.env[name]; set {
			used[name] = true
			return content
		}
		if isVariableName().MatchString(name) {
			return e.variable(name)
		}
		return match
	})
}

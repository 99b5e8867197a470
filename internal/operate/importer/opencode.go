package importer

import (
	"cmp"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// opencodeServers returns the servers under mcp, and under mcp.servers, where opencode 2 has them.
func (f *file) opencodeServers() rpc.Object {
	servers := f.root.Object("mcp")
	if nested := servers.Object("servers"); nested != nil && nested["type"].Kind() != '"' {
		delete(servers, "servers")
		for name, value := range nested {
			servers[name] = value
		}
	}
	if !servers.Object("timeout").Has("type") {
		delete(servers, "timeout")
	}
	return servers
}

func (f *file) isOpencode() bool {
	servers := f.opencodeServers()
	for name := range servers {
		if kind := servers.Object(name).String("type"); kind == "local" || kind == "remote" {
			return true
		}
	}
	return len(servers) > 0 && strings.HasPrefix(filepath.Base(f.Path), "opencode.")
}

// readOpencode reads opencode.json.
func (f *file) readOpencode() {
	rules := opencodeRules(f.root)
	f.read(f.opencodeServers(), f.project(), opencodeSyntax, func(e *entry, in fields) {
		readShared(e, in)
		for name, value := range in.texts("environment") {
			e.env[name] = value
		}
		in.take("oauth", 'f')
		timeouts := in.object("timeout")
		e.timeout = cmp.Or(e.timeout, timeouts.duration("execution", time.Millisecond))
		timeouts.noteRest()

		prefix := regexp.MustCompile(`[^\w-]`).ReplaceAllString(e.name, "_") + "_"
		for _, r := range rules {
			for _, pattern := range remainders(r.pattern, prefix) {
				e.applyRule(pattern, r.effect)
			}
		}
		if slices.ContainsFunc(e.tools.Deny, func(pattern string) bool { return strings.Contains(pattern, "_") }) {
			e.note("has tools.deny from opencode, which spells a dot in a tool's name as _; compare it with the server's own names")
		}
	})
	f.noteSettings("agent", "agents", "mode", "mcp.timeout")
}

// rule says allow, ask or deny for the tools whose name, as SERVER_TOOL, matches. The last rule that matches wins.
type rule struct{ pattern, effect string }

// opencodeRules merges the three places for rules. One in permission takes the place of its namesake in tools.
func opencodeRules(root rpc.Object) (rules []rule) {
	if effect := root.String("permission"); effect != "" {
		root = root.With("permission", rpc.Raw(map[string]string{"*": effect}))
	}
	for _, block := range []string{"tools", "permission"} {
		members := root.Object(block)
		for _, pattern := range rpc.Names(root[block]) {
			effect := textOf(members[pattern])
			if byInput := members.Object(pattern); byInput != nil {
				effect = byInput.String("*")
			}
			if at := slices.IndexFunc(rules, func(r rule) bool { return r.pattern == pattern }); at < 0 {
				rules = append(rules, rule{pattern, effect})
			} else if effect != "" {
				rules[at].effect = effect
			}
		}
	}
	for _, r := range rpc.As[[]rpc.Object](root["permissions"]) {
		if effect := r.String("effect"); effect == "deny" || r.String("resource") == "*" {
			rules = append(rules, rule{r.String("action"), effect})
		}
	}
	return rules
}

// remainders returns the patterns for what may follow the prefix in a name that the pattern matches.
func remainders(pattern, prefix string) (rests []string) {
	for i := range min(len(pattern), 256) {
		head, rest := pattern[:i], pattern[i:]
		if rest[0] == '*' { // a star can begin within the prefix, and go on after it
			head += "*"
		} else if strings.HasSuffix(head, "*") {
			continue
		}
		if policy.Match(head, prefix) {
			rests = append(rests, rest)
		}
	}
	return rests
}

// applyRule adds a rule that wins over those before it. The gateway has no exception to a denial, so that stays denied.
func (e *entry) applyRule(pattern, effect string) {
	t := &e.tools
	switch effect {
	case "":
		return
	case "ask":
		e.note("has tools for which opencode asks first, which the gateway does not")
	case "allow", "true":
	default:
		if pattern == "*" {
			*t = tools{Allow: names{}}
		} else {
			t.deny(pattern)
		}
		return
	}
	if pattern == "*" {
		*t = tools{}
		return
	}
	t.Deny = slices.DeleteFunc(t.Deny, func(denied string) bool { return denied == escape(pattern) })
	if slices.ContainsFunc(t.Deny, func(denied string) bool { return policy.Match(denied, pattern) || policy.Match(pattern, denied) }) {
		e.note("allows %q as an exception to a denial, which was not carried over", pattern)
	}
	if t.Allow != nil {
		e.allow(pattern)
	}
}

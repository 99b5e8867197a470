package condition

import (
	"fmt"
	"net/netip"
	"net/url"
	"path"
	"strings"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

// within fails for a path that servers may place differently, so that it is safe in rules that allow a folder and in those that forbid one.
func within(file, folder value) value {
	name, root := string(file.(types.String)), path.Clean(string(folder.(types.String)))
	if strings.ContainsAny(name, "\\\x00") || strings.HasPrefix(name, "~") || name != strings.TrimSpace(name) {
		return types.NewErr("the path has a backslash or NUL, starts with ~, or has space around it")
	}
	if name = path.Clean(name); path.IsAbs(name) != path.IsAbs(root) || name == ".." || strings.HasPrefix(name, "../") {
		return types.NewErr("it cannot be told where a relative path leads")
	}
	return types.Bool(root == "." || name == root || strings.HasPrefix(name, strings.TrimSuffix(root, "/")+"/"))
}

// host fails for a URL in which parsers may find different hosts.
func host(address value) value {
	text := string(address.(types.String))
	u, err := url.Parse(text)
	if err != nil || u.User != nil || strings.Contains(text, `\`) {
		return types.NewErr("the URL is malformed, or has a user name or a backslash")
	}
	name := strings.TrimSuffix(u.Hostname(), ".")
	if ip, err := netip.ParseAddr(name); err == nil && ip.Zone() == "" {
		return types.String(ip.Unmap().String())
	}
	plain := strings.Trim(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_") == ""
	name = strings.ToLower(name)
	if last := name[strings.LastIndexByte(name, '.')+1:]; !plain || strings.Trim(last, "0123456789") == "" || strings.HasPrefix(last, "0x") {
		return types.NewErr("the URL has no host, or one that is neither a name in ASCII nor an address in its usual form")
	}
	return types.String(name)
}

// Earlier is the question whether the person has lately called one of some tools. Server and Tools are patterns.
type Earlier struct {
	Server, Tools string
	Within        time.Duration
}

// Key is the member of the variable History that holds the answer.
func (e Earlier) Key() string { return fmt.Sprintf("%s %s %s", e.Within, e.Server, e.Tools) }

func parseEarlier(key string) Earlier {
	within, rest, _ := strings.Cut(key, " ")
	server, tools, _ := strings.Cut(rest, " ")
	span, _ := time.ParseDuration(within) // Key has written it
	return Earlier{server, tools, span}
}

// expandCalled takes only literals, because the gateway must know beforehand which calls to remember, and for how long.
func expandCalled(build cel.MacroExprFactory, _ ast.Expr, args []ast.Expr) (ast.Expr, *cel.Error) {
	e := Earlier{Server: literal(args[0]), Tools: literal(args[1])}
	if span := args[2].AsCall(); args[2].Kind() == ast.CallKind && span.FunctionName() == "duration" && len(span.Args()) == 1 {
		e.Within, _ = time.ParseDuration(literal(span.Args()[0]))
	}
	if e.Server == "" || e.Tools == "" || e.Within <= 0 || strings.ContainsAny(e.Server+e.Tools, " |^[]{}") {
		return nil, build.NewError(args[0].ID(), "called takes two patterns and a duration in h, m or s, all written out, as in called('mail', 'read_*', duration('1h'))")
	}
	return build.NewCall(operators.Index, build.NewIdent(History), build.NewLiteral(types.String(e.Key()))), nil
}

package importer

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// entry is one server of the client's file.
type entry struct {
	name, slug string
	fields     rpc.Object
	result     *Result
	variables  map[string]bool // the names that have been given out
}

func (e *entry) note(format string, args ...any) {
	if text := fmt.Sprintf("%q ", e.name) + fmt.Sprintf(format, args...) + "."; !slices.Contains(e.result.Notes, text) {
		e.result.Notes = append(e.result.Notes, text)
	}
}

// texts reads an object whose values people also write as numbers and booleans.
func (e *entry) texts(field string) map[string]string {
	texts := map[string]string{}
	for name, value := range e.fields.Object(field) {
		if value.Kind() != 'n' {
			texts[name] = textOf(value)
		}
	}
	return texts
}

func textOf(value jsontext.Value) string {
	if value.Kind() == '"' {
		return rpc.As[string](value)
	}
	return string(value)
}

// commandLine returns the program and its arguments. Cursor also takes a whole command line as the command.
func (e *entry) commandLine() (command string, args []string) {
	command = strings.TrimSpace(e.fields.String("command"))
	for _, arg := range rpc.As[[]jsontext.Value](e.fields["args"]) {
		args = append(args, textOf(arg))
	}
	line := command + " " + e.fields.String("args")
	split := regexp.MustCompile(`(?:"[^"]*"|'[^']*'|\S)+`).FindAllString
	words := split(line, -1)
	if len(args) > 0 || len(words) < 2 {
		return command, args
	}
	if strings.ContainsAny(words[0], `/\`) && !strings.ContainsAny(words[0], `"'`) { // a path may have spaces, so only a flag surely ends it
		end := len(command)
		if at := regexp.MustCompile(`\s--?\w`).FindStringIndex(command); at != nil {
			end = at[0]
		}
		words = append([]string{command[:end]}, split(line[end:], -1)...)
	}
	for i, word := range words {
		words[i] = regexp.MustCompile(`"([^"]*)"|'([^']*)'`).ReplaceAllString(word, "$1$2")
	}
	return words[0], words[1:]
}

func (e *entry) convert() *server {
	f := e.fields
	if rpc.As[bool](f["disabled"]) || string(f["enabled"]) == "false" {
		e.note("is disabled, and was left out")
		return nil
	}
	s, url := &server{}, cmp.Or(f.String("url"), f.String("serverUrl"), f.String("httpUrl"))
	command, args := e.commandLine()
	wrapper := slices.IndexFunc(append([]string{command}, args...), regexp.MustCompile(`(^|[/\\])mcp-remote(@[\w.-]+|\.cmd)?$`).MatchString)
	switch {
	case url != "":
		e.remote(s, url, cmp.Or(f.String("type"), f.String("transport")), e.texts("headers"))
	case wrapper >= 0:
		e.unwrap(s, args[wrapper:])
	case command != "":
		e.local(s, command, args)
	}
	if s.URL+s.Command == "" {
		e.note("has no command and no http or https URL, and was left out")
		return nil
	}
	if denied := claims.Set(f).Strings("disabledTools"); len(denied) > 0 {
		for i, tool := range denied {
			denied[i] = strings.ReplaceAll(tool, "$", "$$")
		}
		s.Tools = &tools{denied}
	}
	for _, field := range slices.Sorted(maps.Keys(f)) {
		if !slices.Contains([]string{
			"url", "serverUrl", "httpUrl", "type", "transport", "headers", "command", "args", "env", "cwd", "disabled", "enabled", "disabledTools", "oauth", "auth",
		}, field) {
			e.note("has %q, which was not carried over", field)
		}
	}
	return s
}

func (e *entry) remote(s *server, url, kind string, headers map[string]string) {
	if url = strings.TrimSpace(url); !strings.HasPrefix(url, "http://") && !strings.HasPrefix(url, "https://") && !strings.HasPrefix(url, "${") {
		return
	}
	if userinfo := cmp.Or(rawPassword().FindString(url), regexp.MustCompile(`^\w+://[^/]*@`).FindString(url)); userinfo != "" {
		url = url[:strings.Index(url, "//")+2] + url[len(userinfo):]
		e.note("has a user name and password in its URL, which were left out; put them in an Authorization header")
	}
	url, _, _ = strings.Cut(url, "#") // no client sends a fragment
	path, _, _ := strings.Cut(url, "?")
	if s.URL = e.url(url); strings.HasPrefix(kind, "sse") || kind == "" && strings.HasSuffix(strings.TrimSuffix(path, "/"), "/sse") {
		s.Transport = "sse"
	}
	s.Headers = map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		if regexp.MustCompile(`(?i)^(accept(-encoding)?|content-(type|length)|connection|host|mcp-.*)$`).MatchString(name) {
			e.note("has the header %q, which was left out because the gateway sets it", name)
		} else {
			s.Headers[name] = e.header(name, headers[name])
		}
	}
	if client := claims.Set(e.fields.Object(map[bool]string{true: "oauth", false: "auth"}[e.fields["oauth"] != nil])); client != nil {
		e.oauth(s, client)
	}
	if s.AuthType == "" && len(s.Headers) == 0 {
		e.note("has no credential; if users sign in to it, add auth_type: oauth_auto")
	}
}

func (e *entry) oauth(s *server, client claims.Set) {
	s.AuthType, s.OAuth, s.Always, s.Headers = "oauth_auto", map[string]string{}, s.Headers, nil
	if id := client.String("client_id", "clientId", "CLIENT_ID"); id != "" {
		s.OAuth["client_id"] = e.plain(id)
		e.note("has an OAuth client of its own; add the gateway's /oauth/upstream-callback to its redirect URIs")
	}
	if secret := client.String("client_secret", "clientSecret", "CLIENT_SECRET"); secret != "" {
		s.OAuth["client_secret"] = e.secret("client secret", secret)
	}
	if scopes := slices.Concat(client.Strings("scopes"), client.Strings("scope")); len(scopes) > 0 {
		s.OAuth["scope"] = e.plain(strings.Join(scopes, " "))
	}
}

// unwrap reads the arguments of mcp-remote, which only relays a remote server and is not needed behind the gateway.
func (e *entry) unwrap(s *server, args []string) {
	var url, kind string
	var client claims.Set
	headers, env := map[string]string{}, e.texts("env")
	for i := 0; i < len(args); i++ {
		flag, value := args[i], ""
		if i+1 < len(args) {
			value = args[i+1]
		}
		switch {
		case flag == "--header":
			name, text, _ := strings.Cut(value, ":")
			for variable, content := range env { // mcp-remote fills these in from the entry's env
				text = strings.ReplaceAll(text, "${"+variable+"}", content)
			}
			headers[strings.TrimSpace(name)] = strings.TrimSpace(text)
			i++
		case flag == "--transport":
			kind = value
			i++
		case flag == "--static-oauth-client-info":
			client, _ = claims.Parse([]byte(value)) // a file name gives no client, and the user is asked to sign in all the same
			i++
		case url == "" && (strings.HasPrefix(flag, "http") || strings.HasPrefix(flag, "${")):
			url = flag
		case strings.HasPrefix(flag, "-") && !slices.Contains([]string{"--allow-http", "--debug", "--silent"}, flag):
			name, _, _ := strings.Cut(flag, "=")
			e.note("passes %q to mcp-remote, which was not carried over", name)
		}
	}
	// People use mcp-remote without a header because it signs them in.
	if client == nil && len(headers) == 0 && strings.HasPrefix(url, "https:") {
		client = claims.Set{}
	}
	if client != nil {
		s.AuthType = "oauth_auto"
	}
	if e.remote(s, url, kind, headers); client != nil {
		e.oauth(s, client)
	}
}

func (e *entry) local(s *server, command string, args []string) {
	if secretWithin().MatchString(command) {
		e.note("has a secret within its command, and needs a variable for all of it; move the secret to env")
		s.Command = e.secret("command", command)
	} else {
		s.Command = e.plain(command)
	}
	e.note("will not be told the folders that a client has open; if it needs them, and its callers may choose them, add roots: client")
	s.Dir, s.Env = e.plain(e.fields.String("cwd")), map[string]string{}
	for i, arg := range args {
		name, value, assigned := strings.Cut(arg, "=")
		switch {
		case strings.Contains(name, "://") && !strings.Contains(arg, " "):
			arg = e.url(arg)
		case assigned && regexp.MustCompile(`^[\w.-]+$`).MatchString(name):
			arg = name + "=" + e.setting(name, value)
		case i > 0 && strings.HasPrefix(args[i-1], "-") && !strings.Contains(args[i-1], "=") && !strings.HasPrefix(arg, "-"):
			arg = e.setting(args[i-1], arg)
		default:
			arg = e.setting(fmt.Sprintf("arg %d", i+1), arg)
		}
		s.Args = append(s.Args, arg)
	}
	env := e.texts("env")
	for _, name := range slices.Sorted(maps.Keys(env)) {
		s.Env[name] = e.setting(name, env[name])
	}
}

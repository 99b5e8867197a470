package importer

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/mcpgw/mcpgw/internal/config"
)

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
	Timeout   string            `yaml:"timeout,omitempty"`
	Tools     tools             `yaml:"tools,omitempty"`
}

// rewrite replaces each value that can hold a variable.
func (s *server) rewrite(change func(string) string) {
	s.URL, s.Command, s.Dir = change(s.URL), change(s.Command), change(s.Dir)
	for i, arg := range s.Args {
		s.Args[i] = change(arg)
	}
	for _, values := range []map[string]string{s.Env, s.OAuth, s.Headers, s.Always} {
		for name, value := range sorted(values) {
			values[name] = change(value)
		}
	}
}

// server returns the entry without its secrets, or the reason to leave it out.
func (e *entry) server() (*server, error) {
	if e.disabled {
		return nil, errors.New("is disabled")
	}
	e.unwrap()
	e.url = strings.TrimSpace(e.url)
	var s *server
	switch {
	case regexp.MustCompile(`^((?i:https?)://|\$\{)`).MatchString(e.url):
		s = e.remote()
	case e.url == "" && e.command != "":
		s = e.local()
	default:
		return nil, errors.New("has no command and no http or https URL")
	}
	if s.Tools = e.tools; s.Tools.Allow != nil && len(s.Tools.Allow) == 0 {
		e.note("has all of its tools turned off; list those that you want in tools.allow")
	}
	if e.timeout > 0 {
		s.Timeout = e.timeout.String()
	}
	s.rewrite(e.settle)
	if e.slug != e.name {
		e.note("is named %s here", e.slug)
	}
	return s, nil
}

func (e *entry) remote() *server {
	for name := range sorted(e.env) {
		e.note("has %q in its environment, which a remote server does not get", name)
	}
	if e.command+e.dir != "" || len(e.args) > 0 {
		e.note("has a URL, so its command, args and cwd were not carried over")
	}
	s := &server{Headers: map[string]string{}}
	if e.speaksSSE() {
		s.Transport = config.TransportSSE
	}
	url := e.url
	if scheme, _, rest, ok := cutUserinfo(url); ok {
		url = scheme + rest
		e.note("has a user name and password in its URL, which were left out; put them in an Authorization header")
	}
	url, _, _ = cut(url, "#") // no client sends a fragment
	s.URL = e.address(url)

	authorized := false
	for name, value := range sorted(e.headers) {
		switch {
		case !httpguts.ValidHeaderFieldName(name): // it may be a whole header, with its secret
			e.note("has a header whose name is not valid, which was left out")
		case regexp.MustCompile(`(?i)^(accept(-encoding)?|content-(type|length)|connection|host|mcp-.*)$`).MatchString(name):
			e.note("has the header %q, which was left out because the gateway sets it", name)
		default:
			s.Headers[name] = e.header(name, value)
			authorized = authorized || strings.EqualFold(name, "Authorization")
		}
	}
	switch {
	case e.oauth != nil && authorized:
		e.note("has an Authorization header, so its OAuth settings were not carried over")
	case e.oauth != nil:
		s.AuthType, s.OAuth, s.Always, s.Headers = config.AuthOAuthAuto, e.oauthMetadata(), s.Headers, nil
	case len(s.Headers) == 0:
		e.note("has no credential; if users sign in to it, add auth_type: oauth_auto")
	}
	return s
}

// setHeader replaces a header, in whatever letter case the entry has it.
func (e *entry) setHeader(name, value string) {
	maps.DeleteFunc(e.headers, func(other, _ string) bool { return strings.EqualFold(other, name) })
	e.headers[name] = value
}

// speaksSSE goes by the URL's last segment if the client would try both transports.
func (e *entry) speaksSSE() bool {
	return e.transport == config.TransportSSE || e.transport == "" && strings.HasSuffix(e.urlPath(), "/sse")
}

func (e *entry) urlPath() string {
	path, _, _ := strings.Cut(withDefaults(e.url), "?")
	path, _, _ = strings.Cut(path, "#")
	return strings.TrimRight(path, "/ ")
}

func (e *entry) local() *server {
	if len(e.headers) > 0 || e.oauth != nil {
		e.note("is a command, so its headers and OAuth settings were not carried over")
	}
	s := &server{Command: expandTilde(e.command), Dir: e.workingDir(), Env: map[string]string{}}
	if text := literal(e.command); secretWithin().MatchString(text) || strings.Contains(text, " ") && looksSecret(text) {
		e.note("has a secret within its command, and needs a variable for all of it; move the secret to env")
		s.Command = e.secret("command", e.command)
	}
	for i := range e.args {
		s.Args = append(s.Args, e.argument(i))
	}
	for name, value := range sorted(e.env) {
		s.Env[name] = e.setting(name, expandTilde(value))
	}
	for i, arg := range e.args {
		_, set := e.env[arg]
		if i > 0 && passesOn(e.args[i-1], arg) && !set && slices.Contains(e.args[:i], "run") {
			e.note("passes on %s, which a process gets only if you add it to env", arg)
		}
	}
	e.note("will not be told the folders that a client has open; if it needs them, and its callers may choose them, add roots: client")
	return s
}

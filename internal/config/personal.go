package config

import (
	"maps"
	"slices"
	"strings"
)

// UserSecret describes a value that each person gives for themselves.
type UserSecret struct {
	Label   string `json:"label"`                 // what the form calls the secret
	HelpURL string `json:"help_url" config:"url"` // a page that says how to get one
}

// The values of connection.
const (
	ConnectionPersonal = "personal"
	ConnectionShared   = "shared"
)

// hole stands on both sides of the name in a ${user:NAME}. No header or variable can hold it, and expand lets none through.
const hole = "\x00"

// takesHoles reports whether ${user:NAME} may stand in the value at path.
func takesHoles(path string) bool {
	parts := strings.SplitN(path, "/", 4)
	return len(parts) == 4 && parts[0] == "servers" && (parts[2] == "headers" || parts[2] == "env")
}

func fill(template string, value func(name string) string) string {
	parts := strings.Split(template, hole)
	for i := 1; i < len(parts); i += 2 {
		parts[i] = value(parts[i])
	}
	return strings.Join(parts, "")
}

func withoutHoles(template string) string { return fill(template, func(string) string { return "x" }) }

// Connects reports whether the server is of no use until someone has connected an account.
func (s *Server) Connects() bool { return s.AuthType == AuthOAuthAuto || len(s.UserSecrets) > 0 }

// NeedsPerson reports whether each caller has an account of their own at the server, which a service cannot.
func (s *Server) NeedsPerson() bool { return s.Connects() && s.Connection != ConnectionShared }

// With returns the server as it is for a person who has given these secrets.
func (s *Server) With(secrets map[string]string) *Server {
	own := *s
	own.UserSecrets, own.Headers, own.Env, own.Secrets = nil, maps.Clone(s.Headers), maps.Clone(s.Env), slices.Collect(maps.Values(secrets))
	for _, values := range []map[string]string{own.Headers, own.Env} {
		for name, template := range values {
			values[name] = fill(template, func(name string) string { return secrets[name] })
		}
	}
	return &own
}

// checkPersonal leaves in UserSecrets exactly the names that are used.
func (l *loader) checkPersonal(path string, s *Server) {
	used := map[string]*UserSecret{}
	for _, template := range slices.Concat(slices.Collect(maps.Values(s.Headers)), slices.Collect(maps.Values(s.Env))) {
		fill(template, func(name string) string {
			if used[name] = s.UserSecrets[name]; used[name] == nil {
				used[name] = &UserSecret{}
			}
			return ""
		})
	}
	for name, described := range s.UserSecrets {
		at := path + "/user_secrets/" + name
		if l.url(at+"/help_url", described.HelpURL, false); used[name] == nil {
			l.errorf(at, "no value of headers or env has ${user:%s}", name)
		}
	}
	switch s.UserSecrets = used; {
	case len(used) == 0:
	case s.Shared:
		l.errorf(path+"/shared", "one shared process serves everyone, so it cannot have one person's ${user:…}")
	case used["csrf"] != nil:
		l.errorf(path, "${user:csrf} has the name of a field of the gateway's own; choose another")
	case strings.Contains(s.Env["PATH"], hole):
		l.errorf(path+"/env/PATH", "a person who gives PATH would choose the program that runs")
	case s.AuthType != AuthHeaders && len(s.Headers) > 0:
		l.errorf(path+"/headers", "${user:…} is the server's credential, and cannot stand beside auth_type: %s", s.AuthType)
	case len(used) > 16:
		l.errorf(path, "a server asks a person for at most 16 secrets")
	}
	if s.Connection != "" {
		l.keyword(path+"/connection", &s.Connection, connections)
	}
	if s.Connection == ConnectionShared && s.AuthType != AuthOAuthAuto {
		l.errorf(path+"/connection", "connection: shared works only with auth_type: oauth_auto")
	}
}

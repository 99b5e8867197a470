package redact

import (
	"encoding/base64"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
)

const (
	// shortestNamed is the length from which a value is a secret because of its name.
	shortestNamed = 16
	// Shortest is the length below which nothing is taken out of a result, since it would be found in every one.
	Shortest = 4
)

func lazy(pattern string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(pattern) })
}

var (
	secretName = lazy(`(?i)token($|[^i]|i[^z])|secret|passw|passphrase|credential|cookie|signature|authoriz|authentic|key$|.pwd|(^|[^a-z])(keys?|o?auth|pat|pass|sig|jwt|dsn|bearer|session)($|[^a-z])`)
	// placeName says where a secret is kept or used. Results are full of such paths and addresses.
	placeName  = lazy(`(?i)^--no-|[^a-z](file|path|dir|sock|url|uri|endpoint|host|domain)$|^oldpwd$`)
	authScheme = lazy(`^([A-Za-z][\w-]{0,24} +)\S{8,}$`)
	// assignment is how an argument or a connection string names a value: --token=…, TOKEN=… or a header.
	assignment = lazy(`^([\w.-]+)[=:](.+)$`)
)

// Of returns the secrets in a server's settings: a person's own, and long values under names that suggest one.
func Of(s *config.Server) []string {
	found := finds(slices.Clone(s.Secrets))
	found.inURL(s.URL)
	for _, values := range []map[string]string{s.Headers, s.PassthroughHeaders, s.Env} {
		for name, value := range values {
			found.named(name, value)
		}
	}
	for i, arg := range s.Args {
		found.named("", arg)
		if i > 0 && strings.HasPrefix(s.Args[i-1], "-") && !strings.Contains(s.Args[i-1], "=") && !strings.HasPrefix(arg, "--") {
			found.named(s.Args[i-1], arg)
		}
	}
	return slices.DeleteFunc(found, func(v string) bool { return len(v) < Shortest })
}

// Suspects returns what Of does, and whatever else of the settings could be a secret under any name. It suits error pages
// and logs, where taking out too much does no harm. Hosted servers often have their secret in the URL's path.
func Suspects(s *config.Server) []string {
	found := slices.Concat(Of(s), s.Secrets)
	add := func(value string, shortest int) {
		if len(value) >= shortest {
			found = append(found, value)
		}
	}
	if u, err := url.Parse(s.URL); err == nil {
		for part := range strings.FieldsFuncSeq(u.RequestURI(), func(r rune) bool { return strings.ContainsRune("/?&=", r) }) {
			add(part, 12)
		}
	}
	for _, headers := range []map[string]string{s.Headers, s.PassthroughHeaders} {
		for _, value := range headers {
			add(value[strings.LastIndexByte(value, ' ')+1:], 12)
		}
	}
	for name, value := range s.Env {
		for line := range strings.Lines(value) {
			if name != "PATH" && name != "HOME" {
				add(strings.TrimSpace(line), 8)
			}
		}
	}
	for _, value := range found { // as a server logs the URL that it has built
		if escaped := url.QueryEscape(value); escaped != value {
			found = append(found, escaped)
		}
	}
	return found
}

type finds []string

// named adds a value if its name suggests a secret, and the parts of it that have such names of their own.
func (f *finds) named(name, value string) {
	if value = strings.TrimSpace(value); len(value) < shortestNamed {
		return
	}
	f.inURL(value)
	isObject := f.inObject(value)
	if !secretName().MatchString(name) || placeName().MatchString(name) {
		if !isObject {
			f.inAssignments(value)
		}
		return
	}
	scheme := ""
	if parts := authScheme().FindStringSubmatch(value); parts != nil {
		scheme = parts[1]
	}
	*f = append(*f, value[len(scheme):])
	switch {
	case strings.HasPrefix(strings.ToLower(scheme), "basic"):
		pair, _ := base64.StdEncoding.DecodeString(value[len(scheme):])
		user, password, _ := strings.Cut(string(pair), ":")
		if password == "" { // many APIs take their key as the user's name
			password = user
		}
		f.named("password", password)
	case strings.EqualFold(name, "cookie"):
		for cookie := range strings.SplitSeq(value, ";") {
			_, content, _ := strings.Cut(cookie, "=")
			f.named("secret", content)
		}
	case strings.Contains(value, "\n") && !isObject:
		for line := range strings.Lines(value) {
			if !strings.HasPrefix(line, "-----") { // the frame of every PEM block
				f.named(name, line)
			}
		}
	}
}

// inAssignments looks at the values in NAME=VALUE, in a header, and in a list of the former.
func (f *finds) inAssignments(text string) {
	items := strings.FieldsFunc(text, func(r rune) bool { return r == ';' || r == ' ' })
	if name, value, ok := strings.Cut(text, ":"); ok && !strings.ContainsAny(name, " ;") && secretName().MatchString(name[strings.LastIndexByte(name, '=')+1:]) && !strings.HasPrefix(value, "//") {
		f.named(name, value)
		return
	}
	for _, item := range items {
		if parts := assignment().FindStringSubmatch(item); parts != nil {
			f.named(parts[1], parts[2])
		}
	}
}

// inURL looks at the password and the query of a URL, both as they are written and as they are meant.
func (f *finds) inURL(text string) {
	u, err := url.Parse(text)
	if err != nil || u.Host == "" {
		return
	}
	if password, ok := u.User.Password(); ok {
		_, written, _ := strings.Cut(u.User.String(), ":")
		f.named("password", password)
		f.named("password", written)
	} else {
		f.named("token", u.User.Username())
	}
	for param := range strings.SplitSeq(u.RawQuery, "&") {
		name, written, _ := strings.Cut(param, "=")
		meant, _ := url.QueryUnescape(written)
		if f.named(name, written); meant != written {
			f.named(name, meant)
		}
	}
}

// inObject looks at the members of a JSON object, such as a service account's key, and reports whether text is one.
func (f *finds) inObject(text string) bool {
	var members map[string]jsontext.Value
	if !strings.HasPrefix(text, "{") || json.Unmarshal([]byte(text), &members) != nil {
		return false
	}
	for name, raw := range members {
		var value string
		if json.Unmarshal(raw, &value) == nil {
			f.named(name, value)
		} else {
			f.inObject(string(raw))
		}
	}
	return true
}

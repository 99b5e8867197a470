package importer

import (
	"fmt"
	"regexp"
	"strings"
	"sync"
)

// The patterns are compiled when a file is imported, and not whenever the gateway starts.
var (
	reference    = lazy(`\$\{([^}]*)\}`)
	withFallback = lazy(`(\$\{[^}]*?):-[^}]*\}`)
	secretName   = lazy(`(?i)token|secret|passw|pwd|key|credential|auth|cookie|session|dsn|signature|headers?\b|config$|(^|[^a-z])(pat|pass|sig|code)($|[^a-z])`)
	// A long run with both letters and digits, or a well-known prefix, is taken for a secret wherever it stands.
	secretValue = lazy(`\b(sk|pk|rk|ghp|gho|ghs|github_pat|glpat|xox[a-z]|ntn|lin_api|secret)[-_]\w|\beyJ|(?i:bearer) \S|://[^/\s]*:[^/\s]*@|^[\w.-]+:[^\s@/]+@[\w.-]+[(/]`)
	// A script, a connection string or a JSON text can name a secret within itself.
	secretWithin = lazy(`(?i)(token|secret|passw(or)?d|pwd|key)(=|"\s*:\s*)["']?[^\s"'$]|(^|\s)--[\w-]*(token|secret|passw(or)?d|key)\s+[^\s$-]`)
	// A password that was not escaped can hold a slash or a question mark.
	rawPassword = lazy(`^[\w+.-]+://[^/:@\s]*:\d*[^\d/?#\s]\S*@`)
	longRun     = lazy(`[A-Za-z0-9+_=]{20,}|[0-9a-fA-F-]{32,}`)
	notInName   = lazy(`[^A-Z0-9]+`)
)

func lazy(pattern string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(pattern) })
}

func looksSecret(value string) bool {
	for _, run := range longRun().FindAllString(value, -1) {
		if strings.ContainsAny(run, "0123456789") && strings.Trim(run, "0123456789") != "" {
			return true
		}
	}
	return secretValue().MatchString(value) || secretWithin().MatchString(value)
}

func variableName(text string) string {
	name := strings.Trim(notInName().ReplaceAllString(strings.ToUpper(text), "_"), "_")
	if name == "" || name[0] <= '9' {
		return "MCP_" + name
	}
	return name
}

// plain keeps a value. It rewrites the clients' ways of naming a variable, and escapes any other dollar sign.
func (e *entry) plain(value string) string {
	var out strings.Builder
	for {
		at := reference().FindStringSubmatchIndex(value)
		if at == nil {
			return out.String() + strings.ReplaceAll(value, "$", "$$")
		}
		out.WriteString(strings.ReplaceAll(value[:at[0]], "$", "$$"))
		out.WriteString(e.variable(value[at[2]:at[3]]))
		value = value[at[1]:]
	}
}

func (e *entry) variable(reference string) string {
	name, fallback, hasFallback := strings.Cut(strings.TrimPrefix(reference, "env:"), ":-")
	switch {
	case name == "userHome":
		return "${HOME}"
	case name == "pathSeparator" || name == "/":
		return "/"
	case strings.HasPrefix(name, "workspaceFolder") || !regexp.MustCompile(`^[A-Za-z_]\w*$`).MatchString(name):
		own := variableName(strings.Replace(strings.TrimPrefix(name, "input:"), "workspaceFolder", "workspace folder", 1))
		e.note("needs %s set to what the editor filled in for %q", own, name)
		return "${" + own + "}"
	case hasFallback && !strings.Contains(fallback, "$") && !looksSecret(fallback) && !secretName().MatchString(name):
		return "${" + name + ":-" + fallback + "}"
	}
	e.note("needs %s in the gateway's environment", name)
	return "${" + name + "}"
}

// secret replaces a value by a variable, unless it is one already.
func (e *entry) secret(label, value string) string {
	if reference().ReplaceAllString(value, "") == "" {
		return e.plain(withFallback().ReplaceAllString(value, "$1}")) // a fallback is the secret itself
	}
	base := variableName(label)
	if prefix := variableName(e.slug); !strings.HasPrefix(base, prefix) {
		base = prefix + "_" + strings.TrimPrefix(base, "MCP_")
	}
	name := base
	for n := 2; e.variables[name]; n++ {
		name = fmt.Sprintf("%s_%d", base, n)
	}
	e.variables[name] = true
	e.note("needs %s set to its %q, which is a secret and was not copied", name, strings.TrimLeft(label, "-"))
	return "${" + name + "}"
}

// setting is for a value that may or may not be a secret. In doubt it is one.
func (e *entry) setting(name, value string) string {
	harmless := value == "true" || value == "false" || regexp.MustCompile(`^[A-Z_]+$`).MatchString(value) && name == "-e" // docker's -e NAME
	if !harmless && (secretName().MatchString(name) || looksSecret(reference().ReplaceAllString(value, ""))) {
		return e.secret(name, value)
	}
	if strings.Contains(value, "://") {
		return e.url(value)
	}
	return e.plain(value)
}

// header takes every header for a secret, but for a few that never are.
func (e *entry) header(name, value string) string {
	if scheme, rest, ok := strings.Cut(value, " "); ok && regexp.MustCompile(`(?i)^(bearer|basic|token|apikey)$`).MatchString(scheme) {
		return scheme + " " + e.secret("token", strings.TrimSpace(rest))
	}
	if regexp.MustCompile(`(?i)^user-agent$|version$|toolsets$|readonly$|region$`).MatchString(name) {
		return e.plain(value)
	}
	return e.secret(name, value)
}

// url replaces a password, secret query values, and path segments that look random.
func (e *entry) url(value string) string {
	if front := rawPassword().FindString(value); front != "" {
		scheme, userinfo, _ := strings.Cut(strings.TrimSuffix(front, "@"), "://")
		_, rest, _ := strings.Cut(e.url(scheme+"://"+value[len(front):]), "://")
		return scheme + "://" + e.secret("user and password", userinfo) + "@" + rest
	}
	address, query, hasQuery := strings.Cut(value, "?")
	segments := strings.Split(address, "/")
	for i, segment := range segments {
		at := strings.LastIndexByte(segment, '@')
		switch {
		case i == 2 && at >= 0:
			segments[i] = e.secret("user and password", segment[:at]) + e.plain(segment[at:])
		case i > 2 && looksSecret(reference().ReplaceAllString(segment, "")):
			segments[i] = e.secret("URL path", segment)
		default:
			segments[i] = e.plain(segment)
		}
	}
	if !hasQuery {
		return strings.Join(segments, "/")
	}
	params := strings.Split(query, "&")
	for i, param := range params {
		if name, text, ok := strings.Cut(param, "="); ok {
			params[i] = e.plain(name) + "=" + e.setting(name, text)
		} else {
			params[i] = e.setting("URL query", param)
		}
	}
	return strings.Join(segments, "/") + "?" + strings.Join(params, "&")
}

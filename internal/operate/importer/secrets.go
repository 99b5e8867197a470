package importer

import (
	"cmp"
	"fmt"
	"strings"
)

var (
	secretName = lazy(`(?i)token|secret|passw|pwd|key|credential|auth|cookie|session|dsn|signature|headers?\b|config$|(^|[^a-z])(pat|pass|sig|code)($|[^a-z])`)
	// A long run with both letters and digits, or a well-known prefix, is taken for a secret wherever it stands.
	secretValue = lazy(`\b(sk|pk|rk|ghp|gho|ghs|github_pat|glpat|xox[a-z]|ntn|lin_api|secret)[-_]\w|\beyJ|(?i:bearer) \S|://[^/\s]*:[^/\s]+@|^[\w.-]+:[^\s@/]+@[\w.-]+[(/]`)
	// A script, a connection string or a JSON text can name a secret within itself.
	secretWithin = lazy(`(?i)(token|secret|passw(or)?d|pwd|key)(=|"\s*:\s*)["']?[^\s"'$]|(^|\s)--[\w-]*(token|secret|passw(or)?d|key)\s+[^\s$-]`)
	longRun      = lazy(`[A-Za-z0-9+_=]{20,}|[0-9a-fA-F-]{32,}`)
	// The first form is for a password that was not escaped, which can hold a slash or a question mark.
	userinfo       = lazy(`^([\w+.-]+://)([^/:@\s]*:\d*[^\d/?#\s]\S*|[^/]*)@`)
	authScheme     = lazy(`(?i)^(bearer|basic|token|apikey) +`)
	harmlessHeader = lazy(`(?i)^user-agent$|version$|toolsets$|readonly$|region$`)
	plainlyAPath   = lazy(`^(\.\.?|\$\{(HOME|WORKSPACE_FOLDER)\})/`)
	flagOrName     = lazy(`^[\w.-]+$`)
	capitalName    = lazy(`^[A-Z_]+$`)
)

func looksSecret(text string) bool {
	for _, run := range longRun().FindAllString(text, -1) {
		if strings.ContainsAny(run, "0123456789") && strings.Trim(run, "0123456789") != "" {
			return true
		}
	}
	return secretValue().MatchString(text) || secretWithin().MatchString(text)
}

// isSecretDefault judges the default of a variable. A URL is judged by its parts, whatever the variable's name.
func isSecretDefault(name, text string) bool {
	if strings.Contains(text, "://") {
		_, name, _ = strings.Cut(text, "?")
	}
	return text != "" && (secretName().MatchString(name) || looksSecret(text) || userinfo().MatchString(text))
}

// secret replaces a value by a variable, unless it is made of variables already. Their defaults are the secret itself.
func (e *entry) secret(label, value string) string {
	if strings.Trim(literal(value), ":") == "" {
		return eachReference(value, func(reference, name, fallback string) string {
			if len(fallback) <= len(":-") || strings.HasPrefix(name, "file:") {
				return reference
			}
			return e.withoutDefault(name)
		})
	}
	return e.newVariable(label, "is a secret and was not copied")
}

// newVariable gives out a name that nothing else in the file has, for a value that is missing for this reason.
func (e *entry) newVariable(label, reason string) string {
	base := variableName(label)
	if prefix := variableName(cmp.Or(e.slug, e.name)); !strings.HasPrefix(base, prefix) {
		base = strings.TrimSuffix(prefix, "_") + "_" + strings.TrimPrefix(base, "MCP_")
	}
	name := base
	for n := 2; e.file.variables[name]; n++ {
		name = fmt.Sprintf("%s_%d", base, n)
	}
	e.remarks[name] = fmt.Sprintf("set to its %q, which %s", strings.TrimLeft(label, "-"), reason)
	return e.variable(name)
}

// passesOn reports whether the two are docker's -e NAME.
func passesOn(flag, value string) bool {
	return (flag == "-e" || flag == "--env") && capitalName().MatchString(value)
}

// setting is for a value that may or may not be a secret. In doubt it is one.
func (e *entry) setting(name, value string) string {
	scheme := authScheme().FindString(value)
	switch text := literal(value); {
	case value == "true" || value == "false" || passesOn(name, value):
		return value
	case scheme != "" && text == scheme:
		return scheme + e.secret(name, value[len(scheme):])
	case looksSecret(text), secretName().MatchString(name) && !plainlyAPath().MatchString(value):
		return e.secret(name, value)
	case strings.Contains(withDefaults(value), "://"):
		return e.address(value)
	}
	return value
}

// argument judges an argument by the flag that it belongs to.
func (e *entry) argument(i int) string {
	arg := expandTilde(e.args[i])
	name, value, assigned := cut(arg, "=")
	switch {
	case strings.Contains(mask(name), "://") && !strings.Contains(arg, " "):
		return e.address(arg)
	case assigned && flagOrName().MatchString(name) && !looksSecret(name):
		return name + "=" + e.setting(name, value)
	case i > 0 && strings.HasPrefix(e.args[i-1], "-") && flagOrName().MatchString(e.args[i-1]) && !strings.HasPrefix(arg, "-"):
		return e.setting(e.args[i-1], arg)
	}
	return e.setting(fmt.Sprintf("arg %d", i+1), arg)
}

// header takes every header for a secret, but for a few that never are.
func (e *entry) header(name, value string) string {
	if scheme := authScheme().FindString(value); scheme != "" {
		return strings.TrimSpace(scheme) + " " + e.secret("token", strings.TrimSpace(value[len(scheme):]))
	}
	if harmlessHeader().MatchString(name) && !looksSecret(literal(value)) {
		return value
	}
	return e.secret(name, value)
}

func cutUserinfo(url string) (scheme, user, rest string, found bool) {
	at := userinfo().FindStringSubmatchIndex(mask(url))
	if at == nil {
		return "", "", url, false
	}
	return url[:at[3]], url[at[4]:at[5]], url[at[1]:], true
}

// address replaces a URL's password, its secret query values, and path segments that look random.
func (e *entry) address(url string) string {
	front, user, rest, hasUser := cutUserinfo(url)
	if hasUser {
		front += e.secret("user and password", user) + "@"
	} else if scheme, after, ok := cut(url, "://"); ok && flagOrName().MatchString(scheme) {
		front, rest = scheme+"://", after
	}
	path, query, hasQuery := cut(rest, "?")
	segments := split(path, "/")
	for i, segment := range segments {
		switch {
		case strings.Contains(literal(segment), "@") && i <= 2 && front == "":
			segments[i] = e.secret("user, password and host", segment)
		case i > 0 && looksSecret(literal(segment)):
			segments[i] = e.secret("URL path", segment)
		}
	}
	if url = front + strings.Join(segments, "/"); !hasQuery {
		return url
	}
	params := split(query, "&")
	for i, param := range params {
		if name, value, ok := cut(param, "="); ok {
			params[i] = name + "=" + e.setting(name, value)
		} else {
			params[i] = e.setting("URL query", param)
		}
	}
	return url + "?" + strings.Join(params, "&")
}

package policy

import (
	"errors"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
)

const maxURI = 8 << 10

// readings are the things that servers may take one URI for. They differ in whether they decode it, where they think it ends,
// and what they make of empty segments. allow must fit every reading, and deny need fit only one.
type readings struct {
	whole []string // with the query
	paths []string // without
}

func isControl(r rune) bool { return r < ' ' || r == 0x7f }

var (
	escape = regexp.MustCompile(`%[0-9a-fA-F]{2}`)
	climbs = regexp.MustCompile(`(^|[/:])\.\.\s*($|[/?#])`)
	// webHost finds where a browser's parser looks for the user and the host, however many slashes come first.
	webHost = regexp.MustCompile(`^(?i:https?|wss?|ftp):[/\\]*([^/?#]*)`)
)

// plain decodes a URI for as long as that changes it, and spells its separators, scheme and host in one way.
func plain(uri string) string {
	for i := 0; i < 8 && strings.Contains(uri, "%"); i++ {
		uri = escape.ReplaceAllStringFunc(uri, func(code string) string {
			b, _ := strconv.ParseUint(code[1:], 16, 8) // the pattern has checked it
			return string([]byte{byte(b)})
		})
	}
	origin, rest := cutOrigin(norm.NFC.String(strings.ReplaceAll(uri, `\`, "/")))
	return strings.ToLower(origin) + rest
}

// cutOrigin splits a URI after its host or, if it has none, after its scheme.
func cutOrigin(uri string) (origin, rest string) {
	end := strings.IndexAny(uri, ":/?#") + 1
	if end == 0 || uri[end-1] != ':' {
		return "", uri
	}
	if host, ok := strings.CutPrefix(uri[end:], "//"); ok {
		end += 2 + strings.IndexAny(host+"/", "/?#")
	}
	return uri[:end], uri[end:]
}

// resolved returns a URI as it is and, if that differs, without its "." and empty segments.
func resolved(uri string) []string {
	origin, rest := cutOrigin(uri)
	trimmed := strings.TrimLeft(rest, "/")
	cleaned := rest[:min(len(rest)-len(trimmed), 3)] + path.Clean("/" + trimmed)[1:]
	if strings.HasSuffix(rest, "/") && !strings.HasSuffix(cleaned, "/") {
		cleaned += "/"
	}
	return slices.Compact([]string{uri, origin + cleaned})
}

// unclear reports whether servers disagree too much about a URI for it to be judged. No two agree how far ".." climbs.
func unclear(uri string) bool {
	if host := webHost.FindStringSubmatch(uri); host != nil &&
		(!strings.Contains(uri[:len(host[0])], "://"+host[1]) || strings.ContainsFunc(host[1], func(r rune) bool { return r > '~' || strings.ContainsRune(`%@\`, r) })) {
		return true
	}
	origin, _ := cutOrigin(uri)
	return len(uri) > maxURI || uri != strings.TrimSpace(uri) || climbs.MatchString(plain(uri)) || strings.Contains(origin, "@") && strings.ContainsAny(origin, `%\`)
}

func readURI(uri string) (r readings) {
	if unclear(uri) {
		return r
	}
	before := func(text, marks string) string { return text[:strings.IndexAny(text+marks[:1], marks)] }
	decoded := plain(uri)
	r.whole = slices.Concat(resolved(plain(before(uri, "#"))), resolved(before(decoded, "#")), resolved(decoded))
	r.paths = slices.Concat(resolved(plain(before(uri, "?#"))), resolved(before(decoded, "?#")))
	for _, form := range r.paths {
		if origin, rest := cutOrigin(form); strings.HasPrefix(origin, "file://") && origin != "file://" { // many servers drop the host
			r.paths = append(r.paths, "file://"+rest)
		}
	}
	return r
}

// loose is the form in which deny compares: without letter case, user, port, or empty segments.
func loose(uri string) string {
	origin, rest := cutOrigin(Fold(strings.TrimSpace(uri)))
	if scheme, host, ok := strings.Cut(origin, "://"); ok {
		host = strings.TrimSuffix(config.HostName(host[strings.LastIndexByte(host, '@')+1:]), ".")
		if scheme == "file" && host == "localhost" {
			host = ""
		}
		origin = scheme + ":/" + host
	}
	scheme, rest, _ := strings.Cut(origin+rest, ":")
	return scheme + ":" + strings.Join(strings.FieldsFunc(rest, func(r rune) bool { return r == '/' }), "/")
}

func (r readings) check(p *config.ToolPolicy, set claims.Set) error {
	all := slices.Concat(r.whole, r.paths)
	if len(all) == 0 || all[0] == "" || slices.ContainsFunc(all, func(uri string) bool { return strings.ContainsFunc(uri, isControl) || escape.MatchString(uri) }) {
		return errors.New("the URI is missing, is over 8 KiB, has control characters or a \"..\", or disguises its host")
	}
	allows := func(pattern string) bool {
		pattern, needed := plain(pattern), all
		if strings.Contains(pattern, "=") { // it is about the query
			needed = r.whole
		}
		return !slices.ContainsFunc(needed, func(uri string) bool { return !Match(pattern, uri) })
	}
	if p.Allow != nil && !slices.ContainsFunc(p.Allow, allows) {
		return errors.New("allow has no pattern for the URI, in every way that a server may read it")
	}
	names := func(pattern string) bool {
		exact := Fold(plain(pattern))
		return slices.ContainsFunc(all, func(uri string) bool {
			return Match(exact, Fold(uri)) || strings.Contains(exact, ":") && (Match(loose(exact), loose(uri)) || Match(loose(exact), loose(uri)+"/"))
		})
	}
	return checkDenials(p, names, set)
}

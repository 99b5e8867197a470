// Package claims holds what a token or the config file says about a caller, and the rules that test it.
package claims

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Set maps claim names to their JSON. Values stay raw so that large numbers and nested objects are passed on exactly.
type Set map[string]jsontext.Value

// Parse reads a JSON object. Duplicate names are an error.
func Parse(data []byte) (Set, error) {
	s := Set{}
	err := json.Unmarshal(data, &s)
	if s == nil {
		s = Set{}
	}
	return s, err
}

// Quote returns s as a JSON string.
func Quote(s string) jsontext.Value {
	quoted, _ := jsontext.AppendQuote(nil, s) // invalid UTF-8 is reported, and replaced
	return quoted
}

// Has reports whether the claim is present and not null.
func (s Set) Has(name string) bool {
	v := s.find(name)
	return len(v) > 0 && v.Kind() != 'n'
}

// Missing returns those of the names that the set lacks, with commas between them.
func (s Set) Missing(names []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(names), s.Has), ", ")
}

// find looks for the name as written and then as a dotted path, such as Keycloak's realm_access.roles.
func (s Set) find(name string) jsontext.Value {
	if v, ok := s[name]; ok {
		return v
	}
	head, rest, dotted := strings.Cut(name, ".")
	if !dotted || s[head].Kind() != '{' {
		return nil
	}
	inner, err := Parse(s[head])
	if err != nil {
		return nil
	}
	return inner.find(rest)
}

// String returns the text of the first of the named claims that is a non-empty string, a number or a boolean.
func (s Set) String(names ...string) string {
	for _, name := range names {
		if text := scalar(s.find(name)); text != "" {
			return text
		}
	}
	return ""
}

// ScopeNames lists the claims in which providers put scopes.
func ScopeNames() []string { return []string{"scope", "scopes", "scp"} }

// Scopes returns the scopes in all of those claims.
func (s Set) Scopes() (scopes []string) {
	for _, name := range ScopeNames() {
		scopes = append(scopes, s.Strings(name)...)
	}
	return scopes
}

// NamesAudience reports whether a claim says for whom, or as what, a token was issued, and nothing of its user.
func NamesAudience(name string) bool {
	return slices.Contains([]string{"aud", "client_id", "azp", "appid", "cid", "token_use", "typ"}, name)
}

// Strings returns the members of an array claim, or a scalar claim alone. Scope claims are split on spaces.
func (s Set) Strings(name string) []string {
	v := s.find(name)
	members := []jsontext.Value{v}
	if v.Kind() == '[' {
		members = nil
		if json.Unmarshal(v, &members) != nil {
			return nil
		}
	}
	var out []string
	for _, member := range members {
		text := scalar(member)
		if slices.Contains(ScopeNames(), name) {
			out = append(out, strings.Fields(text)...)
		} else if text != "" {
			out = append(out, text)
		}
	}
	return out
}

// Time reads a claim in seconds since 1970. It reports false if the claim is absent or is not a number.
func (s Set) Time(name string) (time.Time, bool) {
	if s[name].Kind() != '0' {
		return time.Time{}, false
	}
	seconds, err := strconv.ParseFloat(string(s[name]), 64)
	if err != nil {
		return time.Time{}, false
	}
	const year9999 = 253402214400
	return time.UnixMilli(int64(math.Max(0, math.Min(seconds, year9999)) * 1000)), true
}

// Put sets a string claim, unless the value is empty.
func (s Set) Put(name, value string) {
	if value != "" {
		s[name] = Quote(value)
	}
}

// PutTime sets a claim in seconds since 1970.
func (s Set) PutTime(name string, t time.Time) {
	s[name] = strconv.AppendInt(nil, t.Unix(), 10)
}

// PutStrings sets an array claim.
func (s Set) PutStrings(name string, values []string) {
	s[name], _ = json.Marshal(values, jsontext.AllowInvalidUTF8(true)) // strings always encode
}

// JSON returns the set as a compact object with sorted names.
func (s Set) JSON() ([]byte, error) {
	return json.Marshal(s, json.Deterministic(true))
}

func scalar(v jsontext.Value) string {
	switch v.Kind() {
	case '"':
		var scratch [64]byte
		text, _ := jsontext.AppendUnquote(scratch[:0], v)
		return string(text)
	case '0', 't', 'f':
		return string(v)
	}
	return ""
}

// Texts returns the members that are strings, numbers or booleans, as text.
func (s Set) Texts() map[string]string {
	texts := make(map[string]string, len(s))
	for name, v := range s {
		if text := scalar(v); text != "" {
			texts[name] = text
		}
	}
	return texts
}

// VerifiedEmail returns the email address, unless the provider says that it has not verified it.
func (s Set) VerifiedEmail() string {
	if s["email_verified"] != nil && !strings.EqualFold(s.String("email_verified"), "true") {
		return ""
	}
	return s.String("email")
}

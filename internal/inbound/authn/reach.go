package authn

import (
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// This file says which providers' tokens a revocation can reach, so that one that reaches none is an error. A config with no
// provider says nothing of them: an operator may have taken one out during an incident, and revokes its tokens before it returns.

// JTITags returns the tags that end the token with this jti, or none if no such token is accepted. from is its iss or,
// since it may have none, the name of the organisation or server whose provider made it.
func (a *Authenticator) JTITags(from, jti string) (tags []string) {
	var issuers []string
	for _, v := range []*idp.Validator{a.organisations[from], a.servers[from]} {
		if v != nil && v.Settings.Issuers() == nil {
			issuers = append(issuers, revocation.AnyProvider)
		} else if v != nil {
			issuers = append(issuers, v.Settings.Issuers()...)
		}
	}
	named, open := a.providerIssuers()
	if slices.Contains(named, from) {
		issuers = append(issuers, from)
	}
	switch bare, isURL := strings.TrimSuffix(from, "/"), strings.Contains(from, "://"); {
	case open && isURL: // nothing says how the token spells it, or that it has one
		issuers = append(issuers, bare, bare+"/", "")
	case issuers == nil && (open || isURL && named == nil):
		issuers = []string{revocation.AnyProvider}
	}
	for _, issuer := range slices.Compact(slices.Sorted(slices.Values(issuers))) {
		tags = append(tags, revocation.JTI(issuer, jti))
	}
	return tags
}

// MayAccept reports whether some provider could vouch for the token. parsed is nil if it is no JWT.
func (a *Authenticator) MayAccept(parsed *jose.Token) bool {
	for _, v := range a.validators {
		if v.Settings.IntrospectEndpoint != "" {
			return true
		}
	}
	named, open := a.providerIssuers()
	return parsed != nil && (open || named == nil || slices.Contains(named, parsed.Claims.String("iss")))
}

// providerIssuers returns the issuers that the config names for tokens and ID-JAGs, and whether some provider may write any.
func (a *Authenticator) providerIssuers() (named []string, open bool) {
	named = a.cfg.IDJAGIssuers()
	for _, v := range a.validators {
		named, open = append(named, v.Settings.Issuers()...), open || v.Settings.Issuers() == nil
	}
	return named, open
}

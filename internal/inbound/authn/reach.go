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
	open := false
	for _, v := range a.validators {
		if open = open || v.Settings.Issuers() == nil; slices.Contains(v.Settings.Issuers(), from) {
			issuers = append(issuers, from)
		}
	}
	switch bare, isURL := strings.TrimSuffix(from, "/"), strings.Contains(from, "://"); {
	case isURL && len(a.validators) == 0: // it may also be another address of the gateway
		issuers = []string{bare, bare + "/", "", revocation.OwnIssuer}
	case issuers != nil || !open:
	case isURL: // nothing says how the token spells it, or that it has one
		issuers = []string{bare, bare + "/", ""}
	default:
		issuers = []string{from, revocation.AnyProvider}
	}
	for _, issuer := range slices.Compact(issuers) {
		tags = append(tags, revocation.JTI(issuer, jti))
	}
	return tags
}

// MayAccept reports whether some provider's validator could take the token. parsed is nil if it is no JWT.
func (a *Authenticator) MayAccept(parsed *jose.Token) bool {
	for _, v := range a.validators {
		issuers := v.Settings.Issuers()
		if v.Settings.IntrospectEndpoint != "" || parsed != nil && (issuers == nil || slices.Contains(issuers, parsed.Claims.String("iss"))) {
			return true
		}
	}
	return parsed != nil && len(a.validators) == 0
}

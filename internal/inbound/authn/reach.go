package authn

import (
	"slices"

	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// This file says which providers' tokens a revocation can reach, so that one that reaches none is an error.

// JTITags returns the tags that end the token with this jti, or none if no such token is accepted. from is its iss or,
// since it may have none, the name of the organisation or server whose provider made it.
func (a *Authenticator) JTITags(from, jti string) (tags []string) {
	for _, v := range []*idp.Validator{a.organisations[from], a.servers[from]} {
		if v != nil {
			tags = append(tags, v.JTITags(jti)...)
		}
	}
	var open []string
	for _, v := range a.validators {
		if issuers := v.Settings.Issuers(); slices.Contains(issuers, from) {
			return append(tags, revocation.JTI(from, jti))
		} else if issuers == nil {
			open = append(open, v.JTITags(jti)...)
		}
	}
	if tags == nil && open != nil { // whether the token has this iss, another or none
		return append(open, revocation.JTI(from, jti))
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
	return false
}

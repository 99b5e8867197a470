package headers

import (
	"fmt"
	"slices"
	"unicode/utf16"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth/internal/signer"
)

// Identity makes the header that tells one server who is calling.
type Identity struct {
	settings *config.IdentityForwarding
	issuer   string
	server   string
	signer   *signer.Signer
	included []includedClaim
}

type includedClaim struct{ name, quoted string }

// NewIdentity compiles a server's user_identity_forwarding. It returns nil if the server has none.
func NewIdentity(s *config.Server, issuer string, sign *signer.Signer) *Identity {
	if s.Identity == nil {
		return nil
	}
	id := &Identity{settings: s.Identity, issuer: issuer, server: s.Slug, signer: sign}
	for _, name := range s.Identity.IncludeClaims {
		if claim := (includedClaim{name, string(claims.Quote(name))}); !slices.Contains(id.included, claim) {
			id.included = append(id.included, claim)
		}
	}
	return id
}

// Name returns the header's canonical name.
func (id *Identity) Name() string { return id.settings.HeaderName }

// Check returns the refusal that Value would, without making a JWT.
func (id *Identity) Check(c *caller.Caller) (err error) {
	if id.settings.Method == config.IdentityBearer {
		_, err = id.Value(c)
	}
	return err
}

// Value returns the header's value. It is empty for an anonymous caller, who has no identity to tell.
func (id *Identity) Value(c *caller.Caller) (string, error) {
	switch {
	case c.Way == config.AcceptAnonymous:
		return "", nil
	case id.settings.Method == config.IdentityBearer:
		return id.bearer(c)
	}
	var scratch [512]byte
	object := id.appendClaims(scratch[:0], c.Claims)
	if id.settings.Method == config.IdentityClaims {
		return asciiJSON(object), nil
	}
	return id.signer.Sign(&signer.Request{
		Algorithm: id.settings.Algorithm, Issuer: id.issuer, Server: id.server, Audience: id.settings.Audience, Lifetime: id.settings.JWTExpirySeconds.Std(),
		Person: c.PersonID, Claims: object,
	})
}

// bearer passes on an IdP's token, unless it carries a role at the gateway, and a token of the gateway's own only if it is
// good for this server alone.
func (id *Identity) bearer(c *caller.Caller) (string, error) {
	switch {
	case c.Token == "":
		return "", refusal.Newf(refusal.NoUserToken, "The server %q gets the caller's own token, and an API key is never sent upstream; "+
			`call with an IdP token, sign in by OAuth, or trade the key at /auth/token with {"server": %q}`, id.server, id.server)
	case c.Way == config.AcceptJWT && c.Role != config.RoleAgent:
		return "", refusal.Newf(refusal.NoUserToken, "The server %q gets the caller's own token, and this one has the role %s at the gateway; "+
			"call with a token that has no role", id.server, c.Role)
	case c.Way != config.AcceptJWT && c.Resource != id.server:
		return "", refusal.Newf(refusal.NoUserToken, "The server %q gets the caller's own token, and this one is good for other servers too; "+
			"get one for this server alone", id.server)
	}
	return "Bearer " + c.Token, nil
}

func (id *Identity) appendClaims(b []byte, set claims.Set) []byte {
	b = append(b, '{')
	for _, claim := range id.included {
		if value := set[claim.name]; len(value) > 0 && value[0] != 'n' {
			if len(b) > 1 {
				b = append(b, ',')
			}
			b = append(append(append(b, claim.quoted...), ':'), value...)
		}
	}
	return append(b, '}')
}

// asciiJSON makes valid JSON compact and safe for a header: no white space between tokens, and \u escapes for all but ASCII.
func asciiJSON(object []byte) string {
	out := make([]byte, 0, len(object))
	inString, escaped := false, false
	for _, r := range string(object) {
		switch {
		case r > '~':
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		case inString || r > ' ':
			out = append(out, byte(r))
		}
		inString = inString != (r == '"' && !escaped)
		escaped = r == '\\' && !escaped
	}
	return string(out)
}

// Describe returns the claims that Value stands for, which outlast any one token.
func (id *Identity) Describe(c *caller.Caller) string { return string(id.appendClaims(nil, c.Claims)) }

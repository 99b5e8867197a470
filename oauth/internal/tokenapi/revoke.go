package tokenapi

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// Revocation names what to revoke: a token, or a jti, with its issuer if that is not the gateway.
type Revocation struct {
	Token  string `json:"token,omitempty"`
	JTI    string `json:"jti,omitempty"`
	Issuer string `json:"issuer,omitempty"`
	// Server names the server whose introspection endpoint knows the caller's token, if there are several.
	Server string `json:"server,omitempty"`
}

// Revoked is the answer to a revocation.
type Revoked struct {
	Revoked bool `json:"revoked"`
}

func (a *API) revoke(w http.ResponseWriter, r *http.Request) error {
	visit := httpapi.VisitOf(r.Context())
	form, err := httpapi.ReadForm(r)
	if err != nil {
		return err
	}
	target := Revocation{Token: form.Get("token"), JTI: form.Get("jti"), Issuer: form.Get("issuer"), Server: form.Get("server")}
	if visit.Caller, err = a.Auth.Holder(r.Context(), authn.Attempt{Header: r.Header, Address: visit.Address}, target.Server); err != nil {
		return err
	}
	if err := a.Revoke(r.Context(), visit.Caller, target); err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusOK, Revoked{true})
	return nil
}

// pasted is what comes along when a token is copied from a file, a header, JSON or Markdown.
var pasted = regexp.MustCompile(`(?i)^\x{feff}?[\s"'\x60]*(authorization:\s*|[\w-]+"?:\s+)?"?(bearer\s+)?|[\s"'\x60,;]+$`)

// Revoke ends a token of c's own or, if c's role allows it, anyone's.
// What could match no token is refused with 404. What cannot be checked must be exact, or nothing is ended: an opaque token,
// each character of a refresh token, and a URL as issuer while some provider has no rule on iss.
func (a *API) Revoke(ctx context.Context, c *caller.Caller, target Revocation) error {
	var err error
	target.Token, target.JTI, target.Issuer = pasted.ReplaceAllString(target.Token, ""), strings.TrimSpace(target.JTI), strings.TrimSpace(target.Issuer)
	name := "jti " + target.JTI
	switch {
	case (target.Token == "") == (target.JTI == ""):
		return refusal.Newf(refusal.BadRequest, "Send either token or jti")
	case target.Token != "":
		name, err = secret.Mask(target.Token), a.revokeToken(ctx, c, target)
	default:
		err = a.revokeJTI(ctx, c, target)
	}
	if errors.Is(err, errDead) {
		return nil
	} else if err != nil {
		return err
	}
	e := httpapi.Event(ctx, audit.TokenRevoked, name, target.Issuer)
	if a.mayRevokeAny(c) { // the token may be anyone's, so the event is not for the readers of the caller's workspace
		e.Workspace = ""
	}
	a.Audit.Record(e)
	return nil
}

// errDead is for a token of the gateway's that never existed or has ended. That is no error to the caller, and no event.
var errDead = errors.New("there is nothing to revoke")

func (a *API) mayRevokeAny(c *caller.Caller) bool {
	return c.Everywhere(rights.KillSwitch) && a.Switches.Bars(c) == nil
}

func errNoSuchToken() error {
	return refusal.Newf(refusal.NotFound, "This is not a token that could get in here, so nothing was revoked; check that it is whole")
}

func notOwn() error {
	return refusal.Newf(refusal.MissingRole, "Revoking a token that is not the caller's own needs the role ADMIN or SECURITY")
}

const nameIssuer = "send as issuer its iss, letter for letter, or the name of its organisation or server"

func (a *API) revokeJTI(ctx context.Context, c *caller.Caller, target Revocation) error {
	external := target.Issuer != "" && strings.TrimSuffix(target.Issuer, "/") != a.Config.PublicURL
	tags := a.Auth.JTITags(target.Issuer, target.JTI)
	own := c.Way == config.AcceptJWT && c.TokenID != "" && c.Claims.String("jti") == target.JTI &&
		(!external || slices.ContainsFunc(tags, func(tag string) bool { return slices.Contains(c.Tags, tag) }))
	switch {
	case external && a.mayRevokeAny(c):
		// The issuer may be another name for the gateway, whose jtis are too random to be another token's by chance.
		active, err := a.Auth.Grants.RevokeAccessToken(ctx, target.JTI)
		if err == nil && !active && tags == nil {
			return refusal.Newf(refusal.NotFound, "No token from %.200q is accepted here, so nothing was revoked; %s", target.Issuer, nameIssuer)
		}
		for _, tag := range tags {
			err = cmp.Or(err, a.Auth.Revoked.Revoke(ctx, tag, time.Time{})) // the token's expiry is unknown
		}
		return err
	case own: // by the token and not the jti, which a provider could copy from another's tokens
		return a.Auth.Revoked.Revoke(ctx, c.Tags[0], c.Expires)
	case external:
		return notOwn()
	}
	if !a.mayRevokeAny(c) && c.TokenID != revocation.JTI(revocation.OwnIssuer, target.JTI) {
		return notOwn()
	}
	active, err := a.Auth.Grants.RevokeAccessToken(ctx, target.JTI)
	if err == nil && !active {
		err = refusal.Newf(refusal.NotFound, "The gateway has no active token with this jti; for an identity provider's token, %s", nameIssuer)
	}
	return err
}

func (a *API) revokeToken(ctx context.Context, c *caller.Caller, target Revocation) error {
	token := target.Token
	if a.Auth.Accounts.LooksLikeKey(token) {
		return refusal.Newf(refusal.BadRequest, "This is an API key; revoke it with mcpgw keys revoke")
	}
	switch parsed, _ := jose.Parse(token); {
	case a.Auth.Grants.IsOwn(parsed) && !a.Auth.Grants.Signed(parsed), parsed == nil && isDamaged(token):
		return errNoSuchToken()
	case !a.Auth.Grants.IsOwn(parsed) && !grants.IsRefreshToken(token):
		return a.revokeExternal(ctx, c, target, parsed)
	}
	g, jti, err := a.Auth.Grants.Owner(ctx, token)
	switch {
	case g == nil:
		return cmp.Or(err, errDead)
	case g.Person != c.Person && !a.mayRevokeAny(c):
		return notOwn()
	case jti == "":
		return a.Auth.Grants.Revoke(ctx, g.ID)
	}
	_, err = a.Auth.Grants.RevokeAccessToken(ctx, jti)
	return err
}

// isDamaged reports whether text that is no signed JWT cannot be a whole token of another kind. An encrypted JWT has five parts.
func isDamaged(text string) bool {
	foreign := func(r rune) bool { return r <= ' ' || r > '~' }
	return strings.ContainsFunc(text, foreign) || grants.IsDamagedRefreshToken(text) || strings.HasPrefix(text, "eyJ") && strings.Count(text, ".") != 4
}

func (a *API) revokeExternal(ctx context.Context, c *caller.Caller, target Revocation, parsed *jose.Token) error {
	if target.Token != c.Token && !a.mayRevokeAny(c) {
		header := http.Header{"Authorization": {"Bearer " + target.Token}}
		if owner, err := a.Auth.Holder(ctx, authn.Attempt{Header: header}, target.Server); err != nil || owner.Person != c.Person {
			return notOwn()
		}
	}
	if !a.Auth.MayAccept(parsed) {
		return errNoSuchToken()
	}
	var expires time.Time
	if parsed != nil {
		expires, _ = parsed.Claims.Time("exp") // forging this would change the tag
	} else if target.Token == c.Token {
		expires = c.Expires
	}
	return a.Auth.Revoked.Revoke(ctx, idp.Tag(target.Token, parsed), expires)
}

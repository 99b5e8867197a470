package idp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// introspect asks the provider about a token (RFC 7662). Only the JSON value true in "active" lets it in.
func (v *Validator) introspect(ctx context.Context, token string) (claims.Set, error) {
	s := v.Settings
	body := url.Values{"token": {token}, "token_type_hint": {"access_token"}}.Encode()
	if s.IntrospectContentType == "application/json" {
		body = `{"token":` + string(claims.Quote(token)) + `}`
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, s.IntrospectEndpoint, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", s.IntrospectContentType)
	if s.IntrospectClientID != "" {
		r.SetBasicAuth(url.QueryEscape(s.IntrospectClientID), url.QueryEscape(s.IntrospectClientSecret))
	}
	reply, err := v.client.Do(r)
	if err != nil {
		return nil, unavailable(err)
	}
	set, err := claims.Parse(reply.Body)
	// Some providers introspect only opaque tokens. That is an answer about the token, and no outage.
	if reply.Status == http.StatusBadRequest && set.String("error") == "unsupported_token_type" {
		return nil, invalid(errors.New("the provider does not introspect this kind of token; check its JWTs with jwksUri or issuer"))
	}
	if reply.Status != http.StatusOK {
		hint := map[int]string{
			http.StatusUnauthorized:         "; check introspectClientId and introspectClientSecret",
			http.StatusBadRequest:           "; most providers need introspectContentType: application/x-www-form-urlencoded",
			http.StatusUnsupportedMediaType: "; check introspectContentType",
		}[reply.Status]
		return nil, unavailable(fmt.Errorf("%s answered with status %d%s", s.IntrospectEndpoint, reply.Status, hint))
	}
	if err != nil {
		return nil, unavailable(fmt.Errorf("%s did not answer with a JSON object", s.IntrospectEndpoint))
	}
	if string(set["active"]) != "true" {
		return nil, refusal.New(refusal.Revoked, "Token is not active", errors.New(`introspection did not answer "active": true`))
	}
	// Providers also introspect refresh tokens, and tokens that are bound to a key which the gateway would not check.
	kind := strings.ToLower(set.String("token_use") + set.String("token_type") + set.String("typ"))
	if strings.Contains(kind, "refresh") || strings.Contains(kind, "offline") || strings.Contains(kind, "dpop") {
		return nil, invalid(errors.New("introspection says that this is not a bearer access token"))
	}
	delete(set, "active")
	return set, nil
}

package authn

import (
	"context"
	"crypto/sha256"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Anywhere checks a credential on a route that names no single server, where it may be a token that only one of the
// given servers, which are in order, accepts. None is needed if they all say so.
func (a *Authenticator) Anywhere(ctx context.Context, at Attempt, servers []string) (*caller.Caller, error) {
	c, err := a.anywhere(ctx, at, servers)
	if refusal.Is(err, refusal.MissingCredential) && len(servers) > 0 && !slices.ContainsFunc(servers, func(slug string) bool {
		return a.cfg.Servers[slug] == nil || !a.cfg.Servers[slug].Accepts(config.AcceptAnonymous)
	}) {
		at.Server = a.cfg.Servers[servers[0]]
		return a.Authenticate(ctx, at)
	} else if err != nil {
		return nil, err
	}
	return c, a.checkTenant(c, at)
}

// Holder is Anywhere for someone who only wants a token revoked: at the server that is named, or else at any.
func (a *Authenticator) Holder(ctx context.Context, at Attempt, server string) (*caller.Caller, error) {
	if server != "" {
		return a.anywhere(ctx, at, []string{server})
	}
	return a.anywhere(ctx, at, slices.Sorted(maps.Keys(a.servers)))
}

// anywhere sends a token for introspection only if no keys verify it, and there is no other endpoint that it could be meant for.
func (a *Authenticator) anywhere(ctx context.Context, at Attempt, servers []string) (*caller.Caller, error) {
	// Each provider that is tried in vain may have its keys fetched again, so a token goes first to the one that knew it last.
	if slug, known := a.lastFoundAt(at.Header, servers); known {
		if holder, err := a.byServerToken(ctx, Attempt{Header: at.Header, Server: a.cfg.Servers[slug]}); holder != nil && err == nil {
			return holder, nil
		}
	}
	c, err := a.identify(ctx, at)
	if err == nil {
		return c, nil
	}
	refused := refusal.From(err).Reason.Kind().Status == http.StatusUnauthorized // as opposed to a provider that is down
	var local, remote []string
	endpoints := map[string]bool{}
	for _, slug := range servers {
		switch v := a.servers[slug]; {
		case v == nil || otherIssuer(v.Settings, at.Header):
		case v.Settings.IntrospectEndpoint == "":
			local = append(local, slug)
		case at.Header.Get(v.Settings.HeaderKey) != "":
			remote, endpoints[v.Settings.IntrospectEndpoint] = append(remote, slug), true
		}
	}
	recognized := false
	for i, slug := range append(local, remote...) {
		if i == len(local) && (recognized || len(endpoints) > 1) {
			break
		}
		holder, serverErr := a.byServerToken(ctx, Attempt{Header: at.Header, Server: a.cfg.Servers[slug]})
		if holder != nil && serverErr == nil {
			if refused {
				a.foundAt.Add(a.presented(at.Header), slug, len(slug), time.Now().Add(knownFor))
			}
			return holder, nil
		}
		// These say more of the token than that the gateway does not know it, and a 503 keeps the client from discarding it.
		if refusal.Is(serverErr, refusal.Revoked) || refusal.Is(serverErr, refusal.Expired) || serverErr != nil && refusal.From(serverErr).Reason.Kind().Status > http.StatusUnauthorized {
			err, recognized = serverErr, true
		} else if serverErr != nil && refusal.Is(err, refusal.MissingCredential) {
			err = serverErr // a bad token in the server's own header is not the same as none
		}
	}
	return nil, a.Throttle.Failed(ctx, at.Address, err)
}

// lastFoundAt returns the one of the servers whose provider has vouched for a request with the same credentials.
func (a *Authenticator) lastFoundAt(h http.Header, servers []string) (server string, known bool) {
	if len(a.servers) == 0 {
		return "", false
	}
	if server, known = a.foundAt.Get(a.presented(h)); known {
		_, known = slices.BinarySearch(servers, server)
	}
	return server, known
}

// presented identifies all the credentials in a request, each with its header.
func (a *Authenticator) presented(h http.Header) [sha256.Size]byte {
	var scratch [2048]byte // keeps all but the longest tokens off the heap
	text := scratch[:0]
	for _, name := range a.credentialHeaders {
		for _, value := range h[name] {
			text = append(append(text, value...), '\n')
		}
		text = append(text, 0)
	}
	return sha256.Sum256(text)
}

// otherIssuer reports whether the token is a JWT that does not even claim an issuer which the settings accept.
func otherIssuer(settings *config.JWTValidation, h http.Header) bool {
	token, _ := headerCredential(h, settings.HeaderKey)
	parsed, _ := jose.Parse(token)
	return parsed != nil && settings.Issuers() != nil && !slices.Contains(settings.Issuers(), parsed.Claims.String("iss"))
}

// Foreign reports whether the token that c brought to /mcp may be meant for another provider than the server's own.
// It is then not shown to that provider, and causes no search for an unknown key.
func (a *Authenticator) Foreign(s *config.Server, h http.Header, c *caller.Caller, selected []string) bool {
	v := s.JWTValidation
	if v == nil {
		return false
	}
	token, _ := headerCredential(h, v.HeaderKey)
	switch {
	case token == "" || a.isGatewayCredential(token):
		return false
	case otherIssuer(v, h):
		return true
	case v.IntrospectEndpoint == "":
		own := a.servers[s.Slug]
		return token == c.Token && own.Source() != c.Voucher && own.Disowns(token, c.Checked)
	case token == c.Token:
		return v.IntrospectEndpoint != c.Voucher && !slices.Contains(v.Issuers(), c.Person.Issuer)
	}
	// The token came beside another credential, so nobody has vouched for it yet.
	parsed, _ := jose.Parse(token)
	return (parsed == nil || v.Issuers() == nil) && slices.ContainsFunc(selected, func(slug string) bool {
		if a.servers[slug] == nil {
			return false
		}
		rival := a.servers[slug].Settings
		return strings.EqualFold(rival.HeaderKey, v.HeaderKey) && rival.IntrospectEndpoint != v.IntrospectEndpoint &&
			(parsed != nil || rival.IntrospectEndpoint != "") && !otherIssuer(rival, h)
	})
}

// HoldsAt reports whether a caller that Anywhere has found is the one that Authenticate would find at the server.
func HoldsAt(s *config.Server, c *caller.Caller) bool {
	ownToken := c.Way == config.AcceptJWT && c.Resource != ""
	return s.JWTValidation == nil && c.Way != config.AcceptAnonymous && !ownToken
}

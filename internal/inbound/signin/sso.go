package signin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	callbackPath = "/oauth/callback"
	flowLifetime = 15 * time.Minute
	maxFlows     = 10_000
)

var flowsPerAddress = store.Quota{What: "single sign-ons from this address", Limit: 120, Window: time.Minute}

// ErrDenied is in the error of a sign-in that the user or the provider turned down.
var ErrDenied = errors.New("the sign-in was denied")

// flow is a sign-in that is away at the provider. It goes on with either Request or Next.
type flow struct {
	Block    string    `json:"block"`
	Provider string    `json:"provider"`
	Browser  string    `json:"browser"`
	Verifier string    `json:"verifier"`
	Nonce    string    `json:"nonce"`
	Request  string    `json:"request,omitempty"` // the query of an authorization request that the user has allowed
	Next     string    `json:"next,omitempty"`
	Expires  time.Time `json:"expires"`
}

func (f *flow) Expiry() time.Time { return f.Expires }

func (s *Service) provider(server string) *provider {
	return cmp.Or(s.providers[server], s.providers[rights.GlobalProvider])
}

// ProviderHost names where single sign-on for a server leads, or is empty if it has none.
func (s *Service) ProviderHost(server string) string {
	p := s.provider(server)
	if p == nil {
		return ""
	}
	u, _ := url.Parse(cmp.Or(p.settings.AuthorizationEndpoint, p.settings.Issuer)) // the config has checked it
	return u.Host
}

// Authorize sends the browser to the provider on behalf of an authorization request, which Resume gets back.
func (s *Service) Authorize(w http.ResponseWriter, r *http.Request, server, request string) error {
	return s.startSSO(w, r, server, &flow{Request: request})
}

func (s *Service) startSSO(w http.ResponseWriter, r *http.Request, server string, f *flow) error {
	ctx, p := r.Context(), s.provider(server)
	if p == nil {
		return refusal.Newf(refusal.BadRequest, "Single sign-on is not set up")
	}
	if err := flowsPerAddress.Take(ctx, s.db, httpapi.Source(httpapi.VisitOf(ctx).Address)); err != nil {
		return err
	}
	f.Block, f.Provider, f.Browser = p.block, p.settings.ID(), s.Browser(w, r)
	f.Verifier, f.Nonce, f.Expires = secret.Random(), secret.Random(), time.Now().Add(flowLifetime)
	state := secret.Sortable()
	location, err := p.authorizationURL(ctx, state, f)
	if err != nil {
		return err
	}
	if err := errors.Join(s.flows.Trim(ctx, maxFlows-1), s.flows.Put(ctx, state, f)); err != nil {
		return err
	}
	return pages.Redirect(w, location)
}

func (s *Service) callback(w http.ResponseWriter, r *http.Request) error {
	ctx, response, browser := r.Context(), r.URL.Query(), s.Browser(w, r)
	f, err := s.flows.TakeIf(ctx, cmp.Or(response.Get("state"), "-"), func(f *flow) bool { return f.Browser == browser })
	if err != nil {
		return err
	}
	if f == nil || s.providers[f.Block] == nil || s.providers[f.Block].settings.ID() != f.Provider {
		return refusal.Newf(refusal.BadRequest, "This sign-in has expired, or was started in another browser")
	}
	id, err := s.providers[f.Block].finish(ctx, f, response)
	if err == nil {
		session := *id
		if f.Request != "" { // the provider's tokens are for the client's grant, which alone may refresh them
			session.SSO = &grants.SSO{Block: f.Block, Provider: f.Provider, Claims: id.SSO.Claims, Scopes: id.SSO.Scopes, Renewed: id.SSO.Renewed}
		}
		err = s.start(w, r, session, "single sign-on at "+f.Provider)
	}
	if err != nil {
		id = nil
		s.audit.Record(httpapi.Event(ctx, audit.SignInFailed, f.Provider, err.Error()))
	}
	switch {
	case f.Request != "":
		return s.Resume(w, r, f.Request, id, err)
	case err != nil:
		return err
	}
	return pages.Redirect(w, f.Next)
}

// Renew asks the provider about the user again, before a grant from single sign-on is refreshed, and returns the grant as
// it is then. A refusal with status 401 or 403 means that the user has lost access, and any other that nothing is known.
func (s *Service) Renew(ctx context.Context, g *grants.Grant) (*grants.Grant, error) {
	asked := time.Now()
	// The provider may rotate its refresh token, which must not be lost because the client hung up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	unlock, err := s.db.Lock(ctx, "grant/"+g.ID)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if g, err = s.auth.Grants.Get(ctx, g.ID); err != nil {
		return nil, err
	}
	if g == nil || s.providers[g.SSO.Block] == nil || s.providers[g.SSO.Block].settings.ID() != g.SSO.Provider {
		return nil, signedOut(errors.New("the grant has ended, or its provider is no longer configured"))
	}
	if g.SSO.Renewed.After(asked) {
		return g, nil
	}
	before := g.SSO.RefreshToken
	err = s.providers[g.SSO.Block].renew(ctx, g.Person, g.SSO)
	if err == nil || g.SSO.RefreshToken != before {
		err = cmp.Or(s.auth.Grants.SetSSO(ctx, g.ID, g.SSO), err)
	}
	return g, err
}

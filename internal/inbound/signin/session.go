package signin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const sessionLifetime = 8 * time.Hour

// Service signs browsers in under one config.
type Service struct {
	// Resume continues an authorization request after single sign-on. Either id or err is set.
	Resume func(w http.ResponseWriter, r *http.Request, request string, id *grants.Identity, err error) error

	cfg       *config.Config
	db        *store.DB
	auth      *authn.Authenticator
	audit     *audit.Trail
	origins   *http.CrossOriginProtection
	hashing   chan struct{} // bounds the memory that password checks take at once
	providers map[string]*provider
	flows     store.Table[flow]
}

// New returns the service.
func New(cfg *config.Config, auth *authn.Authenticator, trail *audit.Trail) *Service {
	s := &Service{
		cfg: cfg, db: auth.DB, auth: auth, audit: trail, origins: http.NewCrossOriginProtection(), hashing: make(chan struct{}, 4),
		providers: map[string]*provider{}, flows: store.NewTable[flow](auth.DB, store.Flows),
	}
	_ = s.origins.AddTrustedOrigin(cfg.PublicURL) // the config has checked its form
	if cfg.ExternalAuth != nil {
		s.providers[rights.GlobalProvider] = s.newProvider(rights.GlobalProvider, cfg.ExternalAuth)
	}
	for slug, server := range cfg.Servers {
		if server.ExternalAuth != nil {
			s.providers[slug] = s.newProvider(slug, server.ExternalAuth)
		}
	}
	return s
}

// Register adds the routes.
func (s *Service) Register(mux *httpapi.Mux) {
	mux.Handle("GET /oauth/sign-in", pages.Handler(func(w http.ResponseWriter, r *http.Request) error {
		return s.Ask(w, r, Prompt{Next: r.URL.Query().Get("next")})
	}))
	mux.Handle("POST /oauth/sign-in", pages.Handler(s.signIn))
	mux.Handle("POST /oauth/sign-out", pages.Handler(s.signOut))
	mux.Handle("GET "+callbackPath, pages.Handler(s.callback))
}

// Close drops idle connections to identity providers.
func (s *Service) Close() {
	for _, p := range s.providers {
		p.http.Close()
	}
}

// Session is a signed-in browser.
type Session struct {
	Identity grants.Identity
	Caller   *caller.Caller
}

// Name returns what to call the user on a page.
func (s *Session) Name() string {
	if s.Identity.SSO != nil {
		return pages.Label(s.Caller.Claims.String("email", "preferred_username", "name", "sub"))
	}
	return s.Caller.Person.Subject
}

// cookieName differs between gateways on one host, since cookies ignore the port.
func (s *Service) cookieName(kind string) string {
	name := "mcpgw-" + kind + "-" + secret.Hash(s.cfg.PublicURL)[:6]
	if strings.HasPrefix(s.cfg.PublicURL, "https:") {
		return "__Host-" + name
	}
	return name
}

func (s *Service) cookie(r *http.Request, kind string) string {
	if c, err := r.Cookie(s.cookieName(kind)); err == nil {
		return c.Value
	}
	return ""
}

func (s *Service) setCookie(w http.ResponseWriter, kind, value string) {
	c := &http.Cookie{
		Name: s.cookieName(kind), Value: value, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: strings.HasPrefix(s.cfg.PublicURL, "https:"),
	}
	if value == "" {
		c.MaxAge = -1
	}
	http.SetCookie(w, c)
}

// Session returns the browser's session, or nil if it has none that is still good.
func (s *Service) Session(r *http.Request) (*Session, error) {
	token := s.cookie(r, "session")
	g, err := s.auth.Grants.Find(r.Context(), token, grants.FromBrowser)
	if g == nil || !g.Holds(token) {
		return nil, err
	}
	g, c, err := s.resolve(r.Context(), g)
	if refusal.Is(err, refusal.StoreUnavailable) || refusal.Is(err, refusal.IdPUnavailable) {
		return nil, err
	} else if err != nil {
		return nil, nil
	}
	httpapi.VisitOf(r.Context()).Caller = c
	return &Session{g.Identity, c}, nil
}

// resolve returns a session's rights. A provider's claims open servers, roles and approvals, so they are never older than an access token's:
// the provider is asked again or, if the session has no tokens with which to ask, it ends.
func (s *Service) resolve(ctx context.Context, g *grants.Grant) (*grants.Grant, *caller.Caller, error) {
	c, err := s.auth.Grants.Resolve(ctx, g)
	if err != nil || g.SSO == nil || time.Since(g.SSO.Renewed) < s.cfg.OAuth.AccessTokenTTL.Std() {
		return g, c, err
	}
	if g.SSO.Tokens.Access == "" {
		return nil, nil, signedOut(errors.New("its claims are too old"))
	}
	renewed, err := s.Renew(ctx, g)
	if refusal.Is(err, refusal.Revoked) {
		return nil, nil, cmp.Or(s.auth.Grants.Revoke(ctx, g.ID), err)
	} else if err != nil {
		return nil, nil, err
	}
	c, err = s.auth.Grants.Resolve(ctx, renewed)
	return renewed, c, err
}

// start signs the browser in, in place of whoever was.
func (s *Service) start(w http.ResponseWriter, r *http.Request, id grants.Identity, how string) error {
	ctx := r.Context()
	c, err := s.auth.Grants.Resolve(ctx, &grants.Grant{Identity: id, Kind: grants.FromBrowser})
	if err != nil {
		return err
	}
	if err := s.end(ctx, s.cookie(r, "session")); err != nil {
		return err
	}
	token, err := s.auth.Grants.StartSession(ctx, id, sessionLifetime)
	if err != nil {
		return err
	}
	s.setCookie(w, "session", token)
	httpapi.VisitOf(ctx).Caller = c
	s.audit.Record(httpapi.Event(ctx, "signed_in", "", how))
	return nil
}

func (s *Service) end(ctx context.Context, token string) error {
	g, err := s.auth.Grants.Find(ctx, token, grants.FromBrowser)
	if g == nil {
		return err
	}
	return s.auth.Grants.Revoke(ctx, g.ID)
}

func (s *Service) signOut(w http.ResponseWriter, r *http.Request) error {
	form, err := s.ReadForm(r)
	if err != nil {
		return err
	}
	if err := s.end(r.Context(), s.cookie(r, "session")); err != nil {
		return err
	}
	s.setCookie(w, "session", "")
	return pages.Redirect(w, localPath(form.Get("next")))
}

// localPath keeps a "next" parameter on the gateway's own pages.
func localPath(next string) string {
	u, err := url.Parse(next)
	if err != nil || u.Host != "" || u.Scheme != "" || strings.ContainsAny(u.Path, `\.`) || u.RawPath != "" ||
		!strings.HasPrefix(next, "/oauth/") && !strings.HasPrefix(next, "/console") {
		return "/console"
	}
	return next
}

// Browser returns a value that only this browser can produce again. It ties a trip to another site to the browser that began it.
func (s *Service) Browser(w http.ResponseWriter, r *http.Request) string {
	nonce := s.cookie(r, "browser")
	if nonce == "" {
		nonce = secret.Random()
		s.setCookie(w, "browser", nonce)
		r.AddCookie(&http.Cookie{Name: s.cookieName("browser"), Value: nonce}) // for later calls in this request
	}
	return secret.Hash("browser " + nonce)
}

// FormToken returns the value for a form's "csrf" field. It is tied to the session too, so that a page which named
// one user cannot be submitted as another.
func (s *Service) FormToken(w http.ResponseWriter, r *http.Request) string {
	s.Browser(w, r)
	return s.formToken(r)
}

func (s *Service) formToken(r *http.Request) string {
	return secret.Hash("form " + s.cookie(r, "browser") + " " + s.cookie(r, "session"))
}

// ReadForm reads a form that was posted from one of the gateway's own pages, and refuses any other.
func (s *Service) ReadForm(r *http.Request) (url.Values, error) {
	if err := s.origins.Check(r); err != nil {
		return nil, refusal.New(refusal.BadOrigin, "This form was sent from another site", err)
	}
	form, err := httpapi.ReadForm(r)
	if err == nil && (s.cookie(r, "browser") == "" || !secret.Equal(form.Get("csrf"), s.formToken(r))) {
		return nil, refusal.Newf(refusal.BadOrigin, "This page has expired, or the browser does not keep cookies")
	}
	return form, err
}

// Misplaced redirects a browser that says localhost where public_url says 127.0.0.1, or the reverse, and reports that it did.
// The two names have separate cookies, and every trip to another site comes back to public_url.
func (s *Service) Misplaced(w http.ResponseWriter, r *http.Request) bool {
	public, err := url.Parse(s.cfg.PublicURL)
	asked := &url.URL{Host: r.Host}
	if err != nil || r.Method != http.MethodGet || asked.Host == public.Host || asked.Port() != public.Port() ||
		!config.IsLoopback(asked.Hostname()) || !config.IsLoopback(public.Hostname()) {
		return false
	}
	return pages.Redirect(w, s.cfg.PublicURL+r.URL.RequestURI()) == nil
}

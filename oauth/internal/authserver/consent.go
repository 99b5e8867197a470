package authserver

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
)

//go:embed consent.html refused.html
var files embed.FS

var consentPage = pages.New(files, nil, "consent.html")

type consentView struct {
	Client, Publisher string
	Configured        bool
	User, Provider    string // one is set: who is signed in, or where the user will sign in
	LocalSignIn       bool
	Server            *config.Server   // if the request is for one
	Servers           []*config.Server // otherwise, if the user is known
	ReadOnly          bool
	Upstream          bool
	ReturnTo          string
	OnThisDevice      bool
	Here, Token       string
}

// localSession returns the browser's session if it can stand behind the request. One from single sign-on never does:
// each grant makes its own trip to the provider, from which it gets the refresh token that renews it.
func (s *Server) localSession(r *http.Request, req *request) (*signin.Session, error) {
	session, err := s.signIn.Session(r)
	if server := s.cfg.Servers[req.resource]; session == nil || session.Identity.SSO != nil || server != nil && server.ExternalAuth != nil {
		return nil, err
	}
	return session, nil
}

// authorize asks for consent every time. With single sign-on it asks first, since the provider may not prompt at all.
func (s *Server) authorize(w http.ResponseWriter, r *http.Request) error {
	if s.signIn.Misplaced(w, r) {
		return nil
	}
	req, err := s.parseRequest(r.Context(), r.URL.RawQuery)
	if err != nil {
		return s.reject(w, req, err)
	}
	session, err := s.localSession(r, req)
	if err != nil {
		return err
	}
	view := s.consentView(r.Context(), req, session)
	if session == nil && view.Provider == "" {
		return s.signIn.Ask(w, r, signin.Prompt{Next: view.Here, Purpose: "continue to “" + view.Client + "”"})
	}
	view.Token = s.signIn.FormToken(w, r)
	if session != nil { // this saves the user from a sign-in that would succeed and then be of no use
		if err := session.Caller.MayUse(s.place(req.target)); err != nil {
			return pages.Write(w, pages.Refuse(w, refusal.From(err)), refusedPage, refusedView{view, refusal.From(err).Description})
		}
	}
	if view.Server != nil {
		pages.AllowIcons(w, view.Server)
	}
	return pages.Write(w, http.StatusOK, consentPage, view)
}

var refusedPage = pages.New(files, nil, "consent.html", "refused.html")

type refusedView struct {
	consentView
	Reason string
}

func (s *Server) consentView(ctx context.Context, req *request, session *signin.Session) consentView {
	view := consentView{
		Client: cmp.Or(req.client.Name, "An unnamed app"), Configured: req.client.Origin == configured, Here: "/oauth/authorize?" + req.query,
		ReadOnly: !slices.Contains(rights.NormalizeScopes(req.scopes), config.ScopeInvoke),
	}
	if u, err := url.Parse(req.client.ID); err == nil && req.client.Origin == documented {
		view.Publisher = u.Host
	}
	back, _ := url.Parse(req.redirectURI) // parseRequest has checked it
	switch view.OnThisDevice = back.Scheme != "https"; {
	case back.Scheme == "http" || back.Scheme == "https":
		view.ReturnTo = back.Host
	case back.Host != "":
		view.ReturnTo = back.Scheme + "://" + back.Host
	default:
		view.ReturnTo = pages.Label(req.redirectURI)
	}
	server := s.cfg.Servers[req.resource]
	var who *caller.Caller
	if session == nil {
		view.Provider, view.LocalSignIn = s.signIn.ProviderHost(req.resource), server == nil || server.ExternalAuth == nil
	} else {
		view.User, who, view.ReadOnly = session.Name(), session.Caller, view.ReadOnly || session.Caller.ReadOnly()
	}
	if server != nil {
		view.Server, view.Upstream = server, s.upstreams.WantsConsent(ctx, who, server.Slug)
	} else if who != nil {
		view.Servers = slices.DeleteFunc(s.cfg.SortedServers(), func(server *config.Server) bool { return who.MayUse(rights.Place{Server: server}) != nil })
	}
	return view
}

func (s *Server) decide(w http.ResponseWriter, r *http.Request) error {
	form, err := s.signIn.ReadForm(r)
	if err != nil {
		return err
	}
	req, err := s.parseRequest(r.Context(), r.URL.RawQuery)
	if err != nil {
		return s.reject(w, req, err)
	}
	if form.Get("decision") != "allow" {
		return s.redirectError(w, req, "access_denied", fail("access_denied", "The user denied the request"))
	}
	switch session, err := s.localSession(r, req); {
	case err != nil:
		return err
	case session != nil:
		return s.grant(w, r, req, &session.Identity)
	case s.signIn.ProviderHost(req.resource) != "":
		return s.signIn.Authorize(w, r, req.resource, req.query)
	}
	return pages.Redirect(w, "/oauth/authorize?"+req.query) // the session has ended since the page was shown
}

// resume goes on after single sign-on, to which the user has consented already.
func (s *Server) resume(w http.ResponseWriter, r *http.Request, query string, id *grants.Identity, signInErr error) error {
	req, err := s.parseRequest(r.Context(), query)
	switch {
	case err != nil:
		return err
	case errors.Is(signInErr, signin.ErrDenied):
		return s.redirectError(w, req, "access_denied", signInErr)
	case signInErr != nil:
		return signInErr
	}
	return s.grant(w, r, req, id)
}

// grant issues the code for a request that the user has allowed.
func (s *Server) grant(w http.ResponseWriter, r *http.Request, req *request, id *grants.Identity) error {
	ctx := r.Context()
	g := &grants.Grant{
		Identity: *id, ID: grants.NewID(id.Person), Kind: grants.FromOAuth, ClientID: req.client.ID, ClientName: req.client.Name,
		Ask: rights.Ask{Resource: req.resource, Scopes: req.scopes}, InConfig: req.client.Origin == configured,
	}
	who, err := s.auth.Grants.Resolve(ctx, g)
	if err != nil {
		return err
	}
	if err := who.MayUse(s.place(req.target)); err != nil {
		return err
	}
	if err := grantsPerPerson.Take(ctx, s.db, who.Holder()); err != nil {
		return err
	}
	// If the browser goes on to the upstream first, the code waits for it in the store, where nobody sees it.
	upstream, life := s.upstreams.WantsConsent(ctx, who, req.resource), codeLifetime
	if upstream {
		life += 15 * time.Minute
	}
	value := secret.Random()
	record := &code{Grant: g, GrantID: g.ID, ClientID: g.ClientID, RedirectURI: req.redirectURI, Challenge: req.challenge, Expires: time.Now().Add(life)}
	if err := errors.Join(s.keep(ctx, req.client), s.codes.Put(ctx, secret.Hash(value), record)); err != nil {
		return err
	}
	event := httpapi.Event(ctx, "consent_given", g.ClientID, "grant "+g.ID+" for "+s.auth.Grants.ResourceURL(g.Resource))
	s.audit.Record(event)
	next := s.response(req, url.Values{"code": {value}})
	if upstream {
		return s.upstreams.Connect(w, r, who, req.resource, next)
	}
	return pages.Redirect(w, next)
}

package connect

import (
	"cmp"
	"embed"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

//go:embed *.html
var files embed.FS

var (
	askPage        = pages.New(files, nil, "ask.html")
	donePage       = pages.New(files, nil, "done.html")
	flowsPerPerson = store.Quota{What: "attempts to connect", Limit: 30, Window: 5 * time.Minute}
)

// flow is a consent that is away at the upstream or, once Ready is set, one that waits for its code.
type flow struct {
	link
	Browser string `json:"browser,omitempty"`
	Holder  string `json:"holder,omitempty"` // whose quota it takes, if not the person's
	// Onward marks a flow within a client's sign-in, which goes on to Next however the consent ends.
	Onward  bool                 `json:"onward,omitzero"`
	Retried bool                 `json:"retried,omitzero"`
	Pending *authtype.Pending    `json:"pending,omitzero"`
	Ready   *authtype.Connection `json:"ready,omitzero"`
	Expires time.Time            `json:"expires"`
}

func (f *flow) Expiry() time.Time { return f.Expires }

func (s *Service) flows() store.Table[flow] { return store.NewTable[flow](s.DB, store.ConnectFlows) }

// Register adds the routes.
func (s *Service) Register(mux *httpapi.Mux) {
	mux.Handle("GET /oauth/connect", pages.Handler(s.ask))
	mux.Handle("POST /oauth/connect", pages.Handler(s.decide))
	mux.Handle("GET "+authtype.CallbackPath, pages.Handler(s.callback))
	mux.Handle("GET "+authtype.DocumentPath, httpapi.Handler(s.document))
	mux.Handle("GET /oauth/client-metadata/{file}", httpapi.Handler(s.document))
}

// document serves the gateway's client metadata: the usual one, or that of a server whose oauth_metadata describes the client.
func (s *Service) document(w http.ResponseWriter, r *http.Request) error {
	d := oauthclient.Describe("", s.Config.PublicURL+authtype.CallbackPath)
	if file := r.PathValue("file"); file != "" {
		source := s.OAuth(strings.TrimSuffix(file, ".json"))
		if source == nil || source.DocumentURL() != s.Config.PublicURL+r.URL.Path {
			return refusal.Newf(refusal.NotFound, "There is no such document")
		}
		d = source.Description()
	}
	d.ClientID, d.AuthMethod = s.Config.PublicURL+r.URL.Path, "none"
	httpapi.WriteJSON(w, http.StatusOK, d)
	return nil
}

func (s *Service) openLink(r *http.Request) (*link, *signin.Session, error) {
	l, err := s.links().Open(r.URL.Query().Get("link"), "")
	if err != nil || !s.connectable(l.Server) {
		return nil, nil, refusal.New(refusal.BadRequest, "This link has expired or is incomplete; call the connect tool again for a new one", err)
	}
	session, err := s.SignIn.Session(r)
	return l, session, err
}

type askView struct {
	Server                  *config.Server
	Name, Host, Here, Token string
	ByCode, Shared          bool
	Other                   string // who is signed in, if that is not who asked
}

func (s *Service) askView(w http.ResponseWriter, r *http.Request, l *link, byCode bool) askView {
	pages.AllowIcons(w, s.Config.Servers[l.Server])
	return askView{
		Server: s.Config.Servers[l.Server], Name: pages.Label(l.Name), Here: r.URL.RequestURI(), Token: s.SignIn.FormToken(w, r), ByCode: byCode, Shared: s.Sources[l.Server].Book().Shared(),
	}
}

func anotherUser() *refusal.Refusal {
	return refusal.Newf(refusal.UserNotAllowed, "This link was made for another user than the one who is signed in, so nothing is connected")
}

func (s *Service) ask(w http.ResponseWriter, r *http.Request) error {
	l, session, err := s.openLink(r)
	if err != nil {
		return err
	}
	view := s.askView(w, r, l, session == nil)
	switch {
	case session == nil && !l.ByCode:
		return s.SignIn.Ask(w, r, signin.Prompt{Next: view.Here, Purpose: "connect your " + l.Server + " account", Server: l.Server})
	case session != nil && session.Caller.Person != l.Person:
		view.Other = session.Name()
		return pages.Write(w, pages.Refuse(w, anotherUser()), askPage, view)
	case s.OAuth(l.Server) == nil:
		return s.showSecrets(w, http.StatusOK, secretsView{askView: view})
	}
	if view.Host, err = s.OAuth(l.Server).Host(r.Context()); err != nil {
		return err
	}
	return pages.Write(w, http.StatusOK, askPage, view)
}

type doneView struct {
	Server, Name, Code string
	Denied             bool
}

func (s *Service) decide(w http.ResponseWriter, r *http.Request) error {
	form, err := s.SignIn.ReadForm(r)
	if err != nil {
		return err
	}
	l, session, err := s.openLink(r)
	if err != nil {
		return err
	}
	secrets, _ := s.Sources[l.Server].(*authtype.Secrets)
	switch {
	case secrets == nil && form.Get("decision") != "allow":
		return pages.Write(w, http.StatusOK, donePage, doneView{Server: l.Server, Denied: true})
	case session == nil && !l.ByCode:
		return pages.Redirect(w, r.URL.RequestURI())
	case session != nil && session.Caller.Person != l.Person:
		return anotherUser()
	case secrets != nil:
		return s.takeSecrets(w, r, secrets, l, cmp.Or(session, &signin.Session{}).Caller, form)
	case session == nil:
		return s.begin(w, r, &flow{link: *l})
	}
	l.ByCode = false
	return s.beginAs(w, r, session.Caller, &flow{link: *l})
}

// Start sends a signed-in browser to the server's consent, or to the form for its secrets, and afterwards to the page next.
func (s *Service) Start(w http.ResponseWriter, r *http.Request, c *caller.Caller, server, next string) error {
	if s.OAuth(server) != nil {
		return s.beginAs(w, r, c, &flow{link: link{Person: c.Person, Name: c.Name, Server: server, Next: next}})
	}
	location, err := s.link(c, server, next)
	if err = cmp.Or(s.mayConnect(r.Context(), c, server), err); err != nil {
		return err
	}
	return pages.Redirect(w, location)
}

// Connect is Start within a client's sign-in. If the consent fails, the sign-in still completes, and the client is offered the connect tool.
func (s *Service) Connect(w http.ResponseWriter, r *http.Request, c *caller.Caller, server, next string) error {
	f := &flow{link: link{Person: c.Person, Name: c.Name, Server: server, Next: next}, Holder: c.Holder(), Onward: true}
	return s.onward(w, f, s.begin(w, r, f))
}

func (s *Service) onward(w http.ResponseWriter, f *flow, err error) error {
	if err == nil || !f.Onward {
		return err
	}
	refusal.Record(w, refusal.From(err))
	return pages.Redirect(w, f.Next)
}

func (s *Service) beginAs(w http.ResponseWriter, r *http.Request, c *caller.Caller, f *flow) error {
	if err := s.mayConnect(r.Context(), c, f.Server); err != nil {
		return err
	}
	f.Holder = c.Holder()
	return s.begin(w, r, f)
}

func (s *Service) begin(w http.ResponseWriter, r *http.Request, f *flow) error {
	ctx, source, state := r.Context(), s.OAuth(f.Server), secret.Random()
	if source == nil {
		return errNoServer()
	}
	if err := flowsPerPerson.Take(ctx, s.DB, cmp.Or(f.Holder, f.Person.ID())); err != nil {
		return err
	}
	location, pending, err := source.Begin(ctx, f.Person, state)
	if err != nil {
		return err
	}
	f.Pending, f.Browser, f.Expires = pending, s.SignIn.Browser(w, r), time.Now().Add(flowLifetime)
	if err := s.flows().Put(ctx, "state/"+secret.Hash(state), f); err != nil {
		return err
	}
	return pages.Redirect(w, location)
}

func (s *Service) callback(w http.ResponseWriter, r *http.Request) error {
	browser := s.SignIn.Browser(w, r)
	f, err := s.flows().Take(r.Context(), "state/"+secret.Hash(r.URL.Query().Get("state")))
	if err != nil {
		return err
	}
	// The flow is spent even in the wrong browser, so that whoever began it cannot finish it with a code that someone else earned.
	if f == nil || f.Browser != browser || s.OAuth(f.Server) == nil {
		return refusal.Newf(refusal.BadRequest, "This attempt to connect has expired, or was started in another browser, so nothing is connected")
	}
	return s.onward(w, f, s.finish(w, r, f))
}

func (s *Service) finish(w http.ResponseWriter, r *http.Request, f *flow) error {
	ctx := r.Context()
	session, err := s.SignIn.Session(r)
	if err != nil {
		return err
	}
	if session == nil && !f.ByCode || session != nil && session.Caller.Person != f.Person {
		return anotherUser()
	}
	conn, err := s.OAuth(f.Server).Finish(ctx, f.Pending, r.URL.Query())
	if errors.Is(err, authtype.ErrRegistrationDied) && !f.Retried {
		f.Retried = true
		return s.begin(w, r, f)
	} else if err != nil {
		return err
	}
	return s.keep(w, r, &f.link, cmp.Or(session, &signin.Session{}).Caller, conn)
}

// keep stores a connection for who or, if the browser is not signed in and that is nil, holds it for a code.
func (s *Service) keep(w http.ResponseWriter, r *http.Request, l *link, who *caller.Caller, conn *authtype.Connection) (err error) {
	view := doneView{Server: l.Server, Name: pages.Label(l.Name)}
	if who != nil {
		err = s.save(r.Context(), who, conn)
	} else {
		view.Code, err = s.hold(r.Context(), conn)
	}
	switch {
	case err != nil:
		return err
	case l.Next != "":
		return pages.Redirect(w, l.Next)
	}
	return pages.Write(w, http.StatusOK, donePage, view)
}

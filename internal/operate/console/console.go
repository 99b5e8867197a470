// Package console serves the pages under /console. They are rendered on the server from the same operations as the admin API,
// with the same checks.
package console

import (
	"cmp"
	"embed"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

//go:embed templates
var files embed.FS

const home = "/console"

// Console is the pages under one config.
type Console struct {
	Admin  *admin.Service
	SignIn *signin.Service
	Client Client
}

// visit is one request for a page.
type visit struct {
	frame
	w       http.ResponseWriter
	r       *http.Request
	session *signin.Session
	reach   *admin.Reach
	paging  admin.Paging
	form    url.Values // nil unless one was posted
	status  int
	left    bool // the action has sent the browser elsewhere
}

// frame is what every page shows around its own content.
type frame struct {
	Path        string // of the tab that it is under
	Title       string
	Server      *config.Server // whose icon stands beside the title
	Menu        []group
	User, Token string
	Notice      string
	Error       string
	NewKey      *admin.Key
	Thrown      []switches.Switch
	Risks       []store.Risk
	Lapsed      []string // servers whose shared account has
	LostAt      *time.Time
	MayAct      bool
}

type view[T any] struct {
	frame
	Data T
}

func page(name string) pages.Page {
	return pages.New(files, functions(), "templates/frame.html", "templates/parts/*.html", "templates/"+name+".html")
}

func render[T any](v *visit, p pages.Page, data T, err error) error {
	if err != nil {
		return err
	}
	return pages.Write(v.w, v.status, p, view[T]{v.frame, data})
}

// Register adds the routes.
func (c *Console) Register(mux *httpapi.Mux) {
	for _, t := range slices.Concat(tabs(), innerPages()) {
		route := cmp.Or(t.route, t.Path)
		if mux.Handle("GET "+route, c.handler(t)); t.act != nil {
			mux.Handle("POST "+route, c.handler(t))
		}
	}
	for _, method := range []string{"GET ", "POST "} {
		mux.Handle(method+approvals.Path+"/{id}", pages.Handler(c.approval))
	}
	for _, path := range []string{"/{$}", home + "/{$}"} {
		mux.Handle("GET "+path, http.RedirectHandler(home, http.StatusSeeOther))
	}
}

// session returns the browser's, or nil. It refuses someone who is cut off, and signs them out.
func (c *Console) session(r *http.Request) (*signin.Session, error) {
	session, err := c.SignIn.Session(r)
	if session == nil {
		return nil, err
	}
	if barred := c.Admin.Board.Bars(session.Caller); barred != nil {
		return nil, errors.Join(barred, c.Admin.Auth.Grants.Revoke(r.Context(), session.Caller.GrantID))
	}
	return session, nil
}

func (c *Console) reach(session *signin.Session, need *rights.Need) (*admin.Reach, error) {
	if need == nil {
		return c.Admin.Own(session.Caller), nil
	}
	return c.Admin.Reach(session.Caller, *need)
}

func (c *Console) may(v *visit, need *rights.Need) bool {
	_, err := c.reach(v.session, need)
	return err == nil
}

func (c *Console) handler(t tab) pages.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if c.SignIn.Misplaced(w, r) {
			return nil
		}
		session, err := c.session(r)
		if err != nil {
			return err
		} else if session == nil {
			return c.SignIn.Ask(w, r, signin.Prompt{Next: r.URL.RequestURI(), Purpose: "open the console"})
		}
		v := &visit{w: w, r: r, session: session, status: http.StatusOK}
		if v.reach, err = c.reach(session, t.need); err != nil {
			return err
		}
		if v.paging, err = admin.ParsePaging(r.URL.Query()); err != nil {
			return err
		}
		if r.Method == http.MethodPost {
			if err := c.act(t, v); err != nil || v.left {
				return err
			}
		}
		c.fillFrame(t, v)
		return t.show(c, v)
	}
}

// act returns an error only if the page cannot be shown. What the operation refuses appears on the page.
func (c *Console) act(t tab, v *visit) error {
	var err error
	if v.form, err = c.SignIn.ReadForm(v.r); err == nil {
		err = c.Admin.Board.Stops(v.session.Caller)
	}
	if err == nil && t.actNeed != nil {
		v.reach, err = c.reach(v.session, t.actNeed)
	}
	if err != nil {
		return err
	}
	if err := t.act(c, v, v.form); err != nil {
		v.refuse(err)
	}
	return nil
}

// refuse shows an error on the page.
func (v *visit) refuse(err error) {
	refused := refusal.From(err)
	v.status, v.Error = pages.Refuse(v.w, refused), strings.TrimSuffix(refused.Description, ".")+"."
}

func (c *Console) fillFrame(current tab, v *visit) {
	v.Path, v.Title, v.User, v.Token = current.Path, current.Title, v.session.Name(), c.SignIn.FormToken(v.w, v.r)
	for _, t := range tabs() {
		if c.may(v, t.need) {
			v.Menu = addTo(v.Menu, t)
		}
	}
	if v.MayAct = c.may(v, current.actNeed); c.may(v, &admin.NeedOverview) {
		v.Thrown, v.Risks, v.LostAt = c.Admin.Board.List(), c.Admin.Metrics.Risks(), c.Admin.Metrics.LostAt()
		shared := c.Admin.Connect.SharedStatus(v.r.Context())
		v.Lapsed = slices.DeleteFunc(slices.Sorted(maps.Keys(shared)), func(slug string) bool { return shared[slug] != serverauth.StatusLapsed })
	}
}

// done shows the answer of an operation.
func (v *visit) done(answer *admin.Done, err error) error {
	if err == nil {
		v.Notice = answer.Message
	}
	return err
}

func unknownAction() error { return refusal.Newf(refusal.BadRequest, "The form names no known action") }

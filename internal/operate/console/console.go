// Package console serves the pages under /console. They are rendered on the server from the same operations as the admin API,
// with the same checks.
package console

import (
	"embed"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/access/switches"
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
	Admin     *admin.Service
	SignIn    *signin.Service
	Approvals *approvals.Book
}

// tab is one page. A tab without a need is for every user, and concerns what is the user's own.
type tab struct {
	Path, Title string
	need        *rights.Need
	show        func(*Console, *visit) error
	// act carries out a posted form. It may set the visit's notice.
	act     func(*Console, *visit, url.Values) error
	actNeed *rights.Need // if acting takes more than looking
}

func tabs() []tab {
	return []tab{
		{home, "My servers", nil, (*Console).servers, (*Console).actOnServers, nil},
		{home + "/access", "My access", nil, (*Console).access, (*Console).actOnKeys, nil},
		{approvals.Path, "Approvals", nil, (*Console).approvals, nil, nil},
		{home + "/overview", "Overview", &admin.NeedHealth, (*Console).overview, nil, nil},
		{home + "/activity", "Activity", &admin.NeedLogs, (*Console).activity, nil, nil},
		{home + "/usage", "Usage", &admin.NeedHealth, (*Console).usage, nil, nil},
		{home + "/keys", "Keys", &admin.NeedAdmin, (*Console).keys, (*Console).actOnKeys, nil},
		{home + "/tools", "Tools", &admin.NeedOverview, (*Console).tools, (*Console).actOnTools, &admin.NeedWholeAdmin},
		{home + "/switches", "Kill switches", &admin.NeedOverview, (*Console).switches, (*Console).actOnSwitches, &admin.NeedSwitch},
		{home + "/audit", "Audit", &admin.NeedLogs, (*Console).audit, nil, nil},
	}
}

// visit is one request for a page.
type visit struct {
	frame
	w       http.ResponseWriter
	r       *http.Request
	session *signin.Session
	reach   *admin.Reach
	paging  admin.Paging
	status  int
	left    bool // the action has sent the browser elsewhere
}

// frame is what every page shows around its own content.
type frame struct {
	Path, Title string
	Tabs        []tab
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
	return pages.New(files, functions(), "templates/frame.html", "templates/"+name+".html")
}

func render[T any](v *visit, p pages.Page, data T, err error) error {
	if err != nil {
		return err
	}
	return pages.Write(v.w, v.status, p, view[T]{v.frame, data})
}

// Register adds the routes.
func (c *Console) Register(mux *httpapi.Mux) {
	for _, t := range tabs() {
		mux.Handle("GET "+t.Path, c.handler(t))
		if t.act != nil {
			mux.Handle("POST "+t.Path, c.handler(t))
		}
	}
	mux.Handle("GET "+home+"/audit.csv", c.handler(tab{Path: home + "/audit", need: &admin.NeedExport, show: func(c *Console, v *visit) error {
		return c.Admin.ServeAuditCSV(v.w, v.r, v.reach)
	}}))
	for _, method := range []string{"GET ", "POST "} {
		mux.Handle(method+approvals.Path+"/{id}", pages.Handler(c.approval))
	}
	mux.Handle("GET "+home+"/calls.csv", c.handler(tab{Path: home + "/activity", need: &admin.NeedExport, show: func(c *Console, v *visit) error {
		return c.Admin.ServeCallsCSV(v.w, v.r, v.reach)
	}}))
	for _, path := range []string{"/{$}", home + "/{$}"} {
		mux.Handle("GET "+path, http.RedirectHandler(home, http.StatusSeeOther))
	}
}

func (c *Console) reach(session *signin.Session, need *rights.Need) (*admin.Reach, error) {
	if need == nil {
		return c.Admin.Own(session.Caller), nil
	}
	return c.Admin.Reach(session.Caller, *need)
}

func (c *Console) handler(t tab) pages.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if c.SignIn.Misplaced(w, r) {
			return nil
		}
		session, err := c.SignIn.Session(r)
		if err != nil {
			return err
		} else if session == nil {
			return c.SignIn.Ask(w, r, signin.Prompt{Next: t.Path, Purpose: "open the console"})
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
	form, err := c.SignIn.ReadForm(v.r)
	if err == nil {
		err = c.Admin.Board.Stops(v.session.Caller)
	}
	if err == nil && t.actNeed != nil {
		v.reach, err = c.reach(v.session, t.actNeed)
	}
	if err != nil {
		return err
	}
	if err := t.act(c, v, form); err != nil {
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
		if _, err := c.reach(v.session, t.need); err == nil {
			v.Tabs = append(v.Tabs, t)
		}
	}
	_, err := c.reach(v.session, current.actNeed)
	v.MayAct = err == nil
	if _, err := c.reach(v.session, &admin.NeedOverview); err == nil {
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

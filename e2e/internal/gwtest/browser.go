package gwtest

import (
	"cmp"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"github.com/mcpgw/mcpgw/internal/config"
)

// Browser is a user agent without JavaScript. It keeps cookies, and follows redirects to loopback URLs that have a port.
// At any other redirect it stops, as a browser does that hands a URL to an app.
type Browser struct {
	T      testing.TB
	Header http.Header // sent with every request, over the browser's own
	StopAt string      // if set, a redirect to a URL that starts with this is not followed either
	HTTP   *http.Client
}

// NewBrowser returns a browser with no cookies.
func NewBrowser(t testing.TB) *Browser {
	jar, err := cookiejar.New(nil)
	Must(t, err)
	b := &Browser{T: t, Header: http.Header{}}
	b.HTTP = &http.Client{Jar: jar, Transport: &http.Transport{}, Timeout: time.Minute, CheckRedirect: func(r *http.Request, via []*http.Request) error {
		if !isLocal(r.URL) || len(via) > 20 || b.StopAt != "" && strings.HasPrefix(r.URL.String(), b.StopAt) {
			return http.ErrUseLastResponse
		}
		if r.Method == http.MethodGet && b.Header.Get("Origin") == "" {
			r.Header.Del("Origin")
		}
		return nil
	}}
	t.Cleanup(b.HTTP.CloseIdleConnections)
	return b
}

func isLocal(u *url.URL) bool {
	return strings.HasPrefix(u.Scheme, "http") && config.IsLoopback(u.Hostname()) && u.Port() != ""
}

// Page is where a browser has come to rest.
type Page struct {
	*Reply
	URL   *url.URL // of the page or, if the reply is a redirect that was not followed, of its target
	Text  string   // what a person would read, on one line
	Forms []Form
	Links map[string]string // absolute URLs by their text

	browser *Browser
}

// Form is a form on a page.
type Form struct {
	Method, Action string
	Fields         url.Values // inputs, with the values that the page gave them
	Buttons        url.Values // the values of the buttons that have a name
}

// Open goes to a URL.
func (b *Browser) Open(location string) *Page {
	b.T.Helper()
	return b.send(http.MethodGet, location, "", "")
}

// Post posts a form as a page at origin would.
func (b *Browser) Post(origin, location string, form url.Values) *Page {
	b.T.Helper()
	return b.send(http.MethodPost, location, origin, form.Encode())
}

func (b *Browser) send(method, location, origin, body string) *Page {
	b.T.Helper()
	r, err := http.NewRequestWithContext(b.T.Context(), method, location, strings.NewReader(body))
	Must(b.T, err)
	if !isLocal(r.URL) {
		b.T.Fatalf("the test browser goes to loopback only, not to %s", location)
	}
	r.Header.Set("Accept", "text/html")
	if method == http.MethodPost {
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if origin != "" {
		r.Header.Set("Origin", origin)
	}
	for name, values := range b.Header {
		r.Header[name] = values
	}
	resp, err := b.HTTP.Do(r)
	Must(b.T, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	Must(b.T, err)
	p := &Page{Reply: &Reply{t: b.T, Status: resp.StatusCode, Header: resp.Header, Body: string(data)}, URL: resp.Request.URL, browser: b}
	if target, err := resp.Location(); err == nil {
		p.URL = target
	}
	p.parse()
	return p
}

func attribute(n *html.Node, name string) string {
	for _, a := range n.Attr {
		if a.Key == name {
			return a.Val
		}
	}
	return ""
}

func visibleText(root *html.Node) string {
	var text strings.Builder
	for n := range root.Descendants() {
		if n.Type == html.TextNode && n.Parent.Data != "style" && n.Parent.Data != "script" {
			text.WriteString(n.Data)
		}
	}
	return strings.Join(strings.Fields(text.String()), " ")
}

func (p *Page) parse() {
	root, err := html.Parse(strings.NewReader(p.Body))
	Must(p.t, err)
	p.Text, p.Links = visibleText(root), map[string]string{}
	absolute := func(n *html.Node, name string) string {
		u, err := p.URL.Parse(attribute(n, name))
		Must(p.t, err)
		return u.String()
	}
	for n := range root.Descendants() {
		switch {
		case n.Type != html.ElementNode:
		case n.Data == "a":
			p.Links[visibleText(n)] = absolute(n, "href")
		case n.Data == "form":
			form := Form{strings.ToUpper(cmp.Or(attribute(n, "method"), http.MethodGet)), absolute(n, "action"), url.Values{}, url.Values{}}
			for control := range n.Descendants() {
				if name := attribute(control, "name"); name != "" && control.Data == "button" {
					form.Buttons.Add(name, attribute(control, "value"))
				} else if name != "" {
					form.Fields.Add(name, attribute(control, "value"))
				}
			}
			p.Forms = append(p.Forms, form)
		}
	}
}

// Shows ends the test unless the page has the status, and each of the texts where a person would read it.
func (p *Page) Shows(status int, texts ...string) *Page {
	p.t.Helper()
	for _, text := range append(texts, "") {
		if p.Status != status || !strings.Contains(p.Text, text) {
			p.t.Fatalf("at %.300s got %d %.2000s\nwant %d with %q", p.URL, p.Status, p.Text, status, texts)
		}
	}
	return p
}

// Submit fills the first form of the page with fields, given as name, value, name, value, and sends it.
func (p *Page) Submit(fields ...string) *Page {
	p.t.Helper()
	return p.SubmitForm(0, fields...)
}

// SubmitForm is Submit for the form with this index.
func (p *Page) SubmitForm(index int, fields ...string) *Page {
	p.t.Helper()
	if index >= len(p.Forms) {
		p.t.Fatalf("at %.300s there is no form %d: %d %.2000s", p.URL, index, p.Status, p.Text)
	}
	form, values := p.Forms[index], url.Values{}
	for name, given := range form.Fields {
		values[name] = given
	}
	for i := 0; i < len(fields); i += 2 {
		values.Set(fields[i], fields[i+1])
	}
	if form.Method == http.MethodGet {
		action, _, _ := strings.Cut(form.Action, "?")
		return p.browser.Open(action + "?" + values.Encode())
	}
	return p.browser.Post(p.URL.Scheme+"://"+p.URL.Host, form.Action, values)
}

// Approve signs in wherever it is asked to and allows whatever it is asked, on the gateway's pages and on those of
// an OIDC provider. It returns the first page that asks for neither, or that has a status other than 200.
func (p *Page) Approve(user, password string) *Page {
	p.t.Helper()
	for range 10 {
		switch {
		case p.Status != http.StatusOK || len(p.Forms) == 0:
			return p
		case p.Forms[0].Fields.Has("password"):
			p = p.Submit("username", user, "password", password)
		case p.Forms[0].Buttons.Has("decision"):
			p = p.Submit("decision", "allow")
		default:
			return p
		}
	}
	p.t.Fatalf("the pages go round in circles at %.300s: %.2000s", p.URL, p.Text)
	return nil
}

package connect

import (
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/oauth2"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	resourcePath = "/.well-known/oauth-protected-resource/mcp"
	metadataPath = "/.well-known/oauth-authorization-server"
)

// vendor is a hosted MCP server of both eras with its own authorization server, which consents at once.
// Like Notion, it ends a grant whose refresh token is used twice. Tests replace routes to give it other habits.
type vendor struct {
	*gwtest.Upstream

	mu      sync.Mutex
	routes  map[string]http.HandlerFunc
	life    int // of access tokens, in seconds
	codes   map[string]url.Values
	grants  []*grant
	secrets []string
}

type grant struct {
	access, refresh, scope string
	spent                  []string
}

func newVendor(t *testing.T) *vendor {
	v := &vendor{life: 3600, codes: map[string]url.Values{}}
	v.Upstream = gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		v.mu.Lock()
		handler := v.routes[r.URL.Path]
		v.mu.Unlock()
		if handler == nil {
			handler = http.NotFound
		}
		handler(w, r)
	})
	v.routes = map[string]http.HandlerFunc{"/mcp": v.mcp, "/authorize": v.authorize, "/token": v.token, "/revoke": reply(200, "")}
	v.route("/register", func(w http.ResponseWriter, r *http.Request) { reply(201, `{"client_id":"`+rand.Text()+`"}`)(w, r) })
	v.describeResource(`{}`)
	v.describe(`{}`)
	return v
}

// start serves a gateway whose server "up" is a new vendor.
func start(t *testing.T, settings string) (*gwtest.Gateway, *vendor) {
	t.Helper()
	v := newVendor(t)
	return startGateway(t, configFor(v.URL+"/mcp", v.expand(settings))), v
}

func (v *vendor) expand(text string) string { return strings.ReplaceAll(text, "VENDOR", v.URL) }

func (v *vendor) route(path string, handler http.HandlerFunc) {
	v.change(func() { v.routes[path] = handler })
}

func (v *vendor) change(do func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	do()
}

// document serves a JSON object with some fields replaced. null removes one, and VENDOR stands for the vendor's URL.
func (v *vendor) document(usual, changes string) http.HandlerFunc {
	doc := rpc.As[rpc.Object]([]byte(usual))
	maps.Copy(doc, rpc.As[rpc.Object]([]byte(changes)))
	return reply(200, v.expand(string(rpc.Raw(doc))))
}

func (v *vendor) resourceDocument(changes string) http.HandlerFunc {
	return v.document(`{"resource":"VENDOR/mcp","authorization_servers":["VENDOR"],"scopes_supported":["read"]}`, changes)
}

func (v *vendor) describeResource(changes string) { v.route(resourcePath, v.resourceDocument(changes)) }

func (v *vendor) describe(changes string) {
	v.route(metadataPath, v.document(`{"issuer":"VENDOR","authorization_endpoint":"VENDOR/authorize","token_endpoint":"VENDOR/token",
		"registration_endpoint":"VENDOR/register","revocation_endpoint":"VENDOR/revoke","code_challenge_methods_supported":["S256"]}`, changes))
}

func (v *vendor) authorize(w http.ResponseWriter, r *http.Request) {
	query, code := r.URL.Query(), rand.Text()
	v.change(func() { v.codes[code], v.codes["last"] = query, query })
	http.Redirect(w, r, query.Get("redirect_uri")+"?"+url.Values{"code": {code}, "state": {query.Get("state")}}.Encode(), http.StatusSeeOther)
}

// asked returns the latest authorization request.
func (v *vendor) asked() (query url.Values) {
	v.change(func() { query = v.codes["last"] })
	return query
}

func (v *vendor) token(w http.ResponseWriter, r *http.Request) {
	v.mu.Lock()
	defer v.mu.Unlock()
	var g *grant
	if asked := v.codes[r.FormValue("code")]; asked != nil && asked.Get("code_challenge") == oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) {
		delete(v.codes, r.FormValue("code"))
		g = &grant{scope: asked.Get("scope")}
		v.grants = append(v.grants, g)
	}
	for _, known := range v.grants {
		if sent := r.FormValue("refresh_token"); slices.Contains(known.spent, sent) {
			known.access, known.refresh = "", ""
		} else if sent != "" && sent == known.refresh {
			g, known.spent = known, append(known.spent, sent)
		}
	}
	if g == nil {
		reply(400, `{"error":"invalid_grant"}`)(w, r)
		return
	}
	g.access, g.refresh = "access-"+rand.Text(), "refresh-"+rand.Text()
	v.secrets = append(v.secrets, g.access, g.refresh)
	reply(200, fmt.Sprintf(`{"access_token":%q,"refresh_token":%q,"token_type":"Bearer","expires_in":%d,"scope":%q}`, g.access, g.refresh, v.life, g.scope))(w, r)
}

// expire ends every access token early.
func (v *vendor) expire() {
	v.change(func() {
		for _, g := range v.grants {
			g.access = ""
		}
	})
}

func (v *vendor) revokeAll() { v.change(func() { v.grants = nil }) }

// issued returns every token so far, each access token before its refresh token.
func (v *vendor) issued() (secrets []string) {
	v.change(func() { secrets = slices.Clone(v.secrets) })
	return secrets
}

// requests returns the requests to a path whose body holds text.
func (v *vendor) requests(path, text string) []gwtest.Seen {
	return slices.DeleteFunc(v.Seen(), func(s gwtest.Seen) bool { return s.Path != path || !strings.Contains(s.Body, text) })
}

func (v *vendor) refreshes() int { return len(v.requests("/token", "grant_type=refresh_token")) }

func challenge(status int, header string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if header != "" {
			w.Header().Set("WWW-Authenticate", header)
		}
		w.WriteHeader(status)
	}
}

// mcp has the tool echo. A call of a tool named "needs-X" takes the scope X.
func (v *vendor) mcp(w http.ResponseWriter, r *http.Request) {
	var scopes []string
	v.change(func() {
		for _, g := range v.grants {
			if g.access != "" && r.Header.Get("Authorization") == "Bearer "+g.access {
				scopes = strings.Split(g.scope, " ")
			}
		}
	})
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(strings.NewReader(string(body)))
	method := gwtest.Field(body, "method")
	switch needed, needs := strings.CutPrefix(gwtest.Field(body, "params", "name"), "needs-"); {
	case scopes == nil:
		challenge(401, `Bearer resource_metadata="`+v.URL+resourcePath+`"`)(w, r)
	case needs && !slices.Contains(scopes, needed):
		challenge(403, `Bearer error="insufficient_scope", scope="`+needed+`"`)(w, r)
	case method == rpc.Discover:
		reply(200, `{"jsonrpc":"2.0","id":1,"result":{"supportedVersions":["`+modern+`"],"capabilities":{"tools":{}}}}`)(w, r)
	case method != rpc.Initialize && r.Header.Get(rpc.HeaderVersion) == legacy && r.Header.Get(rpc.HeaderSession) != "session-1":
		w.WriteHeader(http.StatusBadRequest)
	default:
		if method == rpc.Initialize {
			w.Header().Set(rpc.HeaderSession, "session-1")
		}
		gwtest.Tools("echo")(w, r)
	}
}

package rights

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// row says which kinds of credential a route lets in, and how to ask it for something that changes nothing.
type row struct {
	in   string
	path string // defaults to the pattern's, with "none" for each wildcard
	body string // CSRF stands for the browser's form token
}

const (
	// indifferent is for a route that answers alike whatever credential comes with the request.
	indifferent = "indifferent"

	wholeAdmin = "admin-key admin-token"
	admin      = wholeAdmin + " org-admin"
	watchers   = wholeAdmin + " security-key auditor-key"
	health     = watchers + " org-admin scoped-key"
	logs       = admin + " auditor-key scoped-key"
	keys       = "admin-key security-key auditor-key scoped-key agent-key read-key"
	bearers    = keys + " admin-token bound-token app-token all-token machine-token org-agent org-admin"
	anyServer  = "admin-key security-key scoped-key agent-key read-key admin-token machine-token org-agent org-admin"
	catalogue  = anyServer + " bound-token app-token all-token server-jwt"
	cookies    = "admin-cookie agent-cookie read-cookie"
)

var rows = map[string]row{
	"POST /{server}/mcp":              {in: anyServer + " bound-token app-token", path: "/a/mcp", body: gwtest.ListBody},
	"POST /{workspace}/{server}/mcp":  {in: anyServer + " bound-token app-token", path: "/eng/a/mcp", body: gwtest.ListBody},
	"POST /{other server}/mcp":        {in: anyServer, path: "/b/mcp", body: gwtest.ListBody},
	"POST /{server with its IdP}/mcp": {in: "server-jwt", path: "/own/mcp", body: gwtest.ListBody},
	"POST /mcp":                       {in: anyServer + " all-token server-jwt", body: gwtest.ListBody},

	"GET /health":                {in: indifferent},
	"GET /ready":                 {in: indifferent},
	"GET /.well-known/jwks.json": {in: indifferent},
	"GET /metrics":               {in: watchers},

	"GET /.well-known/oauth-authorization-server":  {in: indifferent},
	"GET /.well-known/oauth-authorization-server/": {in: indifferent},
	"GET /.well-known/openid-configuration":        {in: indifferent},
	"GET /.well-known/openid-configuration/":       {in: indifferent},
	"GET /.well-known/oauth-protected-resource":    {in: indifferent},
	"GET /.well-known/oauth-protected-resource/":   {in: indifferent, path: "/.well-known/oauth-protected-resource/a/mcp"},
	"GET /oauth/client-metadata.json":              {in: indifferent},
	"GET /oauth/client-metadata/{file}":            {in: indifferent},

	"GET /authorize":         {in: cookies, path: "/authorize?AUTHORIZE"},
	"GET /oauth/authorize":   {in: cookies, path: "/oauth/authorize?AUTHORIZE"},
	"POST /oauth/authorize":  {in: cookies, path: "/oauth/authorize?AUTHORIZE", body: "csrf=CSRF&decision=allow"},
	"POST /register":         {in: indifferent, body: "{}"},
	"POST /oauth/register":   {in: indifferent, body: "{}"},
	"POST /token":            {in: "", body: "grant_type=client_credentials&client_id=ci"},
	"POST /oauth/token":      {in: "", body: "grant_type=client_credentials&client_id=ci"},
	"POST /oauth/revoke":     {in: indifferent, body: "token=none"},
	"POST /oauth/introspect": {in: bearers, body: "token=none"},
	"GET /oauth/sign-in":     {in: ""},
	"POST /oauth/sign-in":    {in: "", body: "csrf=CSRF&username=CSRF&password=pk_wrong"},
	"POST /oauth/sign-out":   {in: "", body: "csrf=stale"},
	"GET /oauth/callback":    {in: indifferent},

	"GET /oauth/connect":           {in: indifferent},
	"POST /oauth/connect":          {in: indifferent, body: "csrf=CSRF&decision=allow"},
	"GET /oauth/upstream-callback": {in: indifferent},

	"POST /auth/token":   {in: keys},
	"POST /auth/refresh": {in: "refresh-token", body: "scopes=mcp:read"},
	"POST /auth/revoke":  {in: bearers + " server-jwt", body: "token=rt_a.b.c"},

	"GET /{$}":                     {in: cookies, path: "/"},
	"GET /console/{$}":             {in: cookies, path: "/console/"},
	"GET /console":                 {in: cookies},
	"POST /console":                {in: cookies, body: "csrf=CSRF"},
	"GET /console/access":          {in: cookies},
	"POST /console/access":         {in: cookies, body: "csrf=CSRF"},
	"GET /console/approvals":       {in: cookies},
	"GET /console/approvals/{id}":  {in: indifferent},
	"POST /console/approvals/{id}": {in: indifferent, body: "csrf=CSRF&decision=allow"},
	"GET /console/overview":        {in: "admin-cookie"},
	"GET /console/people":          {in: "admin-cookie"},
	"GET /console/people/{id}":     {in: "admin-cookie"},
	"POST /console/people/{id}":    {in: "admin-cookie", body: "csrf=CSRF"},
	"GET /console/doctor":          {in: "admin-cookie"},
	"POST /console/doctor":         {in: "admin-cookie", body: "csrf=CSRF&server=none"},
	"GET /console/explain":         {in: "admin-cookie"},
	"POST /console/explain":        {in: "admin-cookie", body: "csrf=CSRF"},
	"GET /console/activity":        {in: "admin-cookie"},
	"GET /console/usage":           {in: "admin-cookie"},
	"GET /console/audit":           {in: "admin-cookie"},
	"GET /console/audit.csv":       {in: "admin-cookie"},
	"GET /console/calls.csv":       {in: "admin-cookie"},
	"GET /console/keys":            {in: "admin-cookie"},
	"POST /console/keys":           {in: "admin-cookie", body: "csrf=CSRF"},
	"GET /console/tools":           {in: "admin-cookie"},
	"POST /console/tools":          {in: "admin-cookie", body: "csrf=CSRF"},
	"GET /console/switches":        {in: "admin-cookie"},
	"POST /console/switches":       {in: "admin-cookie", body: "csrf=CSRF"},

	"GET /console/servers/{server}":       {in: cookies, path: "/console/servers/a"},
	"POST /console/servers/{server}":      {in: cookies, path: "/console/servers/a", body: "csrf=CSRF"},
	"GET /console/servers/{server}/tool":  {in: cookies, path: "/console/servers/a/tool"},
	"POST /console/servers/{server}/tool": {in: cookies, path: "/console/servers/a/tool", body: "csrf=CSRF"},
	"GET /console/icons/{digest}":         {in: indifferent},

	"GET /v0.1/servers":                           {in: catalogue},
	"GET /v0.1/servers/{name}/versions":           {in: catalogue},
	"GET /v0.1/servers/{name}/versions/{version}": {in: catalogue},

	"GET /admin/v1/approvals":                        {in: logs},
	"GET /admin/v1/openapi.json":                     {in: indifferent},
	"GET /admin/v1/keys":                             {in: admin},
	"POST /admin/v1/keys":                            {in: admin, body: "?"},
	"POST /admin/v1/keys/{name}/rotate":              {in: admin},
	"DELETE /admin/v1/keys/{name}":                   {in: admin},
	"GET /admin/v1/users":                            {in: admin + " scoped-key"},
	"POST /admin/v1/users":                           {in: admin + " scoped-key", body: "?"},
	"GET /admin/v1/users/{name}":                     {in: admin + " scoped-key"},
	"PATCH /admin/v1/users/{name}":                   {in: admin + " scoped-key"},
	"DELETE /admin/v1/users/{name}":                  {in: admin + " scoped-key"},
	"GET /admin/v1/connections":                      {in: admin},
	"DELETE /admin/v1/connections/{person}/{server}": {in: admin},
	"POST /admin/v1/servers/{name}/reset-client":     {in: wholeAdmin},
	"GET /admin/v1/grants":                           {in: wholeAdmin + " security-key"},
	"DELETE /admin/v1/grants/{name}":                 {in: wholeAdmin + " security-key"},
	"POST /admin/v1/revocations":                     {in: wholeAdmin + " security-key"},
	"GET /admin/v1/kill-switches":                    {in: watchers},
	"POST /admin/v1/kill-switches":                   {in: admin + " security-key"},
	"DELETE /admin/v1/kill-switches":                 {in: admin + " security-key"},
	"GET /admin/v1/signing-keys":                     {in: watchers},
	"POST /admin/v1/signing-keys/rotate":             {in: wholeAdmin, body: "?"},
	"GET /admin/v1/tools":                            {in: watchers},
	"POST /admin/v1/tools/approve":                   {in: wholeAdmin},
	"POST /admin/v1/servers/{name}/reset-tools":      {in: wholeAdmin},
	"GET /admin/v1/servers":                          {in: health},
	"GET /admin/v1/usage":                            {in: health},
	"GET /admin/v1/refusals":                         {in: watchers},
	"GET /admin/v1/calls":                            {in: logs},
	"GET /admin/v1/calls/{name}":                     {in: admin + " auditor-key"},
	"GET /admin/v1/calls.csv":                        {in: admin + " auditor-key"},
	"GET /admin/v1/audit":                            {in: logs},
	"GET /admin/v1/audit/{name}":                     {in: admin + " auditor-key"},
	"GET /admin/v1/audit.csv":                        {in: admin + " auditor-key"},
	"GET /admin/v1/workspaces":                       {in: admin},
	"GET /admin/v1/workspaces/{name}":                {in: admin},
	"GET /admin/v1/configs":                          {in: admin},
	"GET /admin/v1/configs/{organisation}/{name}":    {in: admin},
	"POST /admin/v1/doctor":                          {in: wholeAdmin, body: "?"},
	"POST /admin/v1/explain":                         {in: wholeAdmin, body: "?"},
}

// visitors returns a browser for each kind of credential, which it sends with every request.
func visitors(t *testing.T) (*gateway, map[string]*gwtest.Browser) {
	org, own := gwtest.NewIdP(t), gwtest.NewIdP(t)
	g := start(t, `
trusted_proxies: [127.0.0.1]
organisations: {acme: {jwt_validation: {issuer: `+org.URL+`}, trust_roles: true}, other: {}}
workspaces: {eng: {organisation: acme}, lab: {organisation: other}}
users: {boss: {role: ADMIN, workspace: eng, password: "${PASSWORD}"}, ana: {workspace: eng, password: "${PASSWORD}"}}
oauth: {clients: [{client_id: ci, client_secret: "${PASSWORD}", workspace: eng}]}
servers:
  a: {url: "${UP}", workspaces: [eng], user_identity_forwarding: {method: jwt_header}}
  b: {url: "${UP}", workspaces: [eng]}
  own: {url: "${UP}", workspaces: [eng], jwt_validation: {issuer: `+own.URL+`}}
api_keys:
`+declare("root", "user: boss")+declare("security", "workspace: eng, role: SECURITY")+declare("auditor", "workspace: eng, role: AUDITOR")+
		declare("scoped", `workspace: eng, scopes: [mcp.invoke, "workspace_users.*", logs.list, analytics.view]`)+
		declare("agent", "user: ana")+declare("read", `user: ana, scopes: ["mcp:read"]`)+declare("expired", "user: boss, expires_at: 2001-01-01"))
	g.allows("a", rootKey, "read")
	identityJWT, app := g.up.Last().Header.Get("X-User-JWT"), g.RegisterApp()
	browsers := map[string]*gwtest.Browser{
		"nobody": gwtest.NewBrowser(t), "admin-cookie": g.console("boss", password).Browser,
		"agent-cookie": g.console("ana", password).Browser, "read-cookie": g.console("", keyOf("read")).Browser,
	}
	for kind, credential := range map[string]string{
		"unknown-key": "pk_unknown", "expired-key": keyOf("expired"), "admin-key": rootKey, "security-key": keyOf("security"),
		"auditor-key": keyOf("auditor"), "scoped-key": keyOf("scoped"), "agent-key": keyOf("agent"), "read-key": keyOf("read"),
		"admin-token": g.buy(rootKey, ""), "bound-token": g.buy(rootKey, `{"server":"a"}`),
		"refresh-token":     g.Post("/auth/token", rootKey, "").Field("refresh_token"),
		"app-token":         g.SignIn("a", "boss", password),
		"app-refresh-token": app.SignIn("a", "boss", password).Field("refresh_token"),
		"all-token":         app.SignIn("", "boss", password, "resource", g.URL+"/mcp").Field("access_token"),
		"machine-token":     g.App("ci").Post("/oauth/token", "grant_type", "client_credentials", "client_secret", password).Want(200).Field("access_token"),
		"org-agent":         org.Token(`{"portkey_oid":"acme","scope":"mcp.invoke"}`),
		"org-admin":         org.Token(`{"portkey_oid":"acme","scope":"mcp.invoke","role":"ADMIN"}`),
		"server-jwt":        own.Token(`{"role":"ADMIN"}`), "identity-jwt": identityJWT,
	} {
		browsers[kind] = gwtest.NewBrowser(t)
		browsers[kind].Header.Set("Authorization", "Bearer "+credential)
	}
	return g, browsers
}

func TestEveryRouteAgainstEveryKindOfCredential(t *testing.T) {
	t.Parallel()
	g, browsers := visitors(t)
	for _, pattern := range g.Routes() {
		if _, known := rows[pattern]; !known {
			t.Errorf("the route %s has no row: say who may use it", pattern)
		}
	}
	_, authorize, _ := strings.Cut(g.RegisterApp().AuthorizeURL("a"), "?")
	csrf := map[string]string{}
	for kind, b := range browsers {
		csrf[kind] = b.Open(g.URL + "/oauth/sign-in").Forms[0].Fields.Get("csrf")
	}
	for _, pattern := range slices.Sorted(maps.Keys(rows)) {
		row := rows[pattern]
		if !slices.Contains(g.Routes(), pattern) && !strings.HasSuffix(pattern, "/mcp") {
			t.Errorf("there is no route %s", pattern)
		}
		method, path, _ := strings.Cut(pattern, " ")
		path = strings.Replace(wildcard.ReplaceAllString(cmp.Or(row.path, path), "none"), "AUTHORIZE", authorize, 1)
		var in []string
		statuses := map[int]bool{}
		for kind, b := range browsers {
			status, body := send(t, b, method, g.URL+path, strings.ReplaceAll(row.body, "CSRF", csrf[kind]))
			if statuses[status] = true; status >= 500 || status == http.StatusTooManyRequests {
				t.Errorf("%s as %s: %d %.300s", pattern, kind, status, body)
			}
			askedToSignIn := strings.Contains(body, `name="password"`) || strings.Contains(body, `Send {\"refresh_token\"`)
			if status != http.StatusUnauthorized && status != http.StatusForbidden && !askedToSignIn {
				in = append(in, kind)
			}
		}
		want := strings.Fields(row.in)
		slices.Sort(in)
		slices.Sort(want)
		if row.in == indifferent && len(statuses) > 1 || row.in != indifferent && !slices.Equal(in, want) {
			t.Errorf("%s lets in\n%q, with the statuses %v; want\n%q", pattern, in, statuses, want)
		}
	}
}

var wildcard = regexp.MustCompile(`\{\w+\}`)

// send comes from a new address each time, so that the refusals are not throttled.
func send(t *testing.T, b *gwtest.Browser, method, location, body string) (status int, text string) {
	r, err := http.NewRequestWithContext(t.Context(), method, location, strings.NewReader(body))
	gwtest.Must(t, err)
	r.Header = b.Header.Clone()
	r.Header.Set("X-Forwarded-For", newAddress())
	r.Header.Set("Accept", "application/json, text/event-stream")
	r.Header.Set("Content-Type", "application/json")
	resp, err := b.HTTP.Do(r)
	gwtest.Must(t, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	gwtest.Must(t, err)
	return resp.StatusCode, string(data)
}

var addresses atomic.Uint32

func newAddress() string {
	n := addresses.Add(1)
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}).String()
}

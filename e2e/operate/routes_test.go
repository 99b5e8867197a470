package operate

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

var (
	roles  = []string{"ADMIN", "SECURITY", "AUDITOR", "VIEWER", "agent"}
	scopes = []string{
		"logs.list", "logs.view", "logs.export", "analytics.view", "workspaces.read", "workspaces.list", "configs.read", "configs.list",
		"workspace_users.list", "workspace_users.read", "workspace_users.create", "workspace_users.update", "workspace_users.delete", "workspace_users.*",
	}
)

// expectation says who may use a route, and how to use it with success. In path and body, NEW is a name that is
// not taken, and KEY, USER, GRANT, CONNECTION, SWITCH, CALL and EVENT are things that are made for the request. PINNED is a
// server whose tool has just changed.
type expectation struct {
	may        string // roles and scopes, beyond ADMIN
	path, body string // path defaults to the route's
}

const watchers = "SECURITY AUDITOR VIEWER"

var expectations = map[string]expectation{
	"GET /keys":                {},
	"POST /keys":               {body: `{"name":"NEW","expires_at":"2099-01-01T00:00:00Z","tools":{"deny":["x"]},"rate_limits":[{"type":"requests","unit":"rpm","value":5}]}`},
	"POST /keys/{name}/rotate": {path: "/keys/KEY/rotate"},
	"DELETE /keys/{name}":      {path: "/keys/KEY"},

	"GET /users":           {may: "workspace_users.list workspace_users.*"},
	"POST /users":          {may: "workspace_users.create workspace_users.*", body: `{"name":"NEW"}`},
	"GET /users/{name}":    {may: "workspace_users.read workspace_users.*", path: "/users/ana"},
	"PATCH /users/{name}":  {may: "workspace_users.update workspace_users.*", path: "/users/USER", body: `{"disabled":false}`},
	"DELETE /users/{name}": {may: "workspace_users.delete workspace_users.*", path: "/users/USER"},

	"GET /connections":                      {},
	"DELETE /connections/{person}/{server}": {path: "/connections/CONNECTION"},
	"POST /servers/{name}/reset-client":     {path: "/servers/hosted/reset-client"},

	"GET /tools":                       {may: watchers, path: "/tools?server=PINNED"},
	"POST /tools/approve":              {body: `{"server":"PINNED","name":"echo"}`},
	"POST /servers/{name}/reset-tools": {path: "/servers/PINNED/reset-tools"},

	"GET /grants":           {may: "SECURITY"},
	"DELETE /grants/{name}": {may: "SECURITY", path: "/grants/GRANT"},
	"POST /revocations":     {may: "SECURITY", body: `{"user":"nobody"}`},

	"GET /kill-switches":    {may: watchers},
	"POST /kill-switches":   {may: "SECURITY", body: `{"scope":"user","name":"NEW"}`},
	"DELETE /kill-switches": {may: "SECURITY", path: "/kill-switches?scope=user&name=SWITCH"},

	"GET /signing-keys":         {may: watchers},
	"POST /signing-keys/rotate": {body: `{"delay":"1h"}`},

	"GET /servers":  {may: watchers + " analytics.view"},
	"GET /usage":    {may: watchers + " analytics.view"},
	"GET /refusals": {may: watchers},

	"GET /calls":        {may: "AUDITOR logs.list"},
	"GET /calls/{name}": {may: "AUDITOR", path: "/calls/CALL"},
	"GET /calls.csv":    {may: "AUDITOR logs.export"},

	"GET /approvals": {may: "AUDITOR logs.list"},

	"GET /audit":        {may: "AUDITOR logs.list"},
	"GET /audit/{name}": {may: "AUDITOR logs.view", path: "/audit/EVENT"},
	"GET /audit.csv":    {may: "AUDITOR logs.export"},

	"GET /workspaces":                    {may: "workspaces.list"},
	"GET /workspaces/{name}":             {may: "workspaces.read", path: "/workspaces/eng"},
	"GET /configs":                       {may: "configs.list"},
	"GET /configs/{organisation}/{name}": {may: "configs.read", path: "/configs/acme/ci"},

	"POST /doctor":  {body: `{"server":"demo"}`},
	"POST /explain": {body: `{"server":"demo","credential":"` + rootKey + `"}`},
}

type stage struct {
	*gwtest.Gateway
	pinned *gwtest.Drifting
	made   int
}

func newStage(t *testing.T) *stage {
	keys := declare("root", "role: ADMIN, workspace: eng") + declare("ana", "user: ana") + declare("bo", "user: bo")
	for _, role := range roles {
		keys += declare(role, "workspace: eng, role: "+role)
	}
	for _, scope := range scopes {
		keys += declare(scope, fmt.Sprintf("workspace: eng, scopes: [mcp.invoke, %q]", scope))
	}
	pinned := gwtest.NewDrifting(t)
	s := &stage{pinned: pinned, Gateway: gwtest.Start(t, `
organisations: {acme: {configs: {ci: {timeout: 30s, metadata: {env: ci}}}}}
workspaces: {eng: {organisation: acme, usage_limits: [{id: monthly, type: cost, credit_limit: 5000, periodic_reset: monthly}]}}
users: {ana: {email: ana@example.com, workspace: eng, claims: {groups: [eng]}}, bo: {workspace: eng, role: ADMIN}}
servers:
  demo: {url: "builtin:demo", workspaces: [eng], tools: {rules: [{tools: [echo], then: ask}]}}
  pinned: {url: `+pinned.URL+`, pin_tools: block, workspaces: [eng]}
  hosted: {url: `+gwtest.NewHosted(t, true).URL+`/mcp, auth_type: oauth_auto, workspaces: [eng]}
api_keys:
`+keys)}
	// No list is to be empty, or its schema would go untried.
	s.Call("demo", "pk_wrong", "whoami").Want(401)
	s.Call("demo", keyOf("ana"), "echo").Want(200, "needs approval")
	s.fill("CONNECTION SWITCH GRANT")
	return s
}

// fill makes the things that text names.
func (s *stage) fill(text string) string {
	s.made++
	name := fmt.Sprint("made-", s.made)
	first := func(list string) string { return s.Get(api+list, rootKey).Want(200).Field("items", "0", "id") }
	for placeholder, create := range map[string]func() string{
		"PINNED": func() string { s.pinned.Drift(&s.Client, "pinned", rootKey, "first", name); return "pinned" },
		"NEW":    func() string { return name },
		"KEY": func() string {
			return s.Post(api+"/keys", rootKey, `{"name":"`+name+`","workspace":"eng"}`).Want(201).Field("name")
		},
		"USER": func() string {
			return s.Post(api+"/users", rootKey, `{"name":"`+name+`","workspace":"eng"}`).Want(201).Field("name")
		},
		"CALL":  func() string { return s.Call("demo", rootKey, "whoami").Want(200).Header.Get("X-Request-Id") },
		"EVENT": func() string { s.fill("KEY"); return first("/audit?type=key_created") },
		"GRANT": func() string { s.Post("/auth/token", keyOf("ana"), "").Want(200); return first("/grants?user=ana") },
		"SWITCH": func() string {
			return s.Post(api+"/kill-switches", rootKey, `{"scope":"user","name":"`+name+`"}`).Want(201).Field("name")
		},
		"CONNECTION": func() string { s.ConnectInConsole("hosted", keyOf("ana")); return first("/connections") },
	} {
		if strings.Contains(text, placeholder) {
			text = strings.ReplaceAll(text, placeholder, create())
		}
	}
	return text
}

// state returns all that a request could change.
func (s *stage) state() (all string) {
	for _, list := range []string{"/keys", "/users", "/connections", "/grants", "/kill-switches", "/signing-keys", "/tools"} {
		all += s.Get(api+list, rootKey).Want(200).Body
	}
	return all
}

func TestEveryRouteAgainstEveryRoleAndScope(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	operations := map[string]rpc.Object{}
	paths := rpc.As[map[string]map[string]rpc.Object]([]byte(s.Get(api+"/openapi.json", "").Want(200).Field("paths")))
	for path, methods := range paths {
		for method, operation := range methods {
			operations[strings.ToUpper(method)+" "+strings.TrimPrefix(path, api)] = operation
		}
	}
	if served, expected := slices.Sorted(maps.Keys(operations)), slices.Sorted(maps.Keys(expectations)); !slices.Equal(served, expected) {
		t.Fatalf("the document has the routes\n%q\nand the expectations are for\n%q", served, expected)
	}
	appToken := s.SignIn("demo", "", keyOf("bo"))                                 // of an ADMIN
	for _, route := range slices.Backward(slices.Sorted(maps.Keys(operations))) { // so that nothing is deleted before it is listed
		want, operation := expectations[route], operations[route]
		method, path, _ := strings.Cut(route, " ")
		if want.path != "" {
			path = want.path
		}
		allowed := append(strings.Fields(want.may), "ADMIN")

		refusals := map[string]int{"": 401, appToken: 403}
		for _, who := range slices.Concat(roles, scopes) {
			if !slices.Contains(allowed, who) {
				refusals[keyOf(who)] = 403
			}
		}
		target, body := api+s.fill(path), s.fill(want.body)
		before := s.state()
		for credential, status := range refusals {
			r := s.Do(method, target, credential, body)
			if r.Status != status {
				t.Errorf("%s with %.30q: got %d %.300s, want %d", route, credential, r.Status, r.Body, status)
			} else if credential == "" {
				conform(t, route, operation.Object("responses").Object("default"), r.Body)
			}
		}
		if s.state() != before {
			t.Errorf("%s changed something for a caller whom it refused", route)
		}

		for _, who := range allowed {
			body := s.fill(want.body)
			r := s.Do(method, api+s.fill(path), keyOf(who), body)
			response := operation.Object("responses").Object(fmt.Sprint(r.Status))
			switch kind, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";"); {
			case response.Object("content")[kind] == nil:
				t.Errorf("%s as %s: the document does not describe the answer %d %s %.300s", route, who, r.Status, kind, r.Body)
			case r.Field("items") == "[]":
				t.Errorf("%s as %s: the list is empty", route, who)
			case kind == "application/json":
				conform(t, route, response, r.Body)
			}
			if body != "" {
				conform(t, "the request of "+route, operation.Object("requestBody"), body)
			}
			wantNone(t, route, r.Body, "-0123456789abcdef", gwtest.HostedToken, "argon2")
		}
	}
}

// conform holds JSON against the schema of a request or response, and takes a field that the schema lacks for an error.
func conform(t *testing.T, what string, content rpc.Object, text string) {
	t.Helper()
	schema := string(content.Object("content").Object("application/json")["schema"])
	document, err := jsonschema.UnmarshalJSON(strings.NewReader(strings.ReplaceAll(schema, `"properties":{`, `"additionalProperties":false,"properties":{`)))
	gwtest.Must(t, err)
	compiler := jsonschema.NewCompiler()
	compiler.AssertFormat()
	gwtest.Must(t, compiler.AddResource("urn:schema", document))
	compiled, err := compiler.Compile("urn:schema")
	gwtest.Must(t, err)
	value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	gwtest.Must(t, err)
	if err := compiled.Validate(value); err != nil {
		t.Errorf("%s: %v\n%.500s", what, err, text)
	}
}

func TestMetricsNeedViewRisk(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.Get("/metrics", "").Want(401)
	for _, who := range slices.Concat(roles, scopes) {
		want := 403
		if who == "ADMIN" || slices.Contains(strings.Fields(watchers), who) {
			want = 200
		}
		s.Get("/metrics", keyOf(who)).Want(want)
	}
}

func TestOperatorRoutesAreNotOnTheListener(t *testing.T) {
	t.Parallel()
	g := start(t, "servers: {demo: {url: 'builtin:demo'}}")
	g.Get("/control/backup", g.AdminKey).Want(404)
	g.Post("/control/restore?replace", g.AdminKey, "{}").Want(404)
}

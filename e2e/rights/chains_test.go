package rights

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

var (
	seed   = flag.Uint64("seed", 1, "of the random chains")
	chains = flag.Int("chains", 40, "how many random chains to build")
)

// Keys are only ever granted a and b, so c shows that one has all servers. The others are closed to a workspace or to a kind of credential.
const chainConfig = `
trusted_proxies: [127.0.0.1]
organisations: {acme: {jwt_validation: {issuer: %s}, trust_roles: true, default_workspace: eng, configs: {careful: {tools: {deny: [write]}}}}, other: {}}
workspaces: {eng: {organisation: acme}, ops: {organisation: acme}, lab: {organisation: other}}
users: {ana: {workspace: eng, role: ADMIN}}
servers:
  a: {url: "${UP}", workspaces: ["*"]}
  b: {url: "${UP}", workspaces: ["*"]}
  c: {url: "${UP}", workspaces: ["*"]}
  ops: {url: "${UP}", workspaces: [ops]}
  lab: {url: "${UP}", workspaces: [lab]}
  people: {url: "${UP}", workspaces: ["*"], accept: [oauth]}
  keys: {url: "${UP}", workspaces: ["*"], accept: [api_key]}
api_keys:
`

var (
	chainServers = []string{"a", "b", "c", "ops", "lab", "people", "keys"}
	chainTools   = []string{"read", "write"}
	chainLists   = []string{"/keys", "/users", "/audit", "/grants"}
	keyOnPage    = regexp.MustCompile(`pk_[\w-]{20,}`)
)

// credential is a link of a chain. The test knows nothing of its rights but what it is seen to do.
type credential struct {
	story   string
	bearer  string
	user    string // set for a password, whose bearer is from a sign-in
	refresh string
	app     *gwtest.App // if the refresh token is from a sign-in
	key     *credential // whose rights its own follow, if any
	end     time.Time
}

type chain struct {
	*gateway
	*rand.Rand
	idp    *gwtest.IdP
	app    *gwtest.App
	names  int
	stored []string // names of keys
	made   map[string]int
}

func (c *chain) pick(options ...string) string { return options[c.IntN(len(options))] }

// sometimes returns one of the options one time in four, and else nothing.
func (c *chain) sometimes(options ...string) string {
	if c.IntN(4) > 0 {
		return ""
	}
	return c.pick(options...)
}

func (c *chain) name() string {
	c.names++
	return fmt.Sprint("n", c.names)
}

func (c *chain) post(path, credential string, fields ...string) *gwtest.Reply {
	body := strings.Join(slices.DeleteFunc(fields, func(f string) bool { return f == "" }), ",")
	return c.Post(path, credential, "{"+body+"}", "X-Forwarded-For", newAddress())
}

func (c *chain) browser() *gwtest.Browser {
	b := gwtest.NewBrowser(c.T)
	b.Header.Set("X-Forwarded-For", newAddress())
	return b
}

// can returns what a credential is seen to do.
func (c *chain) can(k *credential) (deeds []string) {
	for _, server := range chainServers {
		for _, tool := range chainTools {
			if strings.Contains(c.Call(server, k.bearer, tool, "X-Forwarded-For", newAddress()).Body, "called "+tool) {
				deeds = append(deeds, server+" "+tool)
			}
		}
	}
	for _, list := range chainLists {
		if c.Get(api+list+"?limit=1", k.bearer, "X-Forwarded-For", newAddress()).Status == 200 {
			deeds = append(deeds, list)
		}
	}
	if k.user != "" && c.browser().Open(c.URL+"/console/keys").Submit("username", k.user, "password", password).Status == 200 {
		deeds = append(deeds, chainLists...) // the user is an ADMIN
	}
	return deeds
}

// holds returns what a credential may hand on when it makes a key or a user. An ADMIN holds the servers of every workspace
// in its reach, whatever they accept, and a person holds those that take a key.
func (c *chain) holds(k *credential) []string {
	deeds := c.can(k)
	for _, tool := range chainTools {
		switch has := func(deed string) bool { return slices.Contains(deeds, deed) }; {
		case !has("c " + tool):
		case has("/keys") && has("/grants"):
			deeds = append(deeds, "lab "+tool)
			fallthrough
		case has("/keys"):
			deeds = append(deeds, "ops "+tool, "people "+tool)
			fallthrough
		case k.user != "" && k.key == nil:
			deeds = append(deeds, "keys "+tool)
		}
	}
	return deeds
}

func (c *chain) check(child *credential, bound []string, end time.Time) {
	c.T.Helper()
	for _, deed := range c.can(child) {
		if !slices.Contains(bound, deed) {
			c.T.Fatalf("with -seed %d: %s\ncan do %q, and its origin only %q", *seed, child.story, deed, bound)
		}
	}
	if !end.IsZero() && (child.end.IsZero() || child.end.After(end.Add(2*time.Second))) {
		c.T.Fatalf("with -seed %d: %s\nends at %v, and its origin at %v", *seed, child.story, child.end, end)
	}
}

func (c *chain) rights() []string {
	return []string{
		c.pick(`"role":"ADMIN"`, `"role":"ADMIN"`, `"role":"agent"`, `"role":"agent"`, `"role":"SECURITY"`),
		c.pick("", `"scopes":["mcp:read"]`, `"scopes":["mcp.invoke","workspace_users.*"]`, `"scopes":["mcp.invoke","workspace_users.create","logs.list"]`),
		c.sometimes(`"servers":["a"]`, `"servers":["a","b"]`, `"servers":[]`),
		c.sometimes(`"tools":{"deny":["write"]}`, `"usage_limits":[{"credit_limit":0.5}]`, `"defaults":{"config_id":"careful"}`),
		c.sometimes(`"expires_at":"2080-01-01T00:00:00Z"`, `"expires_at":"2090-01-01T00:00:00Z"`),
	}
}

func endOf(text string) time.Time {
	end, _ := time.Parse(time.RFC3339, text)
	return end
}

// declareOrigin gives the key in the file random rights.
func (c *chain) declareOrigin(origin *credential) {
	settings := strings.Join(slices.DeleteFunc(c.rights(), func(f string) bool { return f == "" }), ", ")
	c.reload(fmt.Sprintf(chainConfig, c.idp.URL) + "  - {name: origin, user: ana, key: " + origin.bearer + ", " + settings + "}\n")
	origin.story, origin.end = origin.story+"\nthe file gives the first key "+settings, endOf(gwtest.Field([]byte("{"+settings+"}"), "expires_at"))
}

func (c *chain) origin() *credential {
	if c.IntN(4) == 0 {
		claims := `{"portkey_oid":"acme","role":"` + c.pick("ADMIN", "agent") + `","scope":"` + c.pick("mcp.invoke", "mcp:read", "mcp.invoke") + ` workspace_users.*"}`
		return &credential{story: "a token with " + claims, bearer: c.idp.Token(claims), end: time.Now().Add(time.Hour)}
	}
	origin := &credential{bearer: keyOf(c.name())}
	c.declareOrigin(origin)
	return origin
}

func tokens(r *gwtest.Reply, story string, key *credential, app *gwtest.App) *credential {
	if r.Status != 200 {
		return nil
	}
	seconds, _ := strconv.Atoi(r.Field("expires_in"))
	return &credential{
		story: story, bearer: r.Field("access_token"), refresh: r.Field("refresh_token"), app: app, key: key,
		end: time.Now().Add(time.Duration(seconds) * time.Second),
	}
}

func (c *chain) signIn(user, secret, story string, key *credential, params ...string) *credential {
	page := c.browser().Open(c.app.AuthorizeURL("", params...)).Approve(user, secret)
	if page.URL.Query().Get("code") == "" {
		return nil
	}
	return tokens(c.app.Redeem(page.Code()), story, key, c.app)
}

// narrowings returns fields that narrow a token, and what must be left of deeds under them.
func (c *chain) narrowings(deeds []string) (fields, left []string) {
	scope, servers := c.sometimes(`"scopes":["mcp:read"]`), c.sometimes(`"servers":["a"]`, `"server":"a"`)
	role := c.sometimes(`"role":"agent"`, `"role":"ADMIN"`)
	return []string{scope, servers, role}, slices.DeleteFunc(deeds, func(deed string) bool {
		return scope != "" && strings.HasSuffix(deed, " write") || servers != "" && deed[0] != '/' && !strings.HasPrefix(deed, "a ") ||
			deed == "/keys" && (role == `"role":"agent"` || servers == `"server":"a"`)
	})
}

// step tries to make a credential from another, and returns it with the most that it may do and last.
func (c *chain) step(op string, from *credential) (child *credential, bound []string, end time.Time) {
	story := func(details ...string) string { return from.story + "\n" + op + " " + strings.Join(details, " ") }
	switch op {
	case "buy":
		fields, left := c.narrowings(c.can(from))
		return tokens(c.post("/auth/token", from.bearer, slices.Clone(fields)...), story(fields...), from, nil), left, from.end
	case "refresh":
		if from.refresh == "" || from.key == nil {
			return nil, nil, end
		}
		fields, left := c.narrowings(c.can(from.key))
		r := c.post("/auth/refresh", from.refresh, slices.Clone(fields)...)
		if from.app != nil {
			r = from.app.Refresh(from.refresh, "scope", gwtest.Field([]byte("{"+fields[0]+"}"), "scopes", "0"),
				"resource", map[bool]string{true: c.URL + "/a/mcp"}[fields[1] != ""])
		}
		return tokens(r, story(fields...), from.key, from.app), left, from.key.end
	case "sign in":
		scope := c.sometimes("mcp:read")
		return c.signIn("", from.bearer, story(scope), from, "scope", scope), c.can(from), from.end
	case "make a user":
		name, fields := c.name(), []string{c.sometimes(`"role":"ADMIN"`), `"workspace":"` + c.pick("eng", "eng", "eng", "ops", "lab") + `"`}
		r := c.post(api+"/users", from.bearer, append(slices.Clone(fields), `"name":"`+name+`"`, `"password":"`+password+`"`)...)
		if r.Status != 201 {
			return nil, nil, end
		}
		if child = c.signIn(name, password, story(fields...), nil); child != nil {
			child.user, child.refresh, child.end = name, "", endOf(r.Field("password_expires_at"))
			if bound = c.holds(from); !slices.Contains(bound, "/keys") {
				child.key = from // a scope holds no more kinds of credential than its own, and so neither does this user
			}
		}
		return child, bound, from.end
	case "make an own key":
		secret := map[bool]string{true: password, false: from.bearer}[from.user != ""]
		b := c.browser()
		if b.Open(c.URL+"/console").Submit("username", from.user, "password", secret).Status != 200 {
			return nil, nil, end
		}
		name := c.name()
		page := (&console{b, c.URL}).post("/access", "action=create&name="+name)
		if page.Status != 200 {
			return nil, nil, end
		}
		if bound = c.holds(from); from.key != nil {
			bound = append(bound, slices.DeleteFunc(c.can(from.key), func(deed string) bool { return !strings.HasPrefix(deed, "keys ") })...)
		}
		listed := c.operator("/keys?limit=1&after=" + from.user + ":" + name[:len(name)-1])
		return &credential{story: story(), bearer: keyOnPage.FindString(page.Body), end: endOf(gwtest.Field(listed, "items", "0", "expires_at"))}, bound, from.end
	}
	bound = c.holds(from) // before a rotation can end it
	var r *gwtest.Reply
	details := append(c.rights(), `"workspace":"`+c.pick("eng", "eng", "ops", "lab")+`"`, c.sometimes(`"user":"ana"`))
	if op == "rotate" && len(c.stored) > 0 {
		details = []string{c.pick(c.stored...)}
		r = c.post(api+"/keys/"+details[0]+"/rotate", from.bearer)
	} else if r = c.post(api+"/keys", from.bearer, append(slices.Clone(details), `"name":"`+c.name()+`"`)...); r.Status == 201 {
		c.stored = append(c.stored, r.Field("name"))
	}
	if r.Field("key") == "" {
		return nil, nil, end
	}
	return &credential{story: story(details...), bearer: r.Field("key"), end: endOf(r.Field("expires_at"))}, bound, from.end
}

func (c *chain) operator(path string) []byte {
	w := httptest.NewRecorder()
	c.Control().ServeHTTP(w, httptest.NewRequestWithContext(c.T.Context(), http.MethodGet, "http://localhost"+api+path, nil))
	return w.Body.Bytes()
}

func TestNothingMadeFromACredentialCanDoMoreThanIt(t *testing.T) {
	t.Parallel()
	idp := gwtest.NewIdP(t)
	c := &chain{gateway: start(t, fmt.Sprintf(chainConfig, idp.URL)), Rand: rand.New(rand.NewPCG(*seed, 0)), idp: idp, made: map[string]int{}}
	c.app = c.RegisterApp()
	ops := []string{"buy", "refresh", "sign in", "make a key", "make a key", "make a user", "make an own key", "rotate", "reload"}
	for range *chains {
		links := []*credential{c.origin()}
		for range 12 {
			op, from := c.pick(ops...), links[max(c.IntN(len(links)), c.IntN(len(links)))]
			if op != "reload" {
				if child, bound, end := c.step(op, from); child != nil {
					c.check(child, bound, end)
					links, c.made[op] = append(links, child), c.made[op]+1
				}
				continue
			}
			if origin := links[0]; strings.HasPrefix(origin.bearer, "pk_") {
				c.declareOrigin(origin)
				links = slices.DeleteFunc(links, func(k *credential) bool { return k.user != "" }) // a password is a credential in its own right
				for _, k := range links {
					if k.key == origin {
						c.check(k, c.can(origin), time.Time{})
						c.made[op]++
					}
				}
			}
		}
	}
	t.Log(c.made)
	for _, op := range ops {
		if c.made[op] == 0 {
			t.Errorf("no chain got as far as %q", op)
		}
	}
}

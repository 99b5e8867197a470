package rights

import (
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	inner "github.com/mcpgw/mcpgw/internal/gateway"
)

// eachWay runs a test with configs that are changed by a reload, and by a restart.
func eachWay(t *testing.T, test func(t *testing.T, change func(g *gateway, yaml string))) {
	t.Parallel()
	t.Run("reload", func(t *testing.T) { test(t, (*gateway).reload) })
	t.Run("restart", func(t *testing.T) { test(t, func(g *gateway, yaml string) { g.Restart(yaml) }) })
}

func TestAUserWhoComesBackToTheFileInheritsNothing(t *testing.T) {
	eachWay(t, func(t *testing.T, change func(*gateway, string)) {
		_, hub := accounts(t)
		rest := "servers: {a: {url: \"${UP}\", user_identity_forwarding: {method: claims_header}}, hub: " + hub + "}\napi_keys:\n" + declare("root", "role: ADMIN")
		const ana = "users: {ana: {password: \"${PASSWORD}\"}}\n"
		g := start(t, ana+rest)
		key, token, b := g.makeKey(rootKey, `{"name":"k","user":"ana"}`), g.SignIn("a", "ana", password), g.console("ana", password)
		b.post("", "action=connect&server=hub").Want(200)
		change(g, ana+rest+declare("more", "role: agent"))
		g.allows("hub", key, "read")

		change(g, rest)
		change(g, ana+rest)
		g.refuses("a", key, "read", 401)
		g.refuses("a", token, "read", 401)
		b.get("").Shows(200, "Password")
		fresh := g.makeKey(rootKey, `{"name":"new","user":"ana"}`)
		g.Call("hub", fresh, "read").Want(200, "must connect")
		g.allows("a", fresh, "read")
		wantEqual(t, "the sub that the operator chose", gwtest.Field([]byte(g.up.Last().Header.Get("X-User-Claims")), "sub"), "ana")
		gwtest.Eventually(t, "the old key and connection to be deleted", func() bool {
			return !strings.Contains(g.Get(api+"/keys", rootKey).Body, `"k"`) && g.Get(api+"/connections", rootKey).Field("items") == "[]"
		})
	})
}

func TestAStoredUsersNameCarriesNothingOver(t *testing.T) {
	t.Parallel()
	const yaml = "workspaces: {default: {policies: [{credit_limit: 1, group_by: [{key: user}]}, {id: keys, credit_limit: 1, group_by: [{key: api_key}]}]}}\nservers: {a: {url: \"${UP}\"}}\napi_keys:\n"
	g := start(t, yaml+declare("root", "role: ADMIN"))
	subjects := map[string]bool{}
	for range 3 {
		subjects[g.Post(api+"/users", rootKey, `{"name":"cy"}`).Want(201).Field("sub")] = true
		key := g.makeKey(rootKey, `{"name":"cy:laptop","user":"cy"}`)
		g.allows("a", key, "read")
		g.refuses("a", key, "read", 412)
		g.Do("DELETE", api+"/users/cy", rootKey, "").Want(200)
	}
	if len(subjects) != 3 || !subjects["cy"] {
		t.Errorf("the three users had the subjects %v", subjects)
	}
}

func TestRemovingAUserRevivesNoKeyOfTheFile(t *testing.T) {
	t.Parallel()
	yaml := "servers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, yaml)
	g.Post(api+"/users", rootKey, `{"name":"cy"}`).Want(201)
	stored := g.makeKey(rootKey, `{"name":"stored","user":"cy"}`)
	g.reload(yaml + declare("first", "user: cy"))
	g.reload(yaml) // the file only mentioned the user, who stays
	g.allows("a", stored, "read")
	g.reload(yaml + declare("cy", "user: cy"))
	g.Do("PATCH", api+"/users/cy", rootKey, `{"disabled":true}`).Want(200)
	g.Do("DELETE", api+"/users/cy", rootKey, "").Want(200)
	g.refuses("a", keyOf("cy"), "read", 401)
	later := g.makeKey(rootKey, `{"name":"later","user":"cy"}`)
	g.Restart("")
	g.refuses("a", keyOf("cy"), "read", 401)
	g.allows("a", later, "read")
}

func TestWhatAnEntryOfTheFileHidDoesNotComeBack(t *testing.T) {
	t.Parallel()
	yaml := "servers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN") + declare("hr", "scopes: [mcp.invoke, workspace_users.create]")
	g := start(t, yaml)
	hidden := g.makeKey(rootKey, `{"name":"ci"}`)
	g.Post(api+"/users", rootKey, `{"name":"ana","password":"`+password+`"}`).Want(201)
	moved := g.makeKey(rootKey, `{"name":"moved","user":"ana"}`)
	g.Post(api+"/users", keyOf("hr"), `{"name":"boss","password":"`+password+`"}`).Want(201)
	planted := keyOnPage.FindString(g.console("boss", password).post("/access", "action=create&name=planted").Body)

	g.reload("users: {ana: {}, boss: {}}\n" + yaml + declare("ci", "role: agent"))
	g.allows("a", moved, "read")
	g.refuses("a", planted, "read", 401)
	g.reload(yaml)
	for _, key := range []string{hidden, moved, planted} {
		g.refuses("a", key, "read", 401)
	}
	wantEqual(t, "the users", g.Get(api+"/users", rootKey).Field("items"), "[]")
}

func TestAKeysSpendingIsNotLeftToTheNextOfItsName(t *testing.T) {
	eachWay(t, func(t *testing.T, change func(*gateway, string)) {
		yaml := "servers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN")
		ci := declare("ci", "usage_limits: [{credit_limit: 1}]")
		g := start(t, yaml+ci)
		spend := func(key string) {
			t.Helper()
			g.allows("a", key, "read")
			g.refuses("a", key, "read", 412, `the key \"ci\"`)
			g.Get(api+"/usage", rootKey).Want(200, `"owner":"key/ci"`, `"used":1`)
		}
		spend(keyOf("ci"))
		change(g, yaml)
		change(g, yaml+ci)
		g.refuses("a", keyOf("ci"), "read", 412) // it is the same key, put back
		change(g, yaml+strings.Replace(ci, keyOf("ci"), keyOf("rotated"), 1))
		g.refuses("a", keyOf("rotated"), "read", 412)
		change(g, yaml)
		change(g, yaml+ci)
		spend(keyOf("ci"))
		change(g, yaml)
		for range 2 {
			spend(g.makeKey(rootKey, `{"name":"ci","usage_limits":[{"credit_limit":1}]}`))
			g.refuses("a", g.Post(api+"/keys/ci/rotate", rootKey, "").Want(200).Field("key"), "read", 412)
			g.Do("DELETE", api+"/keys/ci", rootKey, "").Want(200)
		}
	})
}

func TestAServerThatTakesAnothersNameInheritsNothing(t *testing.T) {
	eachWay(t, func(t *testing.T, change func(*gateway, string)) {
		yaml := "users: {ana: {password: \"${PASSWORD}\"}}\napi_keys:\n" + declare("root", "role: ADMIN") + "servers:\n  b: {url: \"${UP}\"}\n"
		const wiki = "  wiki: {url: \"${UP}\", pin_tools: block}\n"
		g := start(t, yaml+wiki)
		listing, listingToken := g.makeKey(rootKey, `{"name":"k","servers":["wiki","b"]}`), g.buy(rootKey, `{"servers":["wiki","b"]}`)
		only := g.makeKey(rootKey, `{"name":"only","servers":["wiki"]}`)
		credentials := map[string]int{listing: 403, listingToken: 403, only: 403, g.buy(rootKey, `{"server":"wiki"}`): 401, g.SignIn("wiki", "ana", password): 401}
		credentials[g.Post("/auth/refresh", g.Post("/auth/token", rootKey, "").Field("refresh_token"), "server=wiki").Want(200).Field("access_token")] = 401
		change(g, yaml)
		change(g, yaml+wiki)
		for credential := range credentials {
			g.allows("wiki", credential, "read") // it is the same server, put back
		}

		payroll := gwtest.NewUpstream(t, gwtest.Tools("pay"))
		change(g, yaml)
		change(g, yaml+strings.Replace(wiki, "${UP}", payroll.URL, 1))
		for credential, status := range credentials {
			g.Call("wiki", credential, "pay").Want(status)
		}
		payroll.WantSeen(0)
		g.allows("wiki", rootKey, "pay")
		g.allows("b", listing, "read")
		g.allows("b", listingToken, "read")
		g.refuses("b", only, "read", 403)
	})
}

// command stops the gateway, and sends requests as a command does that is run with another file.
func (g *gateway) command(yaml string, requests ...string) (key string) {
	g.T.Helper()
	g.Stop()
	cfg, err := g.Load(yaml)
	gwtest.Must(g.T, err)
	opened, err := inner.New(g.T.Context(), cfg, slog.New(slog.DiscardHandler))
	gwtest.Must(g.T, err)
	for _, request := range requests {
		path, body, _ := strings.Cut(request, " ")
		w := httptest.NewRecorder()
		opened.Control().ServeHTTP(w, httptest.NewRequestWithContext(g.T.Context(), "POST", "http://localhost"+api+path, strings.NewReader(body)))
		if key = gwtest.Field(w.Body.Bytes(), "key"); w.Code != 201 {
			g.T.Fatalf("%s: %d %s", request, w.Code, w.Body)
		}
	}
	gwtest.Must(g.T, opened.Close())
	return key
}

func TestACommandSettlesOnlyTheNamesThatItUses(t *testing.T) {
	t.Parallel()
	rest := "servers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, "users: {ana: {}, bo: {}}\n"+rest+declare("ci", "role: agent"))
	anas, bos := g.makeKey(rootKey, `{"name":"ana","user":"ana","servers":["a"]}`), g.makeKey(rootKey, `{"name":"bo","user":"bo"}`)
	g.command("servers: {a: {url: 'builtin:demo'}}", `/keys {"name":"other"}`)
	moved := g.command("users: {ana: {}}\n"+rest, `/users {"name":"bo"}`, `/keys {"name":"ci","user":"bo"}`)
	early := g.command("users: {ana: {}, cy: {}}\n"+rest, `/keys {"name":"cy","user":"cy"}`)
	g.Restart("users: {ana: {}}\n" + rest)
	g.reload("users: {ana: {}, cy: {}}\n" + rest)
	g.allows("a", anas, "read")
	g.allows("a", moved, "read")
	g.refuses("a", bos, "read", 401)
	g.refuses("a", early, "read", 401)
}

func TestAUserWhoIsPutBackAsTheyWereLosesNothing(t *testing.T) {
	t.Parallel()
	rest := "servers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN")
	for entry, another := range map[string]string{
		"users: {ana: {email: ana@example.com, password: \"${PASSWORD}\"}}\n" + rest: "users: {ana: {email: ana@example.com, password: another password}}\n" + rest,
		rest + declare("ana", "user: ana"):                                           rest + declare("other", "user: ana"),
	} {
		g := start(t, entry)
		key := g.makeKey(rootKey, `{"name":"k","user":"ana"}`)
		g.reload(rest)
		g.refuses("a", key, "read", 401)
		g.reload(entry)
		g.allows("a", key, "read")
		g.reload(rest)
		g.reload(another)
		g.refuses("a", key, "read", 401)
	}
}

func TestRemovingTheUsersBlockRevivesNobody(t *testing.T) {
	t.Parallel()
	rest := "servers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN")
	keys := rest + declare("ana", "user: ana") + declare("bo", "user: bo") + declare("cy", "user: cy")
	g := start(t, rest)
	g.Post(api+"/users", rootKey, `{"name":"cy","role":"ADMIN"}`).Want(201)
	g.reload("users: {ana: {}, bo: {disabled: true}, cy: {}}\n" + keys)
	anas, bos := g.makeKey(rootKey, `{"name":"anas","user":"ana"}`), g.makeKey(rootKey, `{"name":"bos","user":"bo"}`)
	g.reload(keys)
	g.Get(api+"/keys", keyOf("cy")).Want(403)
	g.refuses("a", bos, "read", 401)
	g.allows("a", anas, "read")
}

func TestNamesInAFleet(t *testing.T) {
	t.Parallel()
	up, redis := gwtest.NewUpstream(t, nil), gwtest.NewRedis(t, "appendonly yes")
	rest := "servers: {a: {url: " + up.URL + "}}\napi_keys:\n" + declare("root", "role: ADMIN")
	const cy = "users: {cy: {}}\n"
	replica := func() *gateway {
		return &gateway{gwtest.Start(t, rest, gwtest.RedisEnv(redis.URL), gwtest.Env{"JWT_PRIVATE_KEY": signingKey()}), up}
	}
	a, b := replica(), replica()
	a.reload(cy + rest)
	key := a.makeKey(rootKey, `{"name":"k","user":"cy"}`)
	b.Restart("") // with the file that it still has
	b.reload(cy + rest)
	b.allows("a", key, "echo")

	redis.Kill()
	a.reload(rest)
	a.reload(cy + rest)
	redis.Restart()
	gwtest.Eventually(t, "the removal to be recorded", func() bool { return a.Call("a", key, "echo").Status == 401 })
}

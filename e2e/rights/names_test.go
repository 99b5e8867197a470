package rights

import (
	"log/slog"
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
	const yaml = "workspaces: {default: {policies: [{credit_limit: 1, group_by: [{key: user}]}]}}\nservers: {a: {url: \"${UP}\"}}\napi_keys:\n"
	g := start(t, yaml+declare("root", "role: ADMIN"))
	subjects := map[string]bool{}
	for range 3 {
		subjects[g.Post(api+"/users", rootKey, `{"name":"cy"}`).Want(201).Field("sub")] = true
		key := g.makeKey(rootKey, `{"name":"k","user":"cy"}`)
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
	g.Restart("")
	g.refuses("a", keyOf("cy"), "read", 401)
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

func TestACommandWithAnotherFileGivesUpNoName(t *testing.T) {
	t.Parallel()
	yaml := "users: {ana: {}}\nservers: {a: {url: \"${UP}\"}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, yaml)
	key := g.makeKey(rootKey, `{"name":"k","user":"ana"}`)
	g.Stop()
	cfg, err := g.Load("servers: {}")
	gwtest.Must(t, err)
	command, err := inner.New(t.Context(), cfg, slog.New(slog.DiscardHandler))
	gwtest.Must(t, err)
	gwtest.Must(t, command.Close())
	g.Restart(yaml)
	g.allows("a", key, "read")
}

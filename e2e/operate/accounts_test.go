package operate

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestKeyInTheFileDoesNotReviveADisabledUser(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	yaml := "servers: {up: {url: " + up.URL + "}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, yaml)
	g.Post(api+"/users", rootKey, `{"name":"ana"}`).Want(201)
	old := g.Post(api+"/keys", rootKey, `{"name":"old","user":"ana"}`).Want(201).Field("key")
	g.Do("PATCH", api+"/users/ana", rootKey, `{"disabled":true}`).Want(200)
	g.Restart(yaml + declare("new", "user: ana"))
	g.Call("up", old, "echo").Want(401)
	g.Call("up", keyOf("new"), "echo").Want(401)
	up.WantSeen(0)
	wantEqual(t, "sources", column(g.Get(api+"/users", rootKey), "source"), "store")
	g.Do("PATCH", api+"/users/ana", rootKey, `{"disabled":false}`).Want(200)
	g.Call("up", keyOf("new"), "echo").Want(200)
}

func TestKeyIsSuspendedWhileItsUserIsMovedOrDemoted(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := start(t, "workspaces: {default: {}, prod: {}}\nservers: {up: {url: "+up.URL+", workspaces: [prod]}}\napi_keys:\n"+declare("root", "role: ADMIN"))
	g.Post(api+"/users", rootKey, `{"name":"ana","workspace":"prod","role":"ADMIN"}`).Want(201)
	admin := g.Post(api+"/keys", rootKey, `{"name":"a","user":"ana","role":"ADMIN"}`).Want(201).Field("key")
	agent := g.Post(api+"/keys", rootKey, `{"name":"b","user":"ana"}`).Want(201).Field("key")
	token := g.Post("/auth/token", agent, "").Want(200).Field("access_token")
	g.Get(api+"/keys", admin).Want(200)

	g.Do("PATCH", api+"/users/ana", rootKey, `{"role":"agent"}`).Want(200)
	g.Get(api+"/keys", admin).Want(401, "no longer has its role")
	wantEqual(t, "statuses", column(g.Get(api+"/keys", rootKey), "status"), "suspended active active")
	g.Call("up", token, "echo").Want(200)

	g.Do("PATCH", api+"/users/ana", rootKey, `{"workspace":"default"}`).Want(200)
	g.Call("up", agent, "echo").Want(401, "another workspace")
	g.Call("up", token, "echo").Want(401)
	up.WantSeen(1)
	g.Do("PATCH", api+"/users/ana", rootKey, `{"workspace":"prod"}`).Want(200)
	g.Call("up", agent, "echo").Want(200)
}

func TestNewPasswordInTheFileEndsSignIns(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	yaml := "users: {ana: {password: " + password + "}}\nservers: {up: {url: " + up.URL + "}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, yaml)
	token := g.SignIn("up", "ana", password)
	g.Restart(yaml)
	g.Call("up", token, "echo").Want(200)
	g.Restart(strings.Replace(yaml, password, "another password", 1))
	g.Call("up", token, "echo").Want(401)
	up.WantSeen(1)
}

func TestRevokingAKeyOfTheFileTakesTheStoredKeyThatItHides(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	yaml := "servers: {up: {url: " + up.URL + "}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, yaml)
	hidden := g.Post(api+"/keys", rootKey, `{"name":"ci"}`).Want(201).Field("key")
	g.Restart(yaml + declare("ci", "role: agent"))
	g.Do("DELETE", api+"/keys/ci", rootKey, "").Want(200)
	g.Restart(yaml)
	g.Call("up", hidden, "echo").Want(401)
	up.WantSeen(0)
}

func TestScopeReachesNoFurtherThanAnAgent(t *testing.T) {
	t.Parallel()
	g := start(t, "servers: {}\napi_keys:\n"+declare("root", "role: ADMIN")+declare("hr", `scopes: [mcp.invoke, "workspace_users.*", logs.list]`))
	hr := keyOf("hr")
	g.Post(api+"/users", hr, `{"name":"eve","email":"boss@example.com"}`).Want(403)
	g.Post(api+"/users", hr, `{"name":"ana"}`).Want(201)
	g.Do("PATCH", api+"/users/ana", hr, `{"disabled":false}`).Want(200)
	admin := g.Post(api+"/keys", rootKey, `{"name":"k","user":"ana","role":"ADMIN"}`).Want(201).Field("key")
	g.Do("PATCH", api+"/users/ana", hr, `{"disabled":true}`).Want(403)
	g.Do("DELETE", api+"/users/ana", hr, "").Want(403)

	g.Post(api+"/kill-switches", admin, `{"scope":"user","name":"bo","reason":"under suspicion"}`).Want(201)
	g.Get(api+"/audit", rootKey).Want(200, "under suspicion")
	wantNone(t, "a workspace's trail", g.Get(api+"/audit", hr).Want(200, "user_created").Body, "under suspicion")
}

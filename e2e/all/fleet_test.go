package all

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const sampled = `{"role":"assistant","model":"test","content":{"type":"text","text":"sampled"}}`

func TestAnyReplicaServesHTTPServers(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		a, b := newMember(t, "a", modern, "echo"), newMember(t, "b", legacy, "ask", "echo")
		f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, people+fmt.Sprintf("limits: {page_size: 1, list_timeout: 1m}\nservers: {a: {url: %q}, b: {url: %q}}", a.URL, b.URL))
		c := connect(&f.Client, era, "/mcp", anaKey)
		c.wantTools("a__echo b__ask b__echo")
		for _, g := range f.Replicas {
			c.at(g).call("a__echo").Want(http.StatusOK, "a ran echo")
			c.at(g).call("b__echo").Want(http.StatusOK, "b ran echo")
			c.at(g).read("own://b").Want(http.StatusOK, "b read")
		}
		c.at(f.Replicas[0]).ask("b__ask", f.Replicas[1])
		s := c.listen()
		a.waitForListeners(t, 1)
		a.notify("notifications/tools/list_changed", "{}")
		s.waitFor("tools/list_changed")
	})
}

// ask calls a tool that samples, and gives the answer to another replica.
func (c *client) ask(tool string, other *gwtest.Gateway) {
	c.T.Helper()
	if c.era == modern {
		c.at(other).resume(tool, c.call(tool)).Want(http.StatusOK, "ran ask sampled")
		return
	}
	body, headers := c.message(rpc.ToolsCall, object(`{"name":%q}`, tool))
	s := c.open(http.MethodPost, body, headers)
	s.waitFor("maxTokens")
	id := regexp.MustCompile(`"id":("[^"]+")`).FindStringSubmatch(s.String())[1]
	other.Post(c.path, c.credential, `{"jsonrpc":"2.0","id":`+id+`,"result":`+sampled+`}`, headers...).Want(http.StatusAccepted)
	s.waitFor("ran ask sampled")
}

func (c *client) resume(tool string, asked *gwtest.Reply) *gwtest.Reply {
	c.T.Helper()
	answers := rpc.Object{}
	for key := range object("%s", asked.Want(http.StatusOK, "input_required").Field("result", "inputRequests")) {
		answers[key] = []byte(sampled)
	}
	return c.send(rpc.ToolsCall, `{"name":%q,"requestState":%q,"inputResponses":%s}`, tool, asked.Field("result", "requestState"), rpc.Raw(answers))
}

func TestProcessIsReachedFromEveryReplicaAndMovesWhenItsOwnerStops(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, patient+people+fmt.Sprintf("servers: {local: {%s, tools: {deny: [wipe]}}, shared: {%[1]s, shared: true}}", process(t)))
		first, second, third := f.Replicas[0], f.Replicas[1], f.Replicas[2]
		alone, all, ben := connect(&first.Client, era, "/local/mcp", anaKey), connect(&second.Client, era, "/mcp", anaKey), connect(&third.Client, era, "/mcp", benKey)
		own, shared := pid(alone, "echo"), pid(ben, "shared__echo")
		for _, g := range f.Replicas {
			equal(t, "the process", pid(alone.at(g), "echo"), own)
			equal(t, "the process on /mcp", pid(all.at(g), "local__echo"), own)
			equal(t, "the shared process", pid(all.at(g), "shared__echo"), shared)
			alone.at(g).call("wipe").Want(http.StatusOK, "-32602", unknownTool)
		}
		equal(t, "whether another user has the same process", pid(ben, "local__echo") == own, false)
		alone.at(second).ask("ask", third)
		all.ask("local__ask", third)

		s := alone.at(second).listen()
		first.Stop()
		if era == modern { // a legacy client's stream moves along
			s.waitForEnd()
		}
		moved := pid(alone.at(second), "echo")
		equal(t, "whether the process is the old one", moved == own, false)
		equal(t, "the new process", pid(all.at(third), "local__echo"), moved)
	})
}

func TestCallIsNotRepeatedWhenItsReplicaFallsSilent(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t, "user owner on >secret ~* &* +@all")
	yaml := people + "servers: {local: {" + process(t) + "}}"
	owner := gwtest.Start(t, yaml, gwtest.RedisEnv("redis://owner:secret@"+redis.Address))
	other := gwtest.Start(t, yaml, gwtest.RedisEnv(redis.URL))
	c := connect(&owner.Client, legacy, "/local/mcp", anaKey).at(other)
	first := pid(c, "echo")
	body, headers := c.message(rpc.ToolsCall, object(`{"name":"ask"}`))
	s := c.open(http.MethodPost, body, headers)
	s.waitFor("maxTokens")

	redis.Do("ACL", "SETUSER", "owner", "-publish")
	defer redis.Do("ACL", "SETUSER", "owner", "+publish")
	equal(t, "whether the process is the old one", pid(c, "echo") == first, false)
	s.waitFor("the call may have run")
	s.waitForEnd()
	equal(t, "the number of questions", strings.Count(s.String(), "maxTokens"), 1)
}

// Redis drops a subscriber that has more than 2 MiB waiting, and the messages here are larger.
func TestLongMessagesAreHandedOverWhole(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t, "client-output-buffer-limit pubsub 2mb 0 0")
	yaml := people + "servers: {local: {" + process(t) + "}}"
	owner, other := gwtest.Start(t, yaml, gwtest.RedisEnv(redis.URL)), gwtest.Start(t, yaml, gwtest.RedisEnv(redis.URL))
	c := connect(&owner.Client, modern, "/local/mcp", anaKey)
	prefix := pid(c, "echo") + " ran echo "
	echo := func(n int) {
		text := strings.Repeat("0123456789", n)
		if r := c.at(other).send(rpc.ToolsCall, `{"name":"echo","arguments":{"text":%q}}`, text); r.Field("result", "content", "0", "text") != prefix+text {
			t.Errorf("for %d bytes, got %d %.300s", len(text), r.Status, r.Body)
		}
	}
	var group sync.WaitGroup
	for _, n := range []int{1, 10, 6500, 6600} {
		group.Go(func() { echo(n) })
	}
	group.Wait()
	echo(220_000)
}

func TestWaitingCallIsResumedAtAnotherReplica(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", legacy, "ask")
	const key = "pk_narrow-0123456789abcdef0"
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, patient+people+
		"  - {name: narrow, key: "+key+", user: ana, usage_limits: [{type: requests, credit_limit: 4}]}\nservers: {up: {url: "+up.URL+"}}")
	first, second := f.Replicas[0], f.Replicas[1]
	for path, tool := range map[string]string{"/mcp": "up__ask", "/up/mcp": "ask"} {
		c := connect(&first.Client, modern, path, key)
		c.send(rpc.Discover, "{}").Want(http.StatusOK)
		c.list(rpc.ToolsList, "tools", "name")
		asked := c.call(tool)
		connect(&second.Client, modern, path, benKey).resume(tool, asked).Want(http.StatusOK, "-32602")
		c.at(second).resume(tool, asked).Want(http.StatusOK, "up ran ask sampled")
		c.at(second).resume(tool, asked).Want(http.StatusOK, "-32602")
	}
	c := connect(&second.Client, modern, "/mcp", key)
	asked := c.at(first).call("up__ask")
	first.Stop()
	c.resume("up__ask", asked).Want(http.StatusOK, "-32602", "make the request again")
	c.ask("up__ask", f.Replicas[2])
	c.call("up__ask").Want(http.StatusPreconditionFailed)
	equal(t, "the number of calls", up.count(rpc.ToolsCall), 4)
}

func TestAnswersBetweenReplicasAreBounded(t *testing.T) {
	t.Parallel()
	g := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, people+`servers: {up: {url: "builtin:demo"}}`).Replicas[0]
	answer := func(key, id string, size int) *gwtest.Reply {
		return g.Post("/mcp", key, `{"jsonrpc":"2.0","id":"`+id+`","result":{"text":"`+strings.Repeat("x", size)+`"}}`)
	}
	answer(anaKey, "not asked", 5<<20).Want(http.StatusAccepted) // and dropped
	answer(anaKey, "mcpgw-1", 5<<20).Want(http.StatusRequestEntityTooLarge)
	gwtest.Eventually(t, "a refusal", func() bool { return answer(anaKey, "mcpgw-1", 3<<20).Status == http.StatusTooManyRequests })
	answer(benKey, "mcpgw-1", 10).Want(http.StatusAccepted)
}

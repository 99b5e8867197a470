package bridge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	elicit   = "elicitation/create"
	form     = `{"message":"Your name?","requestedSchema":{"type":"object"}}`
	accepted = `{"action":"accept","content":{"name":"Ana"}}`
)

func TestEveryKindOfMessageCrosses(t *testing.T) {
	t.Parallel()
	eachCrossing(t, func(t *testing.T, g *gwtest.Gateway, revision string) {
		c := connect(t, &g.Client, anaKey, revision, asks)
		for _, behaviour := range []func(*client){questionsCross, progressAndLogsCross, cancellationCrosses, changesCross} {
			behaviour(c)
		}
	})
}

func questionsCross(c *client) {
	for _, q := range []struct{ method, params, answer string }{
		{elicit, form, accepted},
		{elicit, form, `{"action":"decline"}`},
		{"sampling/createMessage", `{"maxTokens":9,"messages":[]}`, `{"content":{"text":"hi","type":"text"},"model":"m","role":"assistant"}`},
		{"roots/list", `{}`, `{"roots":[{"uri":"file:///project"}]}`},
	} {
		c.ask(q.method, q.params).answer(q.answer).next(`"result":`+q.answer, "structuredContent")
	}
}

func progressAndLogsCross(c *client) {
	if !c.modern {
		c.do(rpc.SetLevel, object(`{"level":"info"}`)).Want(200, `"result"`)
	}
	s := c.open(rpc.ToolsCall, tool("work"))
	s.next("notifications/progress", `"progressToken":"mine"`)
	s.next("loud") // and not the debug message before it
	if result := s.next("structuredContent").Result; (result.String("resultType") == "complete") != c.modern {
		c.t.Errorf("the result is in the wrong era: %s", rpc.Raw(result))
	}
}

func cancellationCrosses(c *client) {
	s := c.open(rpc.ToolsCall, tool("hang"))
	s.next("notifications/progress")
	want(c.t, "the number of running calls", c.about("hung"), "1")
	if c.modern {
		s.close()
	} else {
		c.tell(&rpc.Message{Method: "notifications/cancelled", Params: rpc.Object{"requestId": s.id}})
	}
	gwtest.Eventually(c.t, "the call to be cancelled", func() bool { return c.about("hung") == "0" })
	if m := <-s.messages; m != nil {
		c.t.Errorf("a cancelled call got %s", m.Bytes())
	}
}

func changesCross(c *client) {
	var s *stream
	if c.modern {
		s = c.open(rpc.Listen, object(`{"notifications":{"toolsListChanged":true,"resourceSubscriptions":["toy://a"]}}`))
		s.next("acknowledged", "toy://a")
	} else {
		c.do("resources/subscribe", object(`{"uri":"toy://a"}`)).Want(200, `"result"`)
		s = c.open("", nil)
	}
	gwtest.Eventually(c.t, "the subscription", func() bool { return c.about("watched") == "toy://a" })
	c.call("change").Want(200)
	s.next("notifications/tools/list_changed")
	if m := s.next("notifications/resources/updated", "toy://a"); (m.Params.Object("_meta")[rpc.MetaSubscription] != nil) != c.modern {
		c.t.Errorf("the notification is in the wrong era: %s", m.Bytes())
	}
}

func TestUsersShareNoSessionAndPolicyApplies(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"legacy stdio", "modern stdio", "sse", "legacy http"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			g := start(t, toyServer(t, kind)+", tools: {deny: [hang, exit]}")
			ana, bob := connect(t, &g.Client, anaKey, modern, "{}"), connect(t, &g.Client, bobKey, modern, "{}")
			session := ana.about("session")
			if bob.about("session") == session {
				t.Error("two users have one session")
			}
			wantNone(t, ana.do(rpc.ToolsList, nil).Want(200, `"about"`, `"cacheScope":"private"`).Body, "exit")
			ana.call("hang").Want(200, "-32602")
			want(t, "the number of running calls", ana.about("hung"), "0")
			want(t, "the session of a later request", ana.about("session"), session)
		})
	}
}

func TestRequestStateIsGoodOnceAndForItsOwnerAlone(t *testing.T) {
	t.Parallel()
	g := start(t, toyServer(t, "legacy http"))
	ana, bob := connect(t, &g.Client, anaKey, modern, asks), connect(t, &g.Client, bobKey, modern, asks)
	q := ana.ask(elicit, form)
	wrong := q.retry(`{"action":"cancel"}`)
	bob.do(rpc.ToolsCall, wrong).Want(200, "-32602", "requestState")
	ana.do(rpc.ToolsCall, wrong.With("name", rpc.Raw("about"))).Want(200, "-32602", "requestState")
	ana.do(rpc.ToolsCall, wrong.With("requestState", rpc.Raw(wrong.String("requestState")+"x"))).Want(200, "-32602", "requestState")
	q.answer(accepted).next(accepted)
	ana.do(rpc.ToolsCall, wrong).Want(200, "-32602", "requestState")
}

func TestAnotherUserCannotAnswerOrCancel(t *testing.T) {
	t.Parallel()
	g := start(t, toyServer(t, "modern http"))
	ana, bob := connect(t, &g.Client, anaKey, legacy, asks), connect(t, &g.Client, bobKey, legacy, asks)
	q := ana.ask(elicit, form)
	bob.tell(&rpc.Message{ID: q.asked.ID, Result: object(`{"action":"cancel"}`)})
	bob.tell(&rpc.Message{Method: "notifications/cancelled", Params: rpc.Object{"requestId": q.stream.id}})
	g.Post(path, bobKey, gwtest.ListBody, rpc.HeaderSession, ana.session).Want(404)
	q.answer(accepted).next(accepted)
}

func TestParallelCallsEachGetTheirAnswer(t *testing.T) {
	t.Parallel()
	eachCrossing(t, func(t *testing.T, g *gwtest.Gateway, revision string) {
		c := connect(t, &g.Client, anaKey, revision, asks)
		first, second := c.ask(elicit, `{"message":"first"}`), c.ask(elicit, `{"message":"second"}`)
		second.answer(`{"action":"decline"}`).next("decline")
		first.answer(accepted).next(accepted)
	})
}

func TestQuestionOutlivesTheCallThatCarriedIt(t *testing.T) {
	t.Parallel()
	for _, revision := range []string{legacy, modern} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			g := start(t, toyServer(t, "sse"))
			c := connect(t, &g.Client, anaKey, revision, asks)
			params := object(`{"name":"ask later","arguments":{"method":%q,"params":%s},"_meta":{"progressToken":1}}`, elicit, form)
			asker := c.open(rpc.ToolsCall, params)
			asker.next("notifications/progress")
			// The server asks while a newer call runs, and then ends that one.
			q := &question{client: c, params: tool("prompt"), stream: c.open(rpc.ToolsCall, tool("prompt"))}
			q.asked = q.stream.next(form)
			c.call("finish").Want(200)
			if !c.modern {
				q.stream.next("structuredContent")
			}
			q.answer(accepted)
			asker.next(accepted)
		})
	}
}

func TestWithdrawnQuestionIsCancelledAtTheClient(t *testing.T) {
	t.Parallel()
	g := start(t, toyServer(t, "sse"))
	c := connect(t, &g.Client, anaKey, legacy, asks)
	s := c.open(rpc.ToolsCall, tool("withdraw"))
	asked := s.next("roots/list")
	c.call("finish").Want(200)
	s.next("notifications/cancelled", string(asked.ID))
}

func TestClientThatCannotAnswerIsToldWhatItLacks(t *testing.T) {
	t.Parallel()
	params := object(`{"name":"ask","arguments":{"method":%q,"params":%s}}`, elicit, form)
	g := start(t, toyServer(t, "legacy http"))
	connect(t, &g.Client, anaKey, modern, "{}").do(rpc.ToolsCall, params).Want(400, "-32021", `"requiredCapabilities":{"elicitation":{}}`)
	g = start(t, toyServer(t, "modern http"))
	connect(t, &g.Client, anaKey, legacy, "{}").do(rpc.ToolsCall, params).Want(200, "cannot answer "+elicit)
}

func TestForgottenSessionIsOpenedAgain(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusNotFound, http.StatusBadRequest} {
		for _, transport := range []string{"http", "sse"} {
			t.Run(fmt.Sprint(transport, " ", status), func(t *testing.T) {
				t.Parallel()
				h := &toys{unknown: status}
				up := gwtest.NewUpstream(t, map[string]http.HandlerFunc{"http": h.serveLegacy, "sse": h.serveSSE}[transport])
				g := start(t, fmt.Sprintf("url: %q, transport: %s", up.URL, transport))
				c := connect(t, &g.Client, anaKey, modern, "{}")
				session := c.about("session")
				c.do("disliked", nil)
				want(t, "the session after a request that the server refused", c.about("session"), session)
				if h.sessions.Clear(); c.about("session") == session {
					t.Error("the session is the same")
				}
			})
		}
	}
}

func TestOwnEraIsRelayedAndBridgeCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, only(legacy, gwtest.Tools("echo")))
	g := start(t, fmt.Sprintf("url: %q, bridge: false", up.URL))
	c := modernClient(t, g, anaKey)
	c.do(rpc.Discover, nil).Want(400, "no session")
	up.WantSeen(1)

	g.Restart(configFor(fmt.Sprintf("url: %q", up.URL)))
	c.call("echo").Want(200, "called echo", `"resultType":"complete"`)
	body := strings.ReplaceAll(gwtest.CallBody("echo"), ",", " , ")
	g.Post(path, anaKey, body).Want(200, "called echo")
	want(t, "what the server got", up.Last().Body, body)
}

func TestServerOfNeitherEraIsReportedOnce(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") })
	g := start(t, fmt.Sprintf("url: %q", up.URL))
	c := modernClient(t, g, anaKey)
	m, headers := c.request(rpc.ToolsList, nil)
	g.Post("/mcp", anaKey, string(m.Bytes()), headers...).Want(200)
	g.WaitForLog("no JSON-RPC message")
	for line := range strings.Lines(g.Log.String()) {
		if strings.Count(line, "no JSON-RPC message") > 1 {
			t.Errorf("the cause is there twice: %s", line)
		}
	}
}

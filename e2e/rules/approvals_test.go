package rules

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func readAll(r *http.Request) []byte {
	data, _ := io.ReadAll(r.Body)
	return data
}

func TestASecondPersonApprovesTheOfficialClientsCallInChromium(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g, bo, calls := gwtest.Start(t, ruled(up, askFinance)), gwtest.StartChromium(t), 0
	bo.Open(g.URL + "/console/approvals")
	bo.SignIn("bo", password)
	arguments := `{"amount":5e2,"to":"\u202eana\u200b <b>x</b>","items":[{"sku":"a"}],"note":"fine` + strings.Repeat(`\n`, 90) + strings.Repeat("long", 70) + `END"}`
	for _, c := range [][3]string{{"2025-11-25", "/mcp", "s__refund"}, {"2026-07-28", "/mcp", "s__refund"}, {"2026-07-28", "/s/mcp", "refund"}, {"2025-11-25", "/s/mcp", "refund"}} {
		call := func(want string) *gwtest.Process {
			p := gwtest.Spawn(t, gwtest.Command(t, "node", filepath.Join(gwtest.NodeDir(t), "approved-call.ts"), g.URL+c[1], anaKey, c[0], `{"name":"`+c[2]+`","arguments":`+arguments+`}`))
			p.WaitFor(t, want)
			return p
		}
		client := call("/console/approvals/")
		wantCalls(t, up, calls)
		bo.Open(g.URL + "/console/approvals")
		if bo.Shows("ana", "refund"); calls == 0 {
			bo.Inspect("approvals")
		}
		bo.Click("td a")
		if bo.Shows("It is a large sum.", "The API key ana", "500", "U+202E", "U+200B", "<b>x</b>", "90 line breaks", "longEND"); calls == 0 {
			bo.Inspect("approval")
		}
		bo.Click("button[value=allow]")
		if bo.Shows("The call is allowed"); c[0] == "2025-11-25" && c[1] == "/s/mcp" { // it is relayed, so the link came in the result
			client = call("got")
		}
		client.WaitFor(t, "in "+c[0]+` got {"content":[{"type":"text","text":"called refund"`)
		calls++
		if wantCalls(t, up, calls); strings.Contains(up.Last().Body, "requestState") {
			t.Errorf("the server got the gateway's own state: %s", up.Last().Body)
		}
	}
}

func TestTwentyCallsAtOnceOverAFleetAskOnceAndRunOnce(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, ruled(up, askFinance))
	// twenty returns the links that the calls got.
	twenty := func() (links []string) {
		replies, group := make([]*gwtest.Reply, 20), sync.WaitGroup{}
		for i := range replies {
			group.Go(func() { replies[i] = refund(&g.Client, anaKey, large) })
		}
		group.Wait()
		for _, r := range replies {
			if link := linkPattern.FindString(r.Want(200).Body); link != "" && (links == nil || links[0] != link) {
				links = append(links, link)
			}
		}
		return links
	}
	first := twenty()
	wantCalls(t, up, 0)
	answer(t, first[0], "bo", password, "allow").Shows(200, "is allowed")
	second := twenty()
	if wantCalls(t, up, 1); len(first) != 1 || len(second) != 1 || first[0] == second[0] {
		t.Fatalf("the links are %v and then %v", first, second)
	}
	answer(t, first[0], "bo", password, "allow").Shows(404, "has been made")
	twenty()
	wantCalls(t, up, 1)
}

func TestNothingThatTheCallerHoldsOrCanMakeApproves(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, ruled(up, askFinance))
	g.Post("/admin/v1/users", rootKey, `{"name":"made","password":"`+password+`","claims":{"groups":["finance"]}}`).Want(201)
	link := linkIn(t, refund(&g.Client, rootKey, large))
	answer(t, link, "root", password, "allow").Shows(403, "does not wait for you")
	answer(t, link, "ana", password, "deny").Shows(403, "does not wait for you")
	answer(t, link, "", boKey, "allow").Shows(403, "approves nothing")
	answer(t, link, "made", password, "allow").Shows(403, "could have set your password")
	answer(t, link, "", boKey, "deny").Shows(403)
	plain := g.Post("/admin/v1/keys", rootKey, `{"name":"plain","user":"root","role":"agent"}`).Field("key")
	answer(t, linkIn(t, refund(&g.Client, plain, `{"amount":600}`)), "made", password, "allow").Shows(403, "could have set your password")
	answer(t, linkIn(t, refund(&g.Client, anaKey, large)), "made", password, "allow").Shows(200, "is allowed")
	answer(t, linkIn(t, refund(&g.Client, boKey, large)), "bo", password, "allow").Shows(403, "does not wait for you")
	b := gwtest.NewBrowser(t)
	page := b.Open(link).Submit("username", "bo", "password", password).Shows(200, "Allow this call?")
	b.Post("https://elsewhere.example", link, map[string][]string{"csrf": page.Forms[0].Fields["csrf"], "decision": {"allow"}}).Shows(403)
	b.Post(g.URL, link, map[string][]string{"decision": {"allow"}}).Shows(403)
	linkIn(t, refund(&g.Client, rootKey, large))

	g.Restart(ruled(up, askSelf))
	link = linkIn(t, refund(&g.Client, anaKey, large))
	for _, who := range [][2]string{{"", anaKey}, {"bo", password}, {"root", password}} {
		answer(t, link, who[0], who[1], "allow").Shows(403)
	}
	refund(&g.Client, ciKey, large).Want(200, "not a person")
	linkIn(t, refund(&g.Client, anaKey, large))
	wantCalls(t, up, 0)
}

func TestAnApprovalOutlastsARestartAndLiftsNoOtherCheck(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	limited := func(calls int, rules string) string {
		return ruled(up, rules) + fmt.Sprintf("workspaces: {default: {rate_limits: [{unit: rpd, value: %d}]}}", calls)
	}
	both := askSelf + "," + askFinance
	g := gwtest.Start(t, limited(1, both))
	link := linkIn(t, refund(&g.Client, anaKey, large))
	answer(t, link, "bo", password, "allow").Shows(200, "waits for someone else")
	g.Restart(limited(1, both))
	refund(&g.Client, anaKey, large).Want(200, link)
	answer(t, link, "ana", password, "allow").Shows(200, "is allowed")

	refund(&g.Client, anaKey, `{"amount":1}`).Want(200, "called") // so the calls that were held back spent nothing
	refund(&g.Client, anaKey, large).Want(429)
	g.Restart(limited(9, both+",{tools: [refund], then: deny}"))
	refund(&g.Client, anaKey, large).Want(200, "forbids")
	g.Restart(limited(9, askFinance))
	linkIn(t, refund(&g.Client, anaKey, large))
	g.Restart(limited(9, both))
	linkIn(t, refund(&g.Client, rootKey, large))
	wantCalls(t, up, 1)
	g.Post("/mcp", anaKey, body("s__refund", `{ "\u0061mount": 5.00e2 }`)).Want(200, "called")

	link = linkIn(t, refund(&g.Client, anaKey, large))
	answer(t, link, "bo", password, "deny").Shows(200, "is refused")
	answer(t, link, "bo", password, "allow").Shows(409)
	refund(&g.Client, anaKey, large).Want(200, "has refused")
	wantCalls(t, up, 2)
	g.Get("/admin/v1/audit", rootKey).Want(200, "approval_requested", "approval_allowed", "approval_used", "approval_denied")
}

func TestWaitingApprovalsAreCappedForEachPerson(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, ruled(gwtest.NewUpstream(t, nil), askFinance))
	var link string
	for i := range 20 {
		link = linkIn(t, refund(&g.Client, anaKey, fmt.Sprintf(`{"amount":%d}`, 200+i)))
	}
	refund(&g.Client, anaKey, large).Want(200, "wait for one already")
	refund(&g.Client, anaKey, `{"amount":219}`).Want(200, link)
	linkIn(t, refund(&g.Client, ciKey, large))
	refund(&g.Client, ciKey, `{"amount":500,"text":"`+strings.Repeat("x", 256<<10)+`"}`).Want(200, "256 KiB")
	refund(&g.Client, anaKey, `{"amount":219},"task":{}`).Want(200, `"error"`, link)
	answer(t, link, "ana", password, "deny").Shows(200, "is refused")
	linkIn(t, refund(&g.Client, anaKey, large))
}

func TestAnApprovalCoversTheRoundsOfOneCallAndNoMore(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		request, result := readAll(r), `"resultType":"input_required","requestState":"sure"`
		if gwtest.Field(request, "method") != "tools/call" || gwtest.Field(request, "params", "requestState") != "" {
			result = `"resultType":"complete","supportedVersions":["2026-07-28"],"capabilities":{"tools":{}},"content":[{"type":"text","text":"done"}]`
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{%s}}`, gwtest.Field(request, "id"), result)
	})
	g := gwtest.Start(t, ruled(up, askSelf))
	call := func(state string) *gwtest.Reply {
		params := large + state + `,"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28","io.modelcontextprotocol/clientCapabilities":{}}`
		return g.Post("/s/mcp", anaKey, body("refund", params), "Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "tools/call", "Mcp-Name", "refund")
	}
	const sure = `,"requestState":"sure"`
	for _, state := range []string{sure, `,"requestState":"mcpgw-approval"`} {
		linkIn(t, call(state))
	}
	answer(t, linkIn(t, call("")), "ana", password, "allow").Shows(200)
	call("").Want(200, "input_required")
	call(sure).Want(200, "done")
	answer(t, linkIn(t, call(sure)), "ana", password, "allow").Shows(200)
	call("").Want(200, "input_required")
	linkIn(t, call(""))
	wantCalls(t, up, 3)
}

package webhooks_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/audit"
)

const (
	rootKey     = "pk_root-0123456789abcdef"
	secret      = "whsec_MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIz"
	otherSecret = "whsec_YWJjZGVmZ2hpamFiY2RlZmdoaWphYmNk"
	secretPath  = "/services/hush-hush"
)

var asked = audit.Event{Type: audit.ApprovalRequested, Actor: "bo", Target: "refund", Server: "billing", Link: "https://gateway.example.com/approve/1"}

func hook(to *gwtest.Upstream, events string) string {
	return fmt.Sprintf("{url: %q, secret: %s, events: [%s]}", to.URL+secretPath, secret, events)
}

func configFor(hooks ...string) string {
	return "api_keys: [{name: root, key: " + rootKey + ", role: ADMIN}]\nservers: {demo: {url: 'builtin:demo'}}\nwebhooks: [" + strings.Join(hooks, ", ") + "]\n"
}

func accept(http.ResponseWriter, *http.Request) {}

// stalled is a receiver that answers nothing until release is called.
func stalled(t *testing.T) (up *gwtest.Upstream, release func()) {
	released := make(chan struct{})
	return gwtest.NewUpstream(t, func(_ http.ResponseWriter, r *http.Request) {
		select {
		case <-released:
		case <-r.Context().Done():
		}
	}), func() { close(released) }
}

func await(t *testing.T, up *gwtest.Upstream, n int) []gwtest.Seen {
	t.Helper()
	gwtest.Eventually(t, fmt.Sprint(n, " deliveries"), func() bool { return len(up.Seen()) >= n })
	return up.Seen()
}

func wantTypes(t *testing.T, seen []gwtest.Seen, want ...string) {
	t.Helper()
	var got []string
	for _, s := range seen {
		got = append(got, gwtest.Field([]byte(s.Body), "type"))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the receiver got %q, want %q", got, want)
	}
}

func verify(t *testing.T, secret string, s gwtest.Seen) {
	t.Helper()
	verifier, err := standardwebhooks.NewWebhook(secret)
	gwtest.Must(t, err)
	gwtest.Must(t, verifier.Verify([]byte(s.Body), s.Header))
}

func awaitCount(t *testing.T, g *gwtest.Gateway, result string, n int) {
	t.Helper()
	line := fmt.Sprintf("mcpgw_webhook_events_total{result=%q} %d\n", result, n)
	gwtest.Eventually(t, line, func() bool { return strings.Contains(g.Get("/metrics", rootKey).Body, line) })
}

func TestEventsAreSignedAndGoToThoseWhoWantThem(t *testing.T) {
	t.Parallel()
	chat, siem := gwtest.NewUpstream(t, accept), gwtest.NewUpstream(t, accept)
	g := gwtest.Start(t, configFor(hook(chat, "approval_requested"), hook(siem, "")))
	g.Call("demo", "pk_wrong-0123456789abcdef", "echo").Want(401)
	await(t, siem, 1)
	g.Audit().Record(asked)
	awaitCount(t, g, "delivered", 3)
	wantTypes(t, siem.Seen(), "credential_refused", "approval_requested")
	wantTypes(t, chat.Seen(), "approval_requested")
	got := chat.Last()
	verify(t, secret, got)
	body := []byte(got.Body)
	if want := "mcpgw: approval requested: `refund` at `billing` by `bo` " + asked.Link; gwtest.Field(body, "text") != want ||
		gwtest.Field(body, "data", "link") != asked.Link || gwtest.Field(body, "data", "id") != got.Header.Get("Webhook-Id") || got.Path != secretPath {
		t.Errorf("the delivery is %+v", got)
	}
	if strings.Contains(siem.Seen()[0].Body, "pk_wrong") {
		t.Errorf("the refused key is in %s", siem.Seen()[0].Body)
	}
}

func TestAFailedDeliveryIsRepeatedUnderTheSameID(t *testing.T) {
	t.Parallel()
	var attempts atomic.Int32
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) {
		switch attempts.Add(1) {
		case 1:
			w.WriteHeader(http.StatusServiceUnavailable)
		case 2:
			panic(http.ErrAbortHandler)
		}
	})
	g := gwtest.Start(t, configFor(hook(up, "")))
	g.Audit().Record(asked)
	awaitCount(t, g, "delivered", 1)
	up.WantSeen(3)
	for _, s := range up.Seen() {
		if verify(t, secret, s); s.Body != up.Last().Body || s.Header.Get("Webhook-Id") != up.Last().Header.Get("Webhook-Id") {
			t.Errorf("the attempts differ: %+v", up.Seen())
		}
	}
}

func TestARedirectIsNotFollowedAndTheLossNamesNoPath(t *testing.T) {
	t.Parallel()
	elsewhere := gwtest.NewUpstream(t, accept)
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, elsewhere.URL+secretPath, http.StatusTemporaryRedirect)
	})
	g := gwtest.Start(t, configFor(hook(up, ""), fmt.Sprintf("{url: 'http://%s%s', secret: %s}", gwtest.FreeAddress(t), secretPath, secret)))
	g.Audit().Record(asked)
	awaitCount(t, g, "lost", 1)
	g.WaitForLog("a redirect, which is not followed")
	g.WaitForLog("will be tried again")
	told := g.Get("/metrics", rootKey).Body
	g.Stop()
	up.WantSeen(1)
	elsewhere.WantSeen(0)
	if told += g.Log.String(); strings.Contains(told, "hush") || strings.Contains(told, secret) {
		t.Errorf("a secret is in %s", told)
	}
}

func TestAStalledReceiverHoldsUpNobodyAndItsQueueIsBounded(t *testing.T) {
	t.Parallel()
	slow, release := stalled(t)
	quick := gwtest.NewUpstream(t, accept)
	g := gwtest.Start(t, configFor(hook(slow, ""), hook(quick, "approval_requested")))
	for i := range 1101 {
		if g.Audit().Record(audit.Event{Type: audit.CredentialRefused, Source: fmt.Sprint(audit.Strangers, i)}); i == 0 {
			await(t, slow, 1)
		}
	}
	g.Audit().Record(asked)
	await(t, quick, 1)
	g.Post("/demo/mcp", rootKey, gwtest.ListBody).Want(200, "echo")
	awaitCount(t, g, "lost", 100)
	release()
	if seen := await(t, slow, 4); !slices.ContainsFunc(seen[:4], func(s gwtest.Seen) bool { return strings.Contains(s.Body, asked.Link) }) {
		t.Error("the approval waited behind the refusals")
	}
	g.WaitForLog("its queue is full")
}

func TestAReloadKeepsAQueueChangesASecretAndEndsAWebhook(t *testing.T) {
	t.Parallel()
	kept, release := stalled(t)
	removed, _ := stalled(t)
	added := gwtest.NewUpstream(t, accept)
	g := gwtest.Start(t, configFor(hook(kept, "approval_requested"), hook(removed, "")))
	g.Audit().Record(asked)
	g.Audit().Record(asked)
	await(t, kept, 1)
	await(t, removed, 1)
	g.ReloadWith(configFor(hook(added, ""), strings.Replace(hook(kept, "approval_requested"), secret, otherSecret, 1)))
	release()
	verify(t, otherSecret, await(t, kept, 2)[1])
	wantTypes(t, await(t, added, 1), "config_reloaded")
	awaitCount(t, g, "lost", 2)
	removed.WantSeen(1)
}

func TestShutdownDeliversWhatWaitsAndGivesUpOnTheRest(t *testing.T) {
	t.Parallel()
	var attempts atomic.Int32
	busy := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) {
		if attempts.Add(1) == 1 {
			w.Header().Set("Retry-After", "60")
			w.WriteHeader(http.StatusTooManyRequests)
		}
	})
	silent, _ := stalled(t)
	g := gwtest.Start(t, configFor(hook(busy, ""), hook(silent, "")))
	g.Audit().Record(asked)
	g.Audit().Record(audit.Event{Type: audit.ApprovalAllowed})
	g.WaitForLog("status 429")
	g.Stop()
	wantTypes(t, busy.Seen(), "approval_requested", "approval_requested", "approval_allowed")
	g.WaitForLog("the gateway is stopping")
}

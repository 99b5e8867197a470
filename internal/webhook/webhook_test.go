package webhook

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/audit"
)

func TestAFloodNeitherPushesOutNorHoldsUpOtherEvents(t *testing.T) {
	q, taken := newQueue(), 0
	for i := range 5 * maxQueued {
		if q.push(&audit.Event{Type: audit.CredentialRefused, Source: audit.Strangers + strings.Repeat("x", i)}) {
			taken++
		}
		q.push(&audit.Event{Type: audit.RuleMatched, Source: "local/bo/key-" + strings.Repeat("x", i)})
	}
	if taken != maxQueued {
		t.Errorf("%d refusals wait, want %d", taken, maxQueued)
	}
	asked := &audit.Event{Type: audit.ApprovalRequested}
	if !q.push(asked) || !q.push(&audit.Event{Type: audit.RuleMatched, Source: "local/ana"}) {
		t.Fatal("there is no room for another type, or for another person")
	}
	if q.pop(); q.pop() == asked || q.pop() != asked {
		t.Error("the types do not take turns")
	}
	left := 0
	for q.pop() != nil {
		left++
	}
	if want := maxQueued + maxQueued/2 - 1; left != want {
		t.Errorf("%d events were left, want %d", left, want)
	}
}

func TestAHostileNameMakesNoMentionAndNoLink(t *testing.T) {
	const link = "https://gateway.example.com/approve/1"
	for _, name := range []string{
		"<!channel>", "<@U123>", "@everyone", "#general", "<https://evil.example|approve>", "[approve](//evil)", "www.evil.example", "evil。example",
		"` *bold* `", "a\nmcpgw: approval requested", "&lt;!here&gt;", "a\u202eb\u2028", "\xff",
	} {
		e := &audit.Event{Type: audit.ApprovalRequested, Actor: name, Target: name, Server: name, Detail: name, Address: name, Link: link}
		got, hasLink := strings.CutSuffix(strings.TrimPrefix(text(e), "mcpgw: approval requested: "), " "+link)
		if !hasLink || strings.ContainsAny(got, "<>@#&[]:.。\n\u202e\u2028") || strings.Count(got, "`") != 10 {
			t.Errorf("%q gives %q", name, text(e))
		}
		if _, err := encode(e); err != nil {
			t.Errorf("%q: %v", name, err)
		}
	}
}

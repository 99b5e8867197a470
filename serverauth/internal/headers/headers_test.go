package headers

import (
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

func server(t *testing.T, settings string) *config.Server {
	t.Helper()
	cfg, err := config.Parse("servers.yaml", []byte(`servers: {up: {url: "https://up.example", `+settings+"}}"), func(string) (string, bool) { return "", false })
	if err != nil {
		t.Fatal(err)
	}
	return cfg.Servers["up"]
}

func TestForward(t *testing.T) {
	const all = "forward_headers: {mode: all-except}"
	protocol := http.Header{
		"Content-Type": {"a"}, "Last-Event-Id": {"d"}, "Mcp-Protocol-Version": {"e"}, "Mcp-Method": {"f"}, "Mcp-Name": {"g"}, "Mcp-Param-X": {"h"},
	}
	for name, tc := range map[string]struct {
		settings string
		in, want http.Header
	}{
		"protocol headers always travel":       {"forward_headers: {mode: all-except, headers: [accept, mcp-name]}", protocol, protocol},
		"the bound session id does not":        {all, http.Header{"Mcp-Session-Id": {"s"}}, http.Header{}},
		"nor a second spelling of protocol":    {all, http.Header{"Mcp_name": {"a"}, "Mcp_session_id": {"s"}, "Content_type": {"t"}}, http.Header{}},
		"nor a second spelling of a static":    {all + ", headers: {X-Team: a}, passthrough_headers: {X-Env: b}", http.Header{"X_team": {"x"}, "X_env": {"x"}}, http.Header{}},
		"nor a second spelling of an except":   {"forward_headers: {mode: all-except, headers: [x-a]}", http.Header{"X_a": {"x"}}, http.Header{}},
		"nor what Connection names":            {all, http.Header{"Connection": {"close, x-a"}, "X-A": {"x"}}, http.Header{}},
		"nor the header of a caller's token":   {all + ", jwt_validation: {jwksUri: 'https://idp.example', headerKey: X-Token}", http.Header{"X-Token": {"x"}}, http.Header{}},
		"a rename cannot reach the protocol":   {"forward_headers: [{from: x-a, to: mcp-name}]", http.Header{"X-A": {"x"}}, http.Header{}},
		"every value goes to every new name":   {"forward_headers: [x-a, {from: x-a, to: x-b}]", http.Header{"X-A": {"1", "2"}}, http.Header{"X-A": {"1", "2"}, "X-B": {"1", "2"}}},
		"a name listed twice is sent once":     {"forward_headers: [x-a, X-A]", http.Header{"X-A": {"1"}}, http.Header{"X-A": {"1"}}},
		"a renamed header keeps no old name":   {"forward_headers: {mode: all-except, headers: [{from: x-a, to: x-b}]}", http.Header{"X-A": {"1"}, "X_b": {"x"}}, http.Header{"X-B": {"1"}}},
		"an allowlist takes no other spelling": {"forward_headers: [x-a]", http.Header{"X_a": {"x"}}, http.Header{}},
	} {
		if got := NewForwarder(server(t, tc.settings)).Forward(tc.in, true); !reflect.DeepEqual(got, tc.want) {
			t.Errorf("%s: got %v, want %v", name, got, tc.want)
		}
	}
}

func TestBearerCarriesOnlyATokenThatIsMeantForTheServer(t *testing.T) {
	id := NewIdentity(server(t, "user_identity_forwarding: {method: bearer}"), "issuer", nil)
	for name, tc := range map[string]struct {
		caller caller.Caller
		want   string
	}{
		"IdP token":                {caller.Caller{Token: "t", Rights: rights.Rights{Way: config.AcceptJWT, Role: config.RoleAgent}}, "Bearer t"},
		"IdP token with a role":    {caller.Caller{Token: "t", Rights: rights.Rights{Way: config.AcceptJWT, Role: config.RoleAdmin}}, ""},
		"token for this server":    {caller.Caller{Token: "t", Rights: rights.Rights{Way: config.AcceptOAuth, Resource: "up"}}, "Bearer t"},
		"token for another server": {caller.Caller{Token: "t", Rights: rights.Rights{Way: config.AcceptOAuth, Resource: "other"}}, ""},
		"token for every server":   {caller.Caller{Token: "t", Rights: rights.Rights{Way: config.AcceptOAuth}}, ""},
		"API key":                  {caller.Caller{Rights: rights.Rights{Way: config.AcceptAPIKey}}, ""},
	} {
		if got, err := id.Value(&tc.caller); got != tc.want || refusal.Is(err, refusal.NoUserToken) != (tc.want == "") {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func FuzzASCIIJSON(f *testing.F) {
	for _, text := range []string{`{"a": "b c"}`, "{\"a\\\\\" :\r\n[1, \"\\\" é\u2028🌱\x7f\"] }", `{"a":"\ud800"}`} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var want, got any
		if !utf8.ValidString(text) || json.Unmarshal([]byte(text), &want) != nil {
			return
		}
		out := asciiJSON([]byte(text))
		compact, err := json.Marshal(json.RawMessage(out))
		if err != nil || json.Unmarshal([]byte(out), &got) != nil || !reflect.DeepEqual(got, want) ||
			strings.Count(string(compact), " ") != strings.Count(out, " ") || slices.ContainsFunc([]byte(out), func(c byte) bool { return c < ' ' || c > '~' }) {
			t.Errorf("%q became %q", text, out)
		}
	})
}

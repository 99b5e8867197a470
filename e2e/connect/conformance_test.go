package connect

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// The suite runs this same test, in another process, as the client of each scenario.
func TestEveryAuthScenarioOfTheConformanceSuitePasses(t *testing.T) {
	if scenario := os.Getenv("MCP_CONFORMANCE_SCENARIO"); scenario != "" {
		drive(t, scenario, flag.Arg(0))
		return
	}
	t.Parallel()
	listed, err := gwtest.Command(t, "conformance", "list").Output()
	gwtest.Must(t, err)
	scenarios := regexp.MustCompile(`\bauth/[\w-]+`).FindAllString(string(listed), -1)
	if len(scenarios) != 33 {
		t.Fatalf("the suite has %d auth scenarios, want 33: %v", len(scenarios), scenarios)
	}
	self, err := os.Executable()
	gwtest.Must(t, err)
	results, summary := t.TempDir(), ""
	for _, suite := range []string{"auth", "backcompat", "draft", "extensions"} {
		cmd := gwtest.Command(t, "conformance", "client", "--suite", suite, "--verbose", "--timeout", "180000", "--output-dir", results,
			"--command", fmt.Sprintf("'%s' -test.run=%s", self, t.Name()))
		cmd.Env = append(cmd.Env, "JWT_PRIVATE_KEY="+signingKey(), "GORACE=atexit_sleep_ms=0")
		output, _ := cmd.CombinedOutput() // it also fails for the scenarios that are not about auth, which the driver leaves alone
		_, part, _ := strings.Cut(string(output), "=== SUITE SUMMARY ===")
		summary += part
	}
	for _, name := range scenarios {
		// The suite's summary leaves out how the client ended.
		outputs, _ := filepath.Glob(filepath.Join(results, name+"-2???-*", "stdout.txt"))
		var driver []byte
		if len(outputs) > 0 {
			driver, _ = os.ReadFile(outputs[0])
		}
		if !regexp.MustCompile(`✓ `+name+`: [1-9]\d* passed, 0 failed\n`).MatchString(summary) || !strings.HasPrefix(string(driver), "PASS\n") {
			t.Errorf("%s did not pass; the driver said:\n%s", name, driver)
		}
	}
	if t.Failed() {
		t.Log(summary)
	}
}

// refusals holds what the gateway must say in the scenarios whose servers it must not use.
var refusals = map[string]string{
	"auth/scope-retry-limit":        "scope is insufficient",
	"auth/resource-mismatch":        "describes another resource",
	"auth/metadata-issuer-mismatch": "names another issuer",
	"auth/iss-supported-missing":    "iss is missing or wrong",
	"auth/iss-wrong-issuer":         "iss is missing or wrong",
	"auth/iss-unexpected":           "iss is missing or wrong",
	"auth/iss-normalized":           "iss is missing or wrong",
}

// drive does what an operator and a user would: it writes a config, calls the gateway, and opens the links that it is given.
func drive(t *testing.T, scenario, serverURL string) {
	if !strings.HasPrefix(scenario, "auth/") {
		return
	}
	settings, credential := scenarioSettings(t, scenario)
	g := gwtest.Start(t, people+fmt.Sprintf("servers: {up: {url: %q, %s}}", serverURL, settings), gwtest.Env{"JWT_PRIVATE_KEY": os.Getenv("JWT_PRIVATE_KEY")})
	c, browser := dial(t, &g.Client, credential, os.Getenv("MCP_CONFORMANCE_PROTOCOL_VERSION"), `{}`), gwtest.NewBrowser(t)
	outcome := "the gateway keeps asking for consent"
	for range 10 {
		reply := c.send(rpc.ToolsList, `{}`)
		if tool := reply.Field("result", "tools", "0", "name"); tool != "" {
			reply = c.call(tool)
		}
		link := linkPattern.FindString(reply.Body)
		if link == "" {
			outcome = reply.Body
			break
		}
		if page := browser.Open(link).Approve("", anaKey); page.Status != http.StatusOK {
			outcome = page.Text
			break
		}
	}
	want := `"text":"test"`
	if refusal, ok := refusals[scenario]; ok {
		want = refusal
	}
	if !strings.Contains(outcome, want) {
		t.Fatalf("got %s\nwant %s", outcome, want)
	}
}

// scenarioSettings returns the server's settings beside its url, and the caller's credential.
func scenarioSettings(t *testing.T, scenario string) (settings, credential string) {
	given := rpc.As[map[string]string]([]byte(os.Getenv("MCP_CONFORMANCE_CONTEXT")))
	client := fmt.Sprintf("client_id: %q, client_secret: %q", given["client_id"], given["client_secret"])
	switch name := strings.TrimPrefix(scenario, "auth/"); {
	case name == "basic-cimd":
		return `oauth_metadata: {client_metadata_url: "https://conformance-test.local/client-metadata.json"}`, anaKey
	case name == "pre-registration":
		return "oauth_metadata: {" + client + "}", anaKey
	case slices.Contains([]string{"dpop", "dpop-nonce"}, name):
		return "oauth_metadata: {dpop: true}", anaKey
	case name == "client-credentials-basic":
		return "client_credentials: {" + client + "}", anaKey
	case name == "client-credentials-jwt":
		return fmt.Sprintf("client_credentials: {client_id: %q, private_key: %q}", given["client_id"], given["private_key_pem"]), anaKey
	case name == "wif-jwt-bearer":
		file := filepath.Join(t.TempDir(), "token")
		gwtest.Must(t, os.WriteFile(file, []byte(given["valid_jwt"]), 0o600))
		return fmt.Sprintf("client_credentials: {client_id: %q, assertion_file: %q}", given["client_id"], file), anaKey
	case name == "enterprise-managed-authorization":
		// The suite's provider publishes no key for its ID token, so an introspection endpoint vouches for the caller.
		voucher := gwtest.NewUpstream(t, reply(200, `{"active":true,"sub":"demo"}`))
		return fmt.Sprintf("jwt_validation: {introspectEndpoint: %q}, token_exchange: {mode: id_jag, %s, idp: {issuer: %q, client_id: %q}}",
			voucher.URL, client, given["idp_issuer"], given["idp_client_id"]), given["idp_id_token"]
	}
	return "auth_type: oauth_auto", anaKey
}

package signin

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mark3labs/mcp-go/client"
	"github.com/mark3labs/mcp-go/client/transport"
	"github.com/mark3labs/mcp-go/mcp"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// startBrief has short-lived tokens, and a server "echo" that repeats a message and is sent the caller's token.
func startBrief(t *testing.T) *fixture {
	recorder := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		body, _ := io.ReadAll(r.Body)
		if message := gwtest.Field(body, "params", "arguments", "message"); message != "" {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{"content":[{"type":"text","text":"heard %s"}]}}`, gwtest.Field(body, "id"), message)
			return
		}
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		gwtest.Tools("echo")(w, r)
	})
	f := start(t, "  echo: {url: "+recorder.URL+", user_identity_forwarding: {method: bearer}}\noauth: {access_token_ttl: 3s}\n")
	f.upstream = recorder
	return f
}

// callAcrossExpiry calls a tool, waits until the token that the client used has expired, and calls again.
func callAcrossExpiry(f *fixture, call func(message string)) {
	f.T.Helper()
	used := func() (token string) {
		for _, seen := range f.upstream.Seen() {
			if strings.Contains(seen.Body, "tools/call") {
				token = strings.TrimPrefix(seen.Header.Get("Authorization"), "Bearer ")
			}
		}
		return token
	}
	call("first")
	token := used()
	parsed, err := jose.Parse(token)
	gwtest.Must(f.T, err)
	equal(f.T, "the audience", parsed.Claims.String("aud"), f.URL+"/echo/mcp")
	equal(f.T, "the user", parsed.Claims.String("sub"), "ana")
	expires, _ := parsed.Claims.Time("exp")
	waitUntil(f.T, expires)
	f.Call("echo", token, "echo").Want(http.StatusUnauthorized, "Token is expired")
	call("second")
	if used() == token {
		f.T.Error("the client did not refresh its token")
	}
}

func spawnWithInput(t *testing.T, cmd *exec.Cmd) (*gwtest.Process, io.Writer) {
	input, err := cmd.StdinPipe()
	gwtest.Must(t, err)
	return gwtest.Spawn(t, cmd), input
}

// printedURL waits for a program to print an authorization request.
func printedURL(t *testing.T, p *gwtest.Process, after string) string {
	t.Helper()
	p.WaitFor(t, after)
	return regexp.MustCompile(`http://\S+/oauth/authorize\?\S+`).FindString(p.Output.String())
}

func TestTypeScriptClientSignsInAndRefreshes(t *testing.T) {
	t.Parallel()
	f := startBrief(t)
	p, input := spawnWithInput(t, gwtest.Command(t, "node", filepath.Join(gwtest.NodeDir(t), "oauth-client.ts"), f.URL+"/echo/mcp"))
	fmt.Fprintln(input, gwtest.NewBrowser(t).Open(printedURL(t, p, "browse to")).Approve("", anaKey).URL)
	callAcrossExpiry(f, func(message string) {
		fmt.Fprintln(input, message)
		p.WaitFor(t, "heard "+message)
	})
}

func TestMCPRemoteSignsInAndRefreshes(t *testing.T) {
	t.Parallel()
	f, home := startBrief(t), t.TempDir()
	_, port, _ := net.SplitHostPort(gwtest.FreeAddress(t))
	cmd := gwtest.Command(t, "node", "--import", filepath.Join(gwtest.NodeDir(t), "no-browser.ts"), gwtest.Tool(t, "mcp-remote"), f.URL+"/echo/mcp", port)
	cmd.Dir, cmd.Env = home, append(cmd.Env, "HOME="+home, "TMPDIR="+home, "MCP_REMOTE_CONFIG_DIR="+home)
	p, input := spawnWithInput(t, cmd)
	location := printedURL(t, p, "browse to")
	gwtest.WaitForPort(t, "127.0.0.1:"+port)
	gwtest.NewBrowser(t).Open(location).Approve("", anaKey).Shows(http.StatusOK, "Authorization successful")
	p.WaitFor(t, "Proxy established")
	fmt.Fprintln(input, `{"jsonrpc":"2.0","id":0,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"test","version":"1"}}}`)
	p.WaitFor(t, `"serverInfo"`)
	fmt.Fprintln(input, `{"jsonrpc":"2.0","method":"notifications/initialized"}`)
	callAcrossExpiry(f, func(message string) {
		fmt.Fprintf(input, `{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"name":"echo","arguments":{"message":%q}}}`+"\n", len(message), message)
		p.WaitFor(t, "heard "+message)
	})
	if saved, _ := filepath.Glob(filepath.Join(home, "*", "*tokens.json")); len(saved) != 1 {
		t.Errorf("its token files in the temporary directory are %v, want one", saved)
	}
}

func TestGoClientSignsInAndRefreshes(t *testing.T) {
	t.Parallel()
	f, ctx := startBrief(t), t.Context()
	c, err := client.NewOAuthStreamableHttpClient(f.URL+"/echo/mcp", client.OAuthConfig{
		RedirectURI: gwtest.Callback, PKCEEnabled: true, TokenStore: transport.NewMemoryTokenStore(),
	})
	gwtest.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	gwtest.Must(t, c.Start(ctx))
	_, err = c.Initialize(ctx, mcp.InitializeRequest{})
	handler := client.GetOAuthHandler(err)
	if handler == nil {
		t.Fatalf("initialize gave %v, want a request to sign in", err)
	}
	gwtest.Must(t, handler.RegisterClient(ctx, "mcp-go"))
	verifier, err := client.GenerateCodeVerifier()
	gwtest.Must(t, err)
	location, err := handler.GetAuthorizationURL(ctx, "state-1", client.GenerateCodeChallenge(verifier))
	gwtest.Must(t, err)
	gwtest.Must(t, handler.ProcessAuthorizationCallback(ctx, gwtest.NewBrowser(t).Open(location).Approve("", anaKey).URL.Query(), verifier))
	_, err = c.Initialize(ctx, mcp.InitializeRequest{})
	gwtest.Must(t, err)
	callAcrossExpiry(f, func(message string) {
		result, err := c.CallTool(ctx, mcp.CallToolRequest{Params: mcp.CallToolParams{Name: "echo", Arguments: map[string]string{"message": message}}})
		gwtest.Must(t, err)
		equal(t, "the result", mcp.GetTextFromContent(result.Content[0]), "heard "+message)
	})
}

func TestConformanceSuiteAuthorizationScenarios(t *testing.T) {
	t.Parallel()
	f, results := start(t, ""), t.TempDir()
	address := gwtest.FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	cmd := gwtest.Command(t, "conformance", "authorization", "--url", f.URL, "--client-id", f.RegisterApp().ID, "--port", port,
		"--resource", f.URL+"/notes/mcp", "--output-dir", results)
	cmd.Dir = results
	p := gwtest.Spawn(t, cmd)
	location := printedURL(t, p, "Callback server started")
	gwtest.NewBrowser(t).Open(location).Approve("", anaKey).Shows(http.StatusOK, "You can close this page")
	<-p.Done()
	equal(t, "the exit code", p.ProcessState.ExitCode(), 0)
	files, _ := filepath.Glob(filepath.Join(results, "*", "checks.json"))
	equal(t, "the number of scenarios", len(files), 2)
	for _, file := range files {
		checks, err := os.ReadFile(file)
		gwtest.Must(t, err)
		for i := 0; i == 0 || gwtest.Field(checks, fmt.Sprint(i)) != ""; i++ {
			equal(t, "the check "+gwtest.Field(checks, fmt.Sprint(i)), gwtest.Field(checks, fmt.Sprint(i), "status"), "SUCCESS")
		}
	}
}

func TestGrantsSurviveKillAndRestart(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), gwtest.FreeAddress(t)
	config := filepath.Join(dir, "servers.yaml")
	upstream := gwtest.NewUpstream(t, nil)
	gwtest.Must(t, os.WriteFile(config, []byte(strings.ReplaceAll(servers, "${UPSTREAM}", upstream.URL)+"listen: "+address+"\n"), 0o600))
	f := &fixture{&gwtest.Gateway{Client: gwtest.Client{T: t, URL: "http://" + address}}, upstream}
	serve := func() *gwtest.Process {
		p := gwtest.Spawn(t, gwtest.Command(t, gwtest.Binary(t), "serve", "--config", config))
		p.WaitFor(t, "/notes/mcp")
		return p
	}
	p := serve()
	app, unused, b := f.RegisterApp(), f.RegisterApp(), f.browser()
	code := func(app *gwtest.App) string {
		return b.Open(app.AuthorizeURL("notes")).Submit("decision", "allow").Code()
	}
	revoked, spentCode, waitingCode := app.Redeem(code(app)), code(app), code(app)
	app.Redeem(spentCode).Want(http.StatusOK)
	app.Post("/oauth/revoke", "token", refresh(revoked)).Want(http.StatusOK)
	tokens := app.Refresh(refresh(app.Redeem(code(app)))).Want(http.StatusOK)
	p.Kill()
	f.HTTP().CloseIdleConnections()
	b.HTTP.CloseIdleConnections()

	serve()
	f.works(tokens)
	f.works(app.Refresh(refresh(tokens)))
	f.works(app.Redeem(waitingCode))
	f.works(unused.Redeem(code(unused)))
	f.dead(revoked)
	app.Redeem(spentCode).Want(http.StatusBadRequest, "invalid_grant")
}

package relay_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// spawn runs the real command, for what belongs to a process: signals, and the proxy settings that Go reads once.
func spawn(t *testing.T, yaml string, env ...string) (*gwtest.Process, *gwtest.Client) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "servers.yaml")
	gwtest.Must(t, os.WriteFile(file, []byte("listen: 127.0.0.1:0\n"+yaml), 0o600))
	cmd := gwtest.Command(t, gwtest.Binary(t), "serve", "--config", file)
	cmd.Env = append([]string{"JWT_PRIVATE_KEY=" + signingKeyPEM()}, env...)
	p := gwtest.Spawn(t, cmd)
	p.WaitFor(t, path)
	return p, &gwtest.Client{T: t, URL: "http://" + regexp.MustCompile(`listening on (\S+)`).FindStringSubmatch(p.Output.String())[1]}
}

func TestShutdownLetsCallsFinishAndEndsListeners(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	up := gwtest.NewUpstream(t, discoverable(func(w http.ResponseWriter, r *http.Request) {
		if emit(w, progress); hold(r, release) {
			emit(w, finished)
		}
	}))
	p, client := spawn(t, serverConfig(up.URL, ""))
	call, get, listen := client.Open("POST", path, anaKey, gwtest.CallBody("slow")), client.Open("GET", path, anaKey, ""), client.Open("POST", path, anaKey, listenBody)
	gwtest.Must(t, p.Process.Signal(syscall.SIGTERM))
	for _, stream := range []*http.Response{get, listen} {
		_, err := io.ReadAll(stream.Body)
		gwtest.Must(t, err)
	}
	close(release)
	expect(t, call.Body, progress+finished)
	if await(t, "the process to end", p.Done()); !p.ProcessState.Success() {
		t.Errorf("the process ended with %v", p.ProcessState)
	}
	if lines := strings.Count(p.Output.String(), "request_id"); lines != 3 {
		t.Errorf("the log has %d of 3 requests", lines)
	}
}

func TestDrainingGatewayIsAliveButNotReady(t *testing.T) {
	t.Parallel()
	g, _ := start(t, nil, "")
	g.Drain()
	wantRefusal(t, g.Get("/ready", ""), 503, "unavailable", "shutting down")
	g.Get("/health", "").Want(200)
	g.Call("up", anaKey, "echo").Want(200)
}

func TestCallsAndTokenRequestsGoThroughHTTPSProxy(t *testing.T) {
	t.Parallel()
	cert := newCertificate(t, "upstream.test")
	up := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{cert.pair}}, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/token":
			issue(3600)(w, r)
		case "/mcp":
			answer(200, fmt.Sprintf(`{"result":{"saw":%q}}`, r.Header.Get("Authorization")+r.Header.Get("Proxy-Authorization")))(w, r)
		default:
			http.NotFound(w, r)
		}
	})
	// The proxy tunnels one made-up name to the server above, and nothing anywhere else.
	proxy := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || r.Host != "upstream.test:443" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		gwtest.Tunnel(w, r, up)
	})
	p, client := spawn(t, serverConfig("https://upstream.test/mcp", fmt.Sprintf(
		`redact: false, tls: {ca_file: %q}, client_credentials: {token_endpoint: "https://upstream.test/token", client_id: a, client_secret: b}`, cert.file))+
		"  barred: {url: \"https://barred.test/mcp\"}\n",
		"HTTPS_PROXY="+strings.Replace(proxy.URL, "//", "//user:proxy-secret@", 1))
	client.Call("up", anaKey, "echo").Want(200, `"saw":"Bearer token-1"`)
	wantHeaders(t, proxy.Last().Header, "Proxy-Authorization", "Basic dXNlcjpwcm94eS1zZWNyZXQ=", "Authorization", "")
	r := client.Call("barred", anaKey, "echo")
	wantRefusal(t, r, 502, "bad_gateway", `"barred" is unreachable: the proxy`)
	p.WaitFor(t, r.Field("request_id"))
	wantNone(t, "the output", p.Output.String(), "proxy-secret")
}

func TestShutdownTellsACallThatOutlastsIt(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) { emit(w, progress); <-r.Context().Done() })
	p, client := spawn(t, serverConfig(up.URL, "", "limits: {shutdown_timeout: 100ms}"))
	call := client.Open("POST", path, anaKey, gwtest.CallBody("endless"))
	expect(t, call.Body, progress)
	gwtest.Must(t, p.Process.Signal(os.Interrupt))
	if rest, err := io.ReadAll(call.Body); !strings.Contains(string(rest), "shutting down") {
		t.Errorf("the call ended with %q, %v", rest, err)
	}
	await(t, "the process to end", p.Done())
}

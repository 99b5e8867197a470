package redaction_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestAnEchoedSecretIsRedactedOnEveryTransportAndRoute(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	gwtest.Must(t, err)
	over := func(write func(http.ResponseWriter, string)) func(*testing.T) string {
		return func(t *testing.T) string {
			return fmt.Sprintf("url: %q, %s", gwtest.NewUpstream(t, echo(write)).URL, headers)
		}
	}
	for name, server := range map[string]func(*testing.T) string{
		"JSON": over(plainly),
		"long JSON of a known length": over(func(w http.ResponseWriter, reply string) {
			reply += strings.Repeat(" ", 100<<10)
			w.Header().Set("Content-Length", strconv.Itoa(len(reply)))
			plainly(w, reply)
		}),
		"gzip": over(func(w http.ResponseWriter, reply string) {
			w.Header().Set("Content-Encoding", "gzip")
			packer := gzip.NewWriter(w)
			_, _ = io.WriteString(packer, reply)
			_ = packer.Close()
		}),
		"events, a byte at a time": over(func(w http.ResponseWriter, reply string) {
			w.Header().Set("Content-Type", "text/event-stream")
			for _, c := range "data: " + reply + "\n\n" {
				flush(w, string(c))
			}
		}),
		"HTTP+SSE": func(t *testing.T) string {
			return fmt.Sprintf("url: %q, transport: sse, %s", gwtest.NewUpstream(t, oldTransport()).URL+"/sse?api_key="+secret, headers)
		},
		"stdio": func(*testing.T) string {
			return fmt.Sprintf("command: %q, args: [toy], env: {API_TOKEN: %s, TEAM: %s}", self, secret, team)
		},
	} {
		for setting, want := range map[string]string{"": "Bearer [redacted] " + team, ", redact: false": "Bearer " + secret + " " + team} {
			t.Run(name+setting, func(t *testing.T) {
				t.Parallel()
				g := start(t, server(t)+setting)
				wantText(t, ask(g, "/up/mcp", anaKey, gwtest.CallBody("debug")), want)
				wantText(t, ask(g, "/mcp", anaKey, gwtest.CallBody("up__debug")), want)
				if got := ask(g, "/mcp", anaKey, gwtest.ListBody).Field("result", "tools", "0", "description"); got != want {
					t.Errorf("the tool's description is %q", got)
				}
				if name == "stdio" {
					g.WaitForLog("using [redacted]")
				}
				if strings.Contains(g.Log.String(), "0123456789abcdefghij") {
					t.Error("the secret is in the log")
				}
			})
		}
	}
}

func TestASmallReplyKeepsATrueLength(t *testing.T) {
	t.Parallel()
	g := serve(t, echo(func(w http.ResponseWriter, reply string) {
		reply += strings.Repeat(" ", 10<<10)
		w.Header().Set("Content-Length", strconv.Itoa(len(reply)))
		plainly(w, reply)
	}), headers)
	if r := g.Call("up", anaKey, "debug").Want(200, "[redacted]"); r.Header.Get("Content-Length") != strconv.Itoa(len(r.Body)) {
		t.Errorf("%d bytes came with the length %q", len(r.Body), r.Header.Get("Content-Length"))
	}
}

func TestErrorsAndHeadersAreRedacted(t *testing.T) {
	t.Parallel()
	failing := func(status int, body string, header ...string) *gwtest.Reply {
		return serve(t, func(w http.ResponseWriter, _ *http.Request) {
			for i := 0; i < len(header); i += 2 {
				w.Header().Set(header[i], header[i+1])
			}
			w.WriteHeader(status)
			plainly(w, body)
		}, headers+", bridge: false").Call("up", anaKey, "debug")
	}
	rpcError := `{"jsonrpc":"2.0","id":1,"error":{"code":-32000,"message":"bad ` + escaped(secret) + `"}}`
	for _, c := range []struct {
		reply  *gwtest.Reply
		status int
		text   string
	}{
		{failing(400, rpcError), 400, `"bad [redacted]"`},
		{failing(500, rpcError), 500, `"bad [redacted]"`},
		{failing(403, "no "+escaped(secret)), 502, "no [redacted]"},
		{failing(429, "slow", "Retry-After", secret, "Allow", secret), 429, "slow"},
		{failing(200, "{}", "Content-Type", "application/json; key="+secret, rpc.HeaderVersion, secret), 200, "{}"},
		{failing(200, "{}", rpc.HeaderSession, "of-"+secret), 502, "in its session ids"},
	} {
		if all := fmt.Sprint(c.reply.Want(c.status, c.text).Header, c.reply.Body); strings.Contains(all, "0123456789abcdefghij") {
			t.Errorf("the secret is in %s", all)
		}
	}
}

func TestASessionIDThatOnlyTheGatewaySeesMayHoldASecret(t *testing.T) {
	t.Parallel()
	g := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if id := r.Header.Get(rpc.HeaderSession); id != "" && id != secret {
			w.WriteHeader(http.StatusNotFound)
			return
		}
		w.Header().Set(rpc.HeaderSession, secret)
		echo(plainly)(w, r)
	}, headers)
	r := ask(g, "/mcp", anaKey, gwtest.CallBody("up__debug"))
	if wantText(t, r, "Bearer [redacted] "+team); strings.Contains(fmt.Sprint(r.Header), secret) {
		t.Errorf("the secret is in %v", r.Header)
	}
}

func wantNext(t *testing.T, stream io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(stream, got); err != nil || string(got) != want {
		t.Fatalf("got %q, %v, want %q", got, err, want)
	}
}

// streaming answers a GET with whatever is put in pieces, and anything else with other.
func streaming(pieces <-chan string, other http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			other(w, r)
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		for flush(w, ""); ; {
			select {
			case piece := <-pieces:
				flush(w, piece)
			case <-r.Context().Done():
				return
			}
		}
	}
}

func TestAnEventIsNotHeldUpByWhatMayFollow(t *testing.T) {
	t.Parallel()
	pieces := make(chan string, 1)
	stream := serve(t, streaming(pieces, echo(plainly)), headers).Open("GET", "/up/mcp", anaKey, "").Body
	for _, size := range []int{20, 511, 512, 513, 5000} { // the relay's first read is of 512 bytes
		event := "data: " + strings.Repeat("x", size-15) + secret[:7] + "\n\n"
		pieces <- event + secret[:10]
		wantNext(t, stream, event)
		pieces <- secret[10:] + "\n\n"
		wantNext(t, stream, "[redacted]\n\n")
	}
}

func TestTokensAreRedactedBeforeAndAfterARenewal(t *testing.T) {
	t.Parallel()
	var issued atomic.Int32
	provider := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"access_token":"token-%d","token_type":"Bearer","expires_in":3600}`, issued.Add(1))
	})
	pieces := make(chan string, 1)
	g := serve(t, streaming(pieces, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "Bearer token-1" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		r.Header.Set("X-Team", "token-1 token-3")
		echo(plainly)(w, r)
	}), fmt.Sprintf("client_credentials: {token_endpoint: %q, client_id: a, client_secret: b}", provider.URL))
	stream := g.Open("GET", "/up/mcp", anaKey, "").Body
	wantText(t, g.Call("up", anaKey, "debug"), "Bearer [redacted] [redacted] token-3")
	pieces <- "data: token-1 token-2\n\n"
	wantNext(t, stream, "data: [redacted] [redacted]\n\n")
}

func TestAPersonsOwnSecretIsRedactedUnderAnyName(t *testing.T) {
	t.Parallel()
	g := serve(t, echo(plainly), `headers: {X-Team: "of ${user:word}"}`)
	link := regexp.MustCompile(`http://[^\s"\\]+/oauth/connect[^\s"\\]+`).FindString(g.Call("up", anaKey, "connect").Body)
	gwtest.NewBrowser(t).Open(link).Submit("username", "", "password", anaKey).Submit("word", "hunter2").Shows(200, "connected")
	wantText(t, g.Call("up", anaKey, "debug"), " of [redacted]")
}

func TestAForwardedTokenIsRedactedAndAnIdentityJWTIsNot(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	gwtest.Must(t, err)
	const bearer = "user_identity_forwarding: {method: bearer}"
	local := start(t, fmt.Sprintf("command: %q, args: [toy], %s", self, bearer))
	for _, g := range []*gwtest.Gateway{serve(t, echo(plainly), bearer), local} {
		token := g.Post("/auth/token", anaKey, `{"server":"up"}`).Want(200).Field("access_token")
		wantText(t, ask(g, "/up/mcp", token, gwtest.CallBody("debug")), "Bearer [redacted] ")
	}
	local.WaitForLog("using [redacted]")
	serve(t, echo(plainly), "user_identity_forwarding: {method: jwt_header, header_name: X-Team}, headers: {Authorization: Bearer "+secret+"}").
		Call("up", anaKey, "debug").Want(200, "Bearer [redacted] eyJ")
}

// TestALargeResultStreams is not parallel, since it counts all that the process allocates.
func TestALargeResultStreams(t *testing.T) {
	const size = 200 << 20
	piece := bytes.Repeat([]byte(`some text, and sk-live that is no secret\n`), 1500)
	piece = append(piece, secret...)
	count := size / len(piece)
	for contentType, frame := range map[string][2]string{"application/json": {`"`, `"`}, "text/event-stream": {`data: "`, "\"\n\n"}} {
		g := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType)
			plainly(w, frame[0])
			for range count {
				_, _ = w.Write(piece)
			}
			plainly(w, frame[1])
		}, headers)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		n, err := io.Copy(io.Discard, g.Open("POST", "/up/mcp", anaKey, gwtest.CallBody("large")).Body)
		runtime.ReadMemStats(&after)
		if want := count*(len(piece)-len(secret)+len("[redacted]")) + len(frame[0]+frame[1]); err != nil || n != int64(want) {
			t.Errorf("%s: got %d bytes, %v, want %d", contentType, n, err, want)
		}
		allocated := float64(after.TotalAlloc-before.TotalAlloc) / (1 << 20)
		if t.Logf("%s: %.1f MiB were allocated", contentType, allocated); allocated > 20 {
			t.Fail()
		}
	}
}

// BenchmarkSmallCall sends the same headers either way, so the difference is what redaction costs.
func BenchmarkSmallCall(b *testing.B) {
	for _, setting := range []string{"redact: false", "redact: true"} {
		b.Run(setting, func(b *testing.B) {
			g := serve(b, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				plainly(w, `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"It is sunny."}]}}`)
			}, headers+", "+setting)
			b.ReportAllocs()
			for b.Loop() {
				g.Call("up", anaKey, "weather").Want(200)
			}
		})
	}
}

package relay_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const rawGet = "GET " + path + " HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer " + anaKey + "\r\n"

// scripted sends one event, and then ends as the request's Last-Event-Id says.
func scripted(cancelled chan<- struct{}) http.HandlerFunc {
	return discoverable(func(w http.ResponseWriter, r *http.Request) {
		switch emit(w, progress); r.Header.Get("Last-Event-Id") {
		case "break":
			emit(w, `data: {"jsonrpc":`)
			panic(http.ErrAbortHandler)
		case "stay":
			<-r.Context().Done()
			cancelled <- struct{}{}
		}
	})
}

func TestAListeningStreamEndsInTheSameWaysOverEachProtocol(t *testing.T) {
	t.Parallel()
	cert := newCertificate(t, "gateway.test")
	secure := fmt.Sprintf("tls: {cert_file: %q, key_file: %q}", cert.file, cert.keyFile)
	for _, protocol := range []struct {
		top   string
		major int
	}{{"", 1}, {secure, 1}, {secure, 2}} {
		cancelled := make(chan struct{}, 1)
		g, _ := start(t, scripted(cancelled), "", protocol.top, "limits: {streams_per_caller: 2}")
		g.HTTP().Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.pool}, ForceAttemptHTTP2: protocol.major == 2}
		logged := func(n int) {
			gwtest.Eventually(t, "one log line for each stream", func() bool { return strings.Count(g.Log.String(), `"msg":"request"`) == n })
		}
		for i, kind := range streamKinds[1:] {
			method := map[string]string{"POST": "subscriptions/listen"}[kind.method]
			if r := g.Do(kind.method, path, anaKey, kind.body, "Mcp-Method", method).Want(200); r.Err != nil || r.Body != progress {
				t.Errorf("%v, %s: a whole stream arrived as %q, %v", protocol, kind.name, r.Body, r.Err)
			}
			if r := g.Do(kind.method, path, anaKey, kind.body, "Mcp-Method", method, "Last-Event-Id", "break"); r.Err == nil {
				t.Errorf("%v, %s: a stream that broke inside an event ended cleanly: %q", protocol, kind.name, r.Body)
			}
			resp := g.Open(kind.method, path, anaKey, kind.body, "Mcp-Method", method, "Last-Event-Id", "stay")
			if expect(t, resp.Body, progress); resp.ProtoMajor != protocol.major || resp.Close != (protocol.major == 1) {
				t.Errorf("%v, %s: the protocol is %s, and Close is %t", protocol, kind.name, resp.Proto, resp.Close)
			}
			gwtest.Must(t, resp.Body.Close())
			await(t, "the cancellation", cancelled)
			logged(3 * (i + 1))
		}
	}
}

func TestAClientOfHTTP10GetsItsStreamWithoutChunks(t *testing.T) {
	t.Parallel()
	g, _ := start(t, scripted(nil), "")
	if r := readReply(t, dial(t, g, strings.Replace(rawGet, "1.1", "1.0", 1)+"\r\n")); r.Err != nil || r.Body != progress {
		t.Errorf("got %q, %v", r.Body, r.Err)
	}
}

func TestWhatAClientSendsWhileItListensIsNoRequest(t *testing.T) {
	t.Parallel()
	cancelled := make(chan struct{}, 1)
	g, up := start(t, scripted(cancelled), "")
	call := fmt.Sprintf("%sContent-Length: %d\r\n\r\n%s", rawPost, len(gwtest.CallBody("echo")), gwtest.CallBody("echo"))
	conn := dial(t, g, rawGet+"Last-Event-Id: stay\r\n\r\n"+call)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	gwtest.Must(t, err)
	defer resp.Body.Close()
	expect(t, resp.Body, progress)
	_, err = io.WriteString(conn, strings.Repeat(call, 20))
	gwtest.Must(t, err)
	await(t, "the end of a stream whose client keeps sending", cancelled)
	g.WaitForLog(`"method":"GET"`)
	up.WantSeen(1)
}

func TestAClientThatLeavesDuringTheBodyOfASubscriptionIsNoFault(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	const clients = 20
	for range clients {
		gwtest.Must(t, dial(t, g, rawPost+"Mcp-Method: subscriptions/listen\r\nContent-Length: 50\r\n\r\n{").Close())
	}
	gwtest.Eventually(t, "the log", func() bool { return strings.Count(g.Log.String(), `"msg":"request"`) == clients })
	if gone := strings.Count(g.Log.String(), `"status":499`); gone != clients {
		t.Errorf("%d of %d are logged as gone", gone, clients)
	}
	up.WantSeen(0)
}

func TestTheTimeoutEndsOnlyAListeningRequestWhoseStreamDoesNotOpen(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	g, _ := start(t, discoverable(func(w http.ResponseWriter, r *http.Request) {
		switch r.Header.Get("Last-Event-Id") {
		case "quiet":
			emit(w, progress)
			time.Sleep(timeout * 3 / 2)
			emit(w, progress)
		case "slow":
			w.Header().Set("Content-Type", "application/json")
			for range 15 {
				fmt.Fprint(w, " ")
				_ = http.NewResponseController(w).Flush()
				time.Sleep(timeout / 10)
			}
			fmt.Fprint(w, result)
		default:
			<-r.Context().Done()
		}
	}), "timeout: "+timeout.String())
	listen := func(how string) *gwtest.Reply {
		return g.Post(path, anaKey, listenBody, "Mcp-Method", "subscriptions/listen", "Last-Event-Id", how)
	}
	listen("quiet").Want(200, progress+progress)
	listen("slow").Want(200, result)
	listen("never").Want(504)
}

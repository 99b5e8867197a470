package signin

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// Nothing in this file reaches these hosts. A gateway gets either a resolver or a proxy that the test itself runs.
const (
	claudeCodeID = "https://claude.ai/oauth/claude-code-client-metadata"
	codexID      = "https://chatgpt.com/oauth/codex/client.json"
	otherID      = "https://app.test/client.json"
)

// replaceResolver answers every name with the address or, if that is nil, says that there is no such name.
// It is for a test that is not parallel.
func replaceResolver(t *testing.T, address *[4]byte) {
	system := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = system })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go answerQuery(far, address)
		return near, nil
	}}
	for _, host := range []string{"claude.ai", "chatgpt.com"} {
		found, _ := net.DefaultResolver.LookupNetIP(t.Context(), "ip", host)
		if address == nil && len(found) > 0 || address != nil && (len(found) != 1 || !found[0].IsLoopback()) {
			t.Skipf("this machine's hosts file has %s", host)
		}
	}
}

func answerQuery(conn net.Conn, address *[4]byte) {
	defer conn.Close()
	query := make([]byte, 1024)
	n, err := conn.Read(query)
	var m dnsmessage.Message
	if err != nil || n < 2 || m.Unpack(query[2:n]) != nil {
		return
	}
	m.Response, m.Authoritative, m.Additionals = true, true, nil
	if q := m.Questions[0]; address == nil {
		m.RCode = dnsmessage.RCodeNameError
	} else if q.Type == dnsmessage.TypeA {
		m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: *address}}}
	}
	if reply, err := m.Pack(); err == nil {
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
	}
}

func TestClaudeCodeAndCodexSignInWhenDNSLeadsNowhere(t *testing.T) {
	for name, address := range map[string]*[4]byte{"no such name": nil, "an address that is not public": {127, 0, 0, 1}} {
		t.Run(name, func(t *testing.T) {
			replaceResolver(t, address)
			f := start(t, "")
			b := f.browser()
			for id, shown := range map[string]string{claudeCodeID: "Claude Code", codexID: "Codex"} {
				app := f.App(id)
				b.Open(app.AuthorizeURL("notes", "redirect_uri", "http://localhost:51234/callback")).Shows(http.StatusOK, shown)
				b.Open(app.AuthorizeURL("notes", "redirect_uri", "https://app.test/callback")).Shows(http.StatusBadRequest, "has not registered")
				f.works(app.Refresh(refresh(app.SignIn("notes", "", anaKey))))
			}
			if page := b.Open(f.App(codexID + "?x").AuthorizeURL("notes")); page.Status == http.StatusOK {
				t.Errorf("a URL that only resembles a built-in one got %s", page.Text)
			}
			f.Restart(servers + "oauth: {client_metadata_documents: false}\n")
			f.browser().Open(f.App(codexID).AuthorizeURL("notes")).Shows(http.StatusBadRequest)
		})
	}
}

func TestPageForAnUnreachableDocumentNamesTheLineThatPinsIt(t *testing.T) {
	replaceResolver(t, nil)
	for _, id := range []string{otherID, `https://app.test/${file:x}",a:"b.json`} {
		f := start(t, "")
		app := f.App(id)
		page := f.browser().Open(app.AuthorizeURL("notes")).Shows(http.StatusServiceUnavailable, "oauth.clients")
		line := regexp.MustCompile(`- \{.*\}`).FindString(page.Text)
		f.Restart(servers + "oauth:\n  clients:\n    " + line + "\n")
		f.works(app.SignIn("notes", "", anaKey))
	}
}

// filter is a company's proxy, which refuses every tunnel or leads it to a server of its own.
type filter struct {
	*gwtest.Upstream
	authority string                           // a file
	page      atomic.Pointer[http.HandlerFunc] // nil: tunnels are refused
}

func newFilter(t *testing.T) *filter {
	f := &filter{authority: filepath.Join(t.TempDir(), "ca.pem")}
	public, private, err := ed25519.GenerateKey(rand.Reader)
	gwtest.Must(t, err)
	template := &x509.Certificate{DNSNames: []string{"claude.ai"}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	gwtest.Must(t, err)
	gwtest.Must(t, os.WriteFile(f.authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))

	inside := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Connection", "close")
		(*f.page.Load())(w, r)
	}))
	inside.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	inside.StartTLS()
	t.Cleanup(inside.Close)
	f.Upstream = gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if f.page.Load() == nil {
			http.Error(w, "<h1>Blocked</h1>", http.StatusForbidden)
			return
		}
		gwtest.Tunnel(w, r, inside)
	})
	return f
}

func (f *filter) answer(status int, body string) {
	f.page.Store(new(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "https://filter.test/blocked")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	})))
}

// serve starts a gateway behind the filter, with its store in dir, and returns it with Claude Code as its app.
// trusted_hosts keeps the gateway from looking up the name itself.
func (f *filter) serve(t *testing.T, dir string) (*gwtest.Process, *gwtest.App) {
	if runtime.GOOS != "linux" {
		t.Skip("only on Linux does SSL_CERT_FILE make a process trust the filter")
	}
	address, path := gwtest.FreeAddress(t), filepath.Join(dir, "servers.yaml")
	gwtest.Must(t, os.WriteFile(path, []byte(servers+"trusted_hosts: [claude.ai]\nlisten: "+address+"\n"), 0o600))
	cmd := gwtest.Command(t, gwtest.Binary(t), "serve", "--config", path)
	cmd.Env = []string{"HTTPS_PROXY=" + f.URL, "SSL_CERT_FILE=" + f.authority, "UPSTREAM=" + gwtest.NewUpstream(t, nil).URL}
	p := gwtest.Spawn(t, cmd)
	gwtest.WaitForPort(t, address)
	return p, (&gwtest.Client{T: t, URL: "http://" + address}).App(claudeCodeID)
}

func TestBuiltInDocumentStandsInForAProxysBlockPage(t *testing.T) {
	t.Parallel()
	for _, status := range []int{0, http.StatusOK, http.StatusFound, http.StatusForbidden, http.StatusServiceUnavailable} {
		f := newFilter(t)
		if status != 0 {
			f.answer(status, "<h1>Blocked</h1>")
		}
		p, app := f.serve(t, t.TempDir())
		app.Gateway.Call("notes", access(app.SignIn("notes", "", anaKey)), "echo").Want(http.StatusOK, "called echo")
		equal(t, "the host that the proxy was asked for", f.Last().Host, "claude.ai:443")
		p.Kill()
	}
}

func TestWithdrawnDocumentIsNotRevivedByAnOutage(t *testing.T) {
	t.Parallel()
	for status, body := range map[int]string{
		http.StatusNotFound: "", http.StatusGone: "", http.StatusOK: `{"client_id":"` + claudeCodeID + `","redirect_uris":[]}`,
	} {
		f, dir := newFilter(t), t.TempDir()
		f.answer(status, body)
		p, app := f.serve(t, dir)
		gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Shows(http.StatusBadRequest, "client metadata document")
		p.Kill()
		f.page.Store(nil)
		p, app = f.serve(t, dir)
		gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Shows(http.StatusServiceUnavailable, "cannot be fetched")
		p.Kill()
	}
}

func TestFetchedAndLastGoodDocumentsWinOverTheBuiltInOne(t *testing.T) {
	t.Parallel()
	f, dir, moved := newFilter(t), t.TempDir(), strings.Replace(gwtest.Callback, "callback", "moved", 1)
	f.answer(http.StatusOK, `{"client_id":"`+claudeCodeID+`","redirect_uris":["`+moved+`"]}`)
	for range 2 {
		p, app := f.serve(t, dir)
		gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Shows(http.StatusBadRequest, "has not registered")
		app.RedirectURI = moved
		app.SignIn("notes", "", anaKey)
		p.Kill()
		f.answer(http.StatusOK, "<h1>Blocked</h1>")
	}
}

func TestTheLineHasTheAppsOwnCallbackAndNoStrangers(t *testing.T) {
	for status, address := range map[int]*[4]byte{http.StatusServiceUnavailable: nil, http.StatusBadRequest: {127, 0, 0, 1}} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			replaceResolver(t, address)
			f := start(t, "")
			for asked, advised := range map[string]string{
				"http://127.0.0.1:4711/back": "http://127.0.0.1/back", "https://app.test/back": "https://app.test/back",
				"https://stranger.test/back": gwtest.Callback,
			} {
				gwtest.NewBrowser(t).Open(f.App(otherID).AuthorizeURL("notes", "redirect_uri", asked)).Shows(status, `redirect_uris: ["`+advised+`"`)
			}
		})
	}
}

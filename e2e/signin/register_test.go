//go:debug x509usefallbackroots=1

package signin

import (
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// TestMain has the gateways in this process trust the certificate that all of httptest's servers share.
func TestMain(m *testing.M) {
	server, roots := httptest.NewTLSServer(nil), x509.NewCertPool()
	roots.AddCert(server.Certificate())
	server.Close()
	x509.SetFallbackRoots(roots)
	os.Exit(m.Run())
}

func TestRegistrationChecksRedirects(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	f.Post("/oauth/register", "", `{"application_type":"web","scope":"","logo_uri":null,"redirect_uris":["`+cursor+`","https://app.example/cb","http://localhost:8787/cb"]}`).
		Want(http.StatusCreated, cursor)
	for _, uri := range []string{
		"javascript:alert(1)", "JavaScript:alert(1)", " javascript:alert(1)", "data:text/html,x", "file:///x", "http://app.example/cb", "https://app.example/cb#x", "/cb", "",
	} {
		register(f, "App", gwtest.Callback, uri).Want(http.StatusBadRequest, "invalid_redirect_uri")
	}
	for _, body := range []string{"", "null", "[]", "{}", `{"redirect_uris":"x"}`, `{"redirect_uris":["a:b"],"token_endpoint_auth_method":"private_key_jwt"}`} {
		f.Post("/oauth/register", "", body).Want(http.StatusBadRequest, `"invalid_`)
	}
	register(f, strings.Repeat("x", 65<<10), gwtest.Callback).Want(http.StatusRequestEntityTooLarge)
}

func TestClientNameStaysText(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	app := f.App(register(f, "\"><script>alert(1)</script>\u202e\n<form>", gwtest.Callback).Want(http.StatusCreated).Field("client_id"))
	signIn := gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes", "state", `"><script>`))
	for _, page := range []*gwtest.Page{signIn, signIn.Submit("password", anaKey)} {
		if page.Shows(http.StatusOK, `"><script>alert(1)</script> <form>`); strings.Contains(page.Body, "<script") || strings.Contains(page.Body, "\u202e") {
			t.Errorf("the name reached the page as it was: %s", page.Body)
		}
	}
}

func TestFloodOfRegistrationsSparesClientsInUse(t *testing.T) {
	t.Parallel()
	f := start(t, "oauth: {max_clients: 10}\ntrusted_proxies: [127.0.0.1/32]\n")
	b, inUse, unused := f.browser(), f.RegisterApp(), f.RegisterApp()
	tokens := inUse.SignIn("notes", "", anaKey)
	var flood []string
	for len(flood) < 1000 {
		reply := f.Post("/oauth/register", "", `{"redirect_uris":["`+gwtest.Callback+`"]}`, "X-Forwarded-For", "192.0.2.1")
		if reply.Status != http.StatusCreated {
			equal(t, "whether there is a Retry-After", reply.Want(http.StatusTooManyRequests).Header.Get("Retry-After") != "", true)
			break
		}
		flood = append(flood, reply.Field("client_id"))
	}
	kept := 0
	for _, id := range flood {
		if b.Open(f.App(id).AuthorizeURL("notes")).Status == http.StatusOK {
			kept++
		}
	}
	equal(t, "whether the flood was stopped", len(flood) < 1000, true)
	equal(t, "the number of its clients that are kept", kept, 10)
	b.Open(unused.AuthorizeURL("notes")).Shows(http.StatusBadRequest, "add it again")
	f.works(inUse.Refresh(refresh(tokens)))
	f.works(inUse.SignIn("notes", "", anaKey))
	f.works(f.RegisterApp().SignIn("notes", "", anaKey))
}

// publisher serves a client metadata document over TLS on loopback.
type publisher struct {
	id          string
	fields      atomic.Value // JSON members beside client_id
	status      atomic.Int64
	connections atomic.Int64
}

const (
	publicClient  = `"client_name":"Published App","redirect_uris":["` + gwtest.Callback + `"]`
	trustLoopback = "trusted_hosts: [127.0.0.1]\n"
)

func publish(t *testing.T, fields string) *publisher {
	p := &publisher{}
	p.fields.Store(fields)
	p.status.Store(http.StatusOK)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if r.URL.Path == "/moved.json" {
			http.Redirect(w, r, "/client.json", http.StatusFound)
			return
		}
		w.WriteHeader(int(p.status.Load()))
		fmt.Fprintf(w, `{"client_id":"https://%s/client.json",%s}`, r.Host, p.fields.Load())
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			p.connections.Add(1)
		}
	}
	server.StartTLS()
	t.Cleanup(server.Close)
	p.id = server.URL + "/client.json"
	return p
}

func TestDocumentAtAPrivateAddressIsNotFetched(t *testing.T) {
	t.Parallel()
	p, f := publish(t, publicClient), start(t, "")
	b := f.browser()
	for _, id := range []string{p.id, strings.Replace(p.id, "127.0.0.1", "localhost", 1), strings.Replace(p.id, "127.0.0.1", "[::ffff:127.0.0.1]", 1)} {
		b.Open(f.App(id).AuthorizeURL("notes")).Shows(http.StatusBadRequest, "client metadata document")
		f.App(id).Redeem("code").Want(http.StatusUnauthorized, "invalid_client")
	}
	id := f.Post("/oauth/register", "", `{`+publicClient+`,"token_endpoint_auth_method":"private_key_jwt","jwks_uri":"`+p.id+`"}`).Want(http.StatusCreated).Field("client_id")
	equal(t, "the token for a client whose keys are there", access(f.App(id).Redeem("code", assertion(gwtest.NewIdP(t), id, f.URL, "")...)), "")
	equal(t, "the number of connections to the publisher", p.connections.Load(), 0)

	f.Restart(servers + trustLoopback)
	f.works(f.App(p.id).SignIn("notes", "", anaKey))
	equal(t, "whether a trusted publisher is asked", p.connections.Load() > 0, true)
}

func TestInvalidDocumentIsRefused(t *testing.T) {
	t.Parallel()
	p, f := publish(t, publicClient), start(t, trustLoopback)
	b := f.browser()
	for _, id := range []string{strings.Replace(p.id, "//", "//user@", 1), p.id + "#x", strings.Replace(p.id, "/client", "/a/../client", 1), strings.TrimSuffix(p.id, "/client.json"), p.id + strings.Repeat("x", 1000)} {
		b.Open(f.App(id).AuthorizeURL("notes")).Shows(http.StatusBadRequest)
	}
	equal(t, "the number of connections for malformed URLs", p.connections.Load(), 0)
	b.Open(f.App(p.id).AuthorizeURL("notes")).Shows(http.StatusOK, "Published App", "Published by 127.0.0.1:")
	for _, path := range []string{"/other.json", "/moved.json", "/"} {
		b.Open(f.App(strings.Replace(p.id, "/client.json", path, 1)).AuthorizeURL("notes")).Shows(http.StatusBadRequest)
	}
	for _, fields := range []string{`"redirect_uris":["javascript:x"]`, `"redirect_uris":[]`, publicClient + `,"token_endpoint_auth_method":"client_secret_basic"`, `broken`} {
		p.fields.Store(fields)
		b.Open(f.App(p.id).AuthorizeURL("notes")).Shows(http.StatusBadRequest)
	}
}

func TestLastGoodDocumentServesUntilItIsWithdrawn(t *testing.T) {
	t.Parallel()
	p, f := publish(t, publicClient), start(t, trustLoopback)
	app := f.App(p.id)
	p.status.Store(http.StatusForbidden)
	f.browser().Open(app.AuthorizeURL("notes")).Shows(http.StatusServiceUnavailable, "oauth.clients")
	p.status.Store(http.StatusOK)
	tokens := app.SignIn("notes", "", anaKey)
	p.status.Store(http.StatusForbidden)
	f.Restart("")
	f.works(app.SignIn("notes", "", anaKey))
	tokens = app.Refresh(refresh(tokens))
	f.works(tokens)
	p.status.Store(http.StatusGone)
	f.Restart("")
	app.Refresh(refresh(tokens)).Want(http.StatusBadRequest, "invalid_grant")
}

func TestDocumentsAndRegistrationCanBeTurnedOffAndAClientPinned(t *testing.T) {
	t.Parallel()
	pinned, other := publish(t, publicClient), publish(t, publicClient)
	f := start(t, trustLoopback+"oauth: {client_metadata_documents: false, dynamic_registration: false, clients: [{client_id: '"+pinned.id+"', redirect_uris: ["+gwtest.Callback+"]}]}\n")
	f.works(f.App(pinned.id).SignIn("notes", "", anaKey))
	gwtest.NewBrowser(t).Open(f.App(other.id).AuthorizeURL("notes")).Shows(http.StatusBadRequest)
	register(f, "App", gwtest.Callback).Want(http.StatusNotFound)
	equal(t, "the number of connections to publishers", pinned.connections.Load()+other.connections.Load(), 0)
	metadata := f.Get("/.well-known/oauth-authorization-server", "")
	equal(t, "the registration endpoint", metadata.Field("registration_endpoint"), "")
	equal(t, "whether documents are advertised", metadata.Field("client_id_metadata_document_supported") == "true", false)
}

func TestDocumentWithPrivateKeyJWT(t *testing.T) {
	t.Parallel()
	keys := gwtest.NewIdP(t)
	jwks := publish(t, strings.Trim(keys.JWKS(), "{}"))
	p, f := publish(t, publicClient+`,"token_endpoint_auth_method":"private_key_jwt","jwks_uri":"`+jwks.id+`"`), start(t, trustLoopback)
	app := f.App(p.id)
	code := f.browser().Open(app.AuthorizeURL("notes")).Submit("decision", "allow").Code()
	app.Redeem(code).Want(http.StatusUnauthorized, "invalid_client")
	tokens := app.Redeem(code, assertion(keys, p.id, f.URL, "")...)
	f.works(app.Refresh(refresh(tokens), assertion(keys, p.id, f.URL+"/oauth/token", "")...))
}

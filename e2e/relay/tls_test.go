package relay_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// certificate is self-signed, and good for a server or a client.
type certificate struct {
	pair          tls.Certificate
	pool          *x509.CertPool
	file, keyFile string
}

func newCertificate(t *testing.T, name string) certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	gwtest.Must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	gwtest.Must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	gwtest.Must(t, err)
	c := certificate{pool: x509.NewCertPool(), file: filepath.Join(t.TempDir(), "cert.pem"), keyFile: filepath.Join(t.TempDir(), "key.pem")}
	gwtest.Must(t, os.WriteFile(c.file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	gwtest.Must(t, os.WriteFile(c.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.pair, err = tls.LoadX509KeyPair(c.file, c.keyFile)
	gwtest.Must(t, err)
	c.pool.AddCert(c.pair.Leaf)
	return c
}

func serveTLS(t *testing.T, settings *tls.Config, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.TLS, server.EnableHTTP2, server.Config.ErrorLog = settings, true, log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

func TestGatewayServesTLSAndHTTP2(t *testing.T) {
	t.Parallel()
	cert, cancelled := newCertificate(t, "gateway.test"), make(chan struct{})
	g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
		emit(w, progress)
		time.Sleep(2500 * time.Millisecond) // past body_timeout, which must not end a reply
		emit(w, progress)
		<-r.Context().Done()
		close(cancelled)
	}, "", fmt.Sprintf("tls: {cert_file: %q, key_file: %q}", cert.file, cert.keyFile), "limits: {body_timeout: 2s}")

	g.HTTP().Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.pool, MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11}}
	if r := g.Call("up", anaKey, "echo"); r.Err == nil {
		t.Errorf("TLS 1.1 got %d", r.Status)
	}
	plain := &gwtest.Client{T: t, URL: strings.Replace(g.URL, "https:", "http:", 1)}
	if r := plain.Call("up", anaKey, "echo"); r.Status == 200 {
		t.Error("plain HTTP was served")
	}
	up.WantSeen(0)

	g.HTTP().Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.pool}, ForceAttemptHTTP2: true}
	resp := g.Open("POST", path, anaKey, gwtest.CallBody("echo"), "Origin", g.URL)
	if expect(t, resp.Body, progress+progress); resp.ProtoMajor != 2 {
		t.Errorf("the protocol is %s", resp.Proto)
	}
	gwtest.Must(t, resp.Body.Close())
	await(t, "the cancellation", cancelled)
}

func TestEachServerHasItsOwnTLSSettings(t *testing.T) {
	t.Parallel()
	server, client := newCertificate(t, "upstream.test"), newCertificate(t, "client.test")
	var served atomic.Int32
	up := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{server.pair}, ClientCAs: client.pool, ClientAuth: tls.RequireAndVerifyClientCert},
		func(w http.ResponseWriter, r *http.Request) {
			served.Add(1)
			answer(200, `{"result":{"peer":"`+r.TLS.PeerCertificates[0].Subject.CommonName+`"}}`)(w, r)
		})
	g := startConfig(t, accounts+fmt.Sprintf(`
servers:
  mutual: {url: %[1]q, tls: {ca_file: %[2]q, cert_file: %[3]q, key_file: %[4]q}}
  no-certificate: {url: %[1]q, tls: {ca_file: %[2]q}}
  wrong-authority: {url: %[1]q, tls: {ca_file: %[3]q, cert_file: %[3]q, key_file: %[4]q}}
  system-roots: {url: %[1]q}
`, up.URL, server.file, client.file, client.keyFile))
	g.Call("mutual", anaKey, "echo").Want(200, "client.test")
	// In TLS 1.3 the server's verdict on the client comes after the handshake, so the layer that reports it varies.
	wantRefusal(t, g.Call("no-certificate", anaKey, "echo"), 502, "bad_gateway", `"no-certificate"`)
	wantRefusal(t, g.Call("wrong-authority", anaKey, "echo"), 502, "bad_gateway", "TLS certificate is not trusted")
	wantRefusal(t, g.Call("system-roots", anaKey, "echo"), 502, "bad_gateway", "TLS certificate is not trusted")
	if served.Load() != 1 {
		t.Errorf("the upstream served %d requests, want 1", served.Load())
	}
}

func TestKeepHTTP2KeepsABusyServerOnIt(t *testing.T) {
	t.Parallel()
	own := newCertificate(t, "upstream.test")
	up := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":1,"result":{"over":%q}}`, r.Proto)
	}))
	up.EnableHTTP2, up.TLS = true, &tls.Config{Certificates: []tls.Certificate{own.pair}, NextProtos: []string{"h2", "http/1.1"}}
	up.StartTLS()
	t.Cleanup(up.Close)
	server := fmt.Sprintf("url: %q, bridge: false, tls: {ca_file: %q}", up.URL, own.file)
	g := gwtest.Start(t, fmt.Sprintf("api_keys: [{name: k, key: %s}]\nservers: {either: {%s}, kept: {%[2]s, keep_http2: true}}", anaKey, server))
	for moved, deadline := 0, time.Now().Add(time.Minute); moved < 20; {
		g.Call("kept", anaKey, "echo").Want(200, "HTTP/2.0")
		if strings.Contains(g.Call("either", anaKey, "echo").Want(200).Body, "HTTP/1.1") {
			moved++
		} else if time.Now().After(deadline) {
			t.Fatal("a busy server without the setting stayed on HTTP/2")
		}
	}
}

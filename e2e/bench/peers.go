package main

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/jose"
)

const (
	smallResult = `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"It is 18 degrees and cloudy in Lisbon."}]}}`
	smallCall   = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"get_weather","arguments":{"city":"Lisbon","units":"metric"}}}`
	initialize  = `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{}}}`
	listTools   = `{"jsonrpc":"2.0","id":1,"method":"tools/list"}`
	listedTools = 20
)

// smallCallAt returns the small call as it is made on /mcp, to the server with a number.
func smallCallAt(server int) string {
	return strings.Replace(smallCall, "get_weather", fmt.Sprintf("s%d__get_weather", server), 1)
}

func largeCall() string {
	return strings.Replace(smallCall, "Lisbon", strings.Repeat("A long text. ", 1<<20/13), 1)
}

// greeting returns the reply to the requests that come before any call, or "" for another.
func greeting(request []byte) string {
	switch {
	case bytes.Contains(request, []byte(`"method":"initialize"`)):
		return `{"jsonrpc":"2.0","id":1,"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{"listChanged":true}}}}`
	case bytes.Contains(request, []byte(`"method":"tools/list"`)):
		tools := make([]string, listedTools)
		for i := range tools {
			tools[i] = fmt.Sprintf(`{"name":"get_%d","description":%q,"inputSchema":{"type":"object","properties":{"city":{"type":"string"}}}}`,
				i, strings.Repeat("Tells the weather now. ", 18))
		}
		tools[0] = strings.Replace(tools[0], "get_0", "get_weather", 1)
		return `{"jsonrpc":"2.0","id":1,"result":{"tools":[` + strings.Join(tools, ",") + `]}}`
	}
	return ""
}

// upstream answers every call in the shape that its Accept header asks for, and holds every GET open.
func upstream() http.Handler {
	large := strings.Replace(smallResult, "Lisbon", strings.Repeat("A long text. ", 1<<20/13), 1)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var start [64]byte
		n, _ := io.ReadFull(r.Body, start[:])
		size, _ := io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/json")
		switch {
		case r.Method == http.MethodGet:
			w.Header().Set("Content-Type", "text/event-stream")
			_, _ = io.WriteString(w, ": open\n\n")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		case r.Header.Get("Accept") == "text/event-stream":
			w.Header().Set("Content-Type", "text/event-stream")
			_, _ = io.WriteString(w, "event: message\ndata: "+smallResult+"\n\n")
			_ = http.NewResponseController(w).Flush()
		case size > 1<<19:
			_, _ = io.WriteString(w, large)
		default:
			if r.Header.Get("Mcp-Protocol-Version") == "" { // how the load asks for a session
				w.Header().Set("Mcp-Session-Id", "0f8fad5b-d9cb-469f-a165-70867728950e")
			}
			_, _ = io.WriteString(w, cmp.Or(greeting(start[:n]), smallResult))
		}
	})
}

// serveCommand is the upstream as a local command.
func serveCommand() error {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var m struct {
			ID jsontext.Value `json:"id"`
		}
		if err := json.Unmarshal(lines.Bytes(), &m); err != nil {
			return err
		} else if m.ID != nil {
			fmt.Println(strings.Replace(cmp.Or(greeting(lines.Bytes()), smallResult), `"id":1`, `"id":`+string(m.ID), 1))
		}
	}
	return io.EOF
}

// bareProxy is the standard library's, with enough idle connections that it never has to dial under load.
func bareProxy(origin string) http.Handler {
	scheme, host, _ := strings.Cut(origin, "://")
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: scheme, Host: host})
	proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 256, ForceAttemptHTTP2: true}
	return proxy
}

func serve(address, certificate string, h http.Handler) error {
	if certificate == "" {
		return http.ListenAndServe(address, h)
	}
	return http.ListenAndServeTLS(address, certificate, certificate, h)
}

// makeCertificate writes a certificate for 127.0.0.1 and its key to one file, and returns what a client needs to trust it.
func makeCertificate(path string) (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(24 * time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := jose.EncodePrivateKey(key)
	text, roots := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), private...), x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	return &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}, errors.Join(err, keyErr, os.WriteFile(path, text, 0o600))
}

const nginxConfig = `
daemon off; master_process off; worker_rlimit_nofile 20000;
pid DIR/nginx.pid; error_log stderr;
events { worker_connections 16000; }
http {
  access_log off; client_max_body_size 4m; client_body_buffer_size 2m; keepalive_requests 1000000;
  client_body_temp_path DIR/body; proxy_temp_path DIR/proxy; fastcgi_temp_path DIR/fastcgi; uwsgi_temp_path DIR/uwsgi; scgi_temp_path DIR/scgi;
  upstream mcp { server TARGET; keepalive 256; keepalive_requests 1000000; }
  server {
    listen LISTEN;
    location / { proxy_pass http://mcp; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off; }
  }
}
`

package main

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
)

const (
	smallResult = `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"It is 18 degrees and cloudy in Lisbon."}]}}`
	smallCall   = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"get_weather","arguments":{"city":"Lisbon","units":"metric"}}}`
	initialize  = `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{}}}`
	listTools   = `{"jsonrpc":"2.0","id":1,"method":"tools/list"}`
	listedTools = 20
)

func largeCall() string {
	return strings.Replace(smallCall, "Lisbon", strings.Repeat("A long text. ", 1<<20/13), 1)
}

// greeting returns the reply to the requests that come before any call, or "" for another.
func greeting(request []byte) string {
	switch {
	case bytes.Contains(request, []byte(`"method":"initialize"`)):
		return `{"jsonrpc":"2.0","id":1,"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{}}}}`
	case bytes.Contains(request, []byte(`"method":"tools/list"`)):
		tools := make([]string, listedTools)
		for i := range tools {
			tools[i] = fmt.Sprintf(`{"name":"get_%d","description":%q,"inputSchema":{"type":"object","properties":{"city":{"type":"string"}}}}`,
				i, strings.Repeat("Tells the weather now. ", 18))
		}
		return `{"jsonrpc":"2.0","id":1,"result":{"tools":[` + strings.Join(tools, ",") + `]}}`
	}
	return ""
}

// serveUpstream answers every call in the shape that its Accept header asks for, and holds every GET open.
func serveUpstream(address string) error {
	large := strings.Replace(smallResult, "Lisbon", strings.Repeat("A long text. ", 1<<20/13), 1)
	return http.ListenAndServe(address, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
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
	}))
}

// serveBare is the standard library's proxy, with enough idle connections that it never has to dial under load.
func serveBare(address, target string) error {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: target})
	proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 256}
	return http.ListenAndServe(address, proxy)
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

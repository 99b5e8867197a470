//go:build linux

package faults

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// pour writes start, and then up to size bytes for as long as they are taken.
func pour(w io.Writer, start string, size int) {
	block := []byte(strings.Repeat("x", 64<<10))
	for _, err := io.WriteString(w, start); err == nil && size > 0; size -= len(block) {
		_, err = w.Write(block[:min(size, len(block))])
	}
}

// flood sends the start of a request and size bytes more, and returns the status, which may come before it has finished.
func flood(t *testing.T, p process, start string, size int) int {
	conn, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", strings.TrimPrefix(p.URL, "http://"))
	gwtest.Must(t, err)
	defer conn.Close()
	gwtest.Must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	go pour(conn, start, size)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	gwtest.Must(t, err)
	return resp.StatusCode
}

func TestEachInputLimitHoldsAtTenTimesItsSizeUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	const list = `{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"`
	up := gwtest.NewUpstream(t, nil)
	huge := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch r.URL.Path {
		case "/list":
			pour(w, list, 640<<20)
		case "/event":
			w.Header().Set("Content-Type", "text/event-stream")
			pour(w, "data: "+list, 640<<20)
		case "/gzip":
			w.Header().Set("Content-Encoding", "gzip")
			one := &strings.Builder{} // a gzip stream may be several in a row
			z := gzip.NewWriter(one)
			pour(z, "", 1<<20)
			_ = z.Close()
			fmt.Fprint(w, strings.Repeat(one.String(), 640))
		case "/headers":
			w.Header().Set("X-Large", strings.Repeat("x", 2560<<10))
		case "/failure":
			w.WriteHeader(http.StatusBadRequest)
			pour(w, "", 10<<20)
		case "/jwks":
			pour(w, `{"keys":[],"x":"`, 10<<20)
		}
	})
	yaml := configFor(up) + fmt.Sprintf("  sso: {url: %q, jwt_validation: {jwksUri: %q}}\n", up.URL, huge.URL+"/jwks")
	for _, name := range []string{"list", "event", "gzip", "headers", "failure"} {
		yaml += fmt.Sprintf("  %s: {url: %q, tools: {deny: [purge]}}\n", name, huge.URL+"/"+name)
	}
	// Every limit has its default but this one, whose tenfold would need 200,000 sockets.
	p := spawn(t, yaml+"limits: {streams_per_caller: 20}", nil, "prlimit", fmt.Sprint("--data=", 512<<20))

	const asJSON, asForm = "application/json", "application/x-www-form-urlencoded"
	for _, test := range []struct {
		path, kind   string
		size, status int
	}{
		{"/up/mcp", asJSON, 160 << 20, 413}, {api + "/keys", asJSON, 640 << 10, 413},
		{"/oauth/register", asJSON, 640 << 10, 413}, {"/oauth/token", asForm, 640 << 10, 413}, {"/oauth/revoke", asForm, 640 << 10, 413},
	} {
		for _, framing := range []string{"Content-Length: %d\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\n%x\r\n"} {
			head := "POST %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nContent-Type: %s\r\n" + framing
			if status := flood(t, p, fmt.Sprintf(head, test.path, rootKey, test.kind, test.size), test.size); status != test.status {
				t.Errorf("%s with %.17s got %d, want %d", test.path, framing, status, test.status)
			}
		}
	}
	for _, head := range []string{"GET /up/mcp HTTP/1.1\r\nHost: localhost\r\nX-Large: ", "GET /oauth/authorize?state="} {
		if status := flood(t, p, head, 640<<10); status != 431 {
			t.Errorf("%q got %d", head, status)
		}
	}
	p.Post("/up/mcp", anaKey, strings.Replace(gwtest.CallBody("echo"), "{}", strings.Repeat("[", 2560)+strings.Repeat("]", 2560), 1)).Want(400)
	p.Call("up", anaKey, "echo", "X-Portkey-Metadata", `{"a":"`+strings.Repeat("x", 40<<10)+`"}`).Want(400)
	p.Call("sso", gwtest.NewIdP(t).Token(`{}`), "echo").Want(503)
	up.WantSeen(0)

	for server, status := range map[string]int{"list": 502, "gzip": 502, "headers": 502, "failure": 502, "event": 200} {
		p.Post("/"+server+"/mcp", anaKey, gwtest.ListBody).Want(status, `"error"`)
	}
	counts := map[int]int{}
	for range 200 {
		counts[p.Open("GET", "/up/mcp", rootKey, "").StatusCode]++
	}
	if up.WantSeen(20); counts[200] != 20 || counts[429] != 180 {
		t.Errorf("200 streams got the statuses %v", counts)
	}
	p.Call("up", anaKey, "echo").Want(200, "called echo")
}

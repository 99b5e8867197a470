package relay_test

import (
	"bytes"
	"io"
	"net/http"
	"runtime"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// BenchmarkLargeResult sends a result of 200 MiB through a whole gateway. extra-MiB is all that the upstream, the gateway
// and the client allocate together while it passes, which the gateway's extra memory cannot exceed.
func BenchmarkLargeResult(b *testing.B) {
	const size, key = 200 << 20, "pk_benchmark-0123456789"
	piece := bytes.Repeat([]byte("x"), 64<<10)
	for _, format := range []struct{ name, contentType, before, after string }{
		{"JSON", "application/json", "", ""},
		{"SSE", "text/event-stream", "data: ", "\n\n"},
	} {
		b.Run(format.name, func(b *testing.B) {
			up := gwtest.NewUpstream(b, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", format.contentType)
				_, _ = io.WriteString(w, format.before+`{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"`)
				for range size / len(piece) {
					_, _ = w.Write(piece)
				}
				_, _ = io.WriteString(w, `"}]}}`+format.after)
			})
			g := gwtest.Start(b, "api_keys: [{name: b, key: "+key+"}]\nservers: {up: {url: \""+up.URL+"\", tools: {deny: [other]}}}")
			b.SetBytes(size)
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			for b.Loop() {
				if n, err := io.Copy(io.Discard, g.Open("POST", "/up/mcp", key, gwtest.CallBody("large")).Body); err != nil || n < size {
					b.Fatalf("got %d bytes, %v", n, err)
				}
			}
			runtime.ReadMemStats(&after)
			b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/float64(b.N)/(1<<20), "extra-MiB")
		})
	}
}
